"""Draw from the map, and go back up through the other layers.

Draws are made in groups whose size depends on the model alone, each from its own random stream.
So draw k does not depend on the size, the chunks or the scheduler. Another machine, library
version or number of threads may change its round-off.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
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
    """Of runs over `steps`, of the `model` and the quantities before it.

    `entropy` is the number that fixes every draw of a call.
    """

    model: Model
    steps: Steps

    values_in_group: ClassVar[int] = 2**20  # of runs
    working_bytes: ClassVar[int] = 48  # a value, while a group is being made

    @property
    def models(self) -> tuple[Model, ...]:
        return *self.model.earlier, self.model

    @property
    def sites(self) -> int:
        return sum(len(model.cells.points) for model in self.models)

    @property
    def group_size(self) -> int:
        if self.model.timeline is None:
            return next((size for most, size in _GROUPS if self.sites <= most), 10)
        return int(np.clip(self.values_in_group // (len(self.steps) * self.sites), 1, 50))

    @property
    def dtypes(self) -> list[np.dtype]:
        return [model.frame.dtype for model in self.models]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def provenance(self) -> dict[str, Any]:
        """What the samples' attributes say besides the model's."""
        return {}

    def prepare(self) -> None:
        """Work out the posteriors now, so that lazy tasks share them."""
        _ = [model.map.posterior for model in self.models]

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        """Of each quantity, (runs × steps, cells)."""
        steps, drawn = self.steps.repeated(runs), list[np.ndarray]()
        for model in self.models:
            drawn.append(model.draw_anomalies(generator, model.driven(drawn, steps)))
        return drawn

    def values(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        """As `anomalies`, in the user's units."""
        drawn, steps = self.anomalies(generator, runs), self.steps.repeated(runs)
        return [inverse(model.margins, drawn.pop(0), steps) for model in self.models]

    def of_each(self, entropy: int, start: int, stop: int) -> Iterator[list[np.ndarray]]:
        """Draws `start` to `stop`, some at a time: of each quantity, (draws, steps, cells)."""
        size = self.group_size
        for first in range(start - start % size, stop, size):
            wanted, shape = slice(max(start - first, 0), stop - first), (size, len(self.steps), -1)
            drawn = self.values(stream(entropy, first // size), size)
            yield [values.reshape(shape)[wanted] for values in drawn]

    def groups(self, entropy: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """As `of_each`, of the `model` alone."""
        return (values[-1] for values in self.of_each(entropy, start, stop))

    @property
    def columns(self) -> list[slice]:
        """Where each quantity's grid lies in the result of `on_grid`."""
        ends = np.cumsum([0, *(len(model.cells.source) for model in self.models)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        """(draws, steps, the quantities' grids side by side)."""
        columns, dtypes = self.columns, self.dtypes
        result = np.empty((stop - start, len(self.steps), columns[-1].stop), self.dtype)
        done = 0
        for group in self.of_each(entropy, start, stop):
            for model, values, own, dtype in zip(self.models, group, columns, dtypes, strict=True):
                if not np.isfinite(values).all():
                    raise FloatingPointError(
                        "The model drew values that are not finite. Refit it with fewer fixed "
                        "parameters, or check the observed values and the forcing."
                    )
                result[done : done + len(values), :, own] = model.cells.spread(values.astype(dtype))
            done += len(group[0])
        return result
