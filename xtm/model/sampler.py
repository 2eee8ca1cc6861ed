"""Draw from the map, and go back up through the other layers.

Draws are made in groups whose size depends on the model alone, each from its own random stream.
So draw k does not depend on the size, the chunks or the scheduler. Another machine, library
version or number of threads may change its round-off.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from xtm.labels.time.timeline import Period
from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.seeds import stream

_GROUPS = ((300, 1000), (30_000, 100), (100_000, 50), (300_000, 20))  # (up to cells, fields)


def steps_of(period: Period | None) -> Steps:
    """Of the one run in `period`. An independent field is a run of one step."""
    return Steps.independent(1) if period is None else period.steps


@dataclass(frozen=True)
class Sampler:
    """Of runs over `steps`. `entropy` is the number that fixes every draw of a call."""

    model: Model
    steps: Steps

    values_in_group: ClassVar[int] = 2**20  # of runs

    @property
    def group_size(self) -> int:
        cells = len(self.model.cells.points)
        if self.model.timeline is None:
            return next((size for most, size in _GROUPS if cells <= most), 10)
        return int(np.clip(self.values_in_group // (len(self.steps) * cells), 1, 50))

    @property
    def dtype(self) -> np.dtype:
        return self.model.frame.dtype

    @property
    def provenance(self) -> dict[str, Any]:
        """What the samples' attributes say besides the model's."""
        return {}

    def prepare(self) -> None:
        """Work out the posterior now, so that lazy tasks share it."""
        _ = self.model.map.posterior

    def innovations(self, generator: np.random.Generator, runs: int) -> np.ndarray:
        """What the layers that mix cells give, (runs × steps, cells)."""
        return self.model.joint.sample(generator, self.steps.repeated(runs))

    def groups(self, entropy: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """Draws `start` to `stop`, some at a time, each (draws, steps, cells)."""
        size = self.group_size
        steps = self.steps.repeated(size)
        for first in range(start - start % size, stop, size):
            innovations = self.innovations(stream(entropy, first // size), size)
            values = inverse(self.model.outer, innovations, steps)
            yield values.reshape(size, len(self.steps), -1)[max(start - first, 0) : stop - first]

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        """(draws, steps, grid)."""
        cells, dtype = self.model.cells, self.dtype
        result = np.empty((stop - start, len(self.steps), len(cells.source)), dtype)
        done = 0
        for values in self.groups(entropy, start, stop):
            if not np.isfinite(values).all():
                raise FloatingPointError(
                    "The model drew values that are not finite. Refit it with fewer fixed "
                    "parameters, or check the observed values and the forcing."
                )
            result[done : done + len(values)] = cells.spread(values.astype(dtype))
            done += len(values)
        return result
