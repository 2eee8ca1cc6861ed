"""Draw from the map, and go back up through the other layers.

Draws are made in groups whose sizes depend on the model alone, each from its own random stream.
So draw k does not depend on the size, the chunks or the scheduler. Another machine, library
version or number of threads may change its round-off.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xtm.labels.time.timeline import Period
from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.model.order import in_order
from xtm.seeds import stream
from xtm.system import threads


class Group(NamedTuple):
    """The draws from `start` to `stop` are made together."""

    number: int
    start: int
    stop: int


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

    working_bytes: ClassVar[int] = 48  # a value, while a group is being made

    @property
    def models(self) -> tuple[Model, ...]:
        return *self.model.earlier, self.model

    @property
    def sites(self) -> int:
        return sum(len(model.cells.points) for model in self.models)

    @property
    def group_sizes(self) -> tuple[int, int]:
        """Of the first group and the largest."""
        return self.model.group_sizes(len(self.steps), self.sites)

    @property
    def steps_at_once(self) -> int:
        """How many fields are being made at a time."""
        return self.group_sizes[1] * len(self.steps)

    @property
    def dtypes(self) -> list[np.dtype]:
        """Ordered variables share one, or round-off could cross them."""
        dtypes = self._least_dtypes()
        if ordered := {k for chain in self.model.chains for k in chain.quantities}:
            shared = np.result_type(*(dtypes[k] for k in ordered))
            dtypes = [shared if k in ordered else dtype for k, dtype in enumerate(dtypes)]
        return dtypes

    def _least_dtypes(self) -> list[np.dtype]:
        return [model.frame.dtype for model in self.models]

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*self.dtypes)

    @property
    def provenance(self) -> dict[str, Any]:
        """What the samples' attributes say besides the model's."""
        return {"texture": "flow"} if any(x.texture is not None for x in self.models) else {}

    def prepare(self) -> None:
        """Work out the posteriors now, so that threads and lazy tasks share them."""
        for model in self.models:
            model.map.posterior.prepare()

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        """Of each quantity, (runs × steps, cells)."""
        steps, drawn = self.steps.repeated(runs), list[np.ndarray]()
        for model in self.models:
            drawn.append(model.draw_anomalies(generator, model.driven(drawn, steps)))
        return drawn

    def values(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        """As `anomalies`, in the user's units."""
        return self.values_of(self.anomalies(generator, runs), self.steps.repeated(runs))

    def values_of(self, anomalies: list[np.ndarray], steps: Steps) -> list[np.ndarray]:
        """It uses up the list."""
        tables = [
            inverse(model.margins, self.textured(k, anomalies.pop(0)), steps)
            for k, model in enumerate(self.models)
        ]
        return in_order(self.models, self.model.chains, tables, self.known(len(steps)))

    def textured(self, quantity: int, anomalies: np.ndarray) -> np.ndarray:
        texture = self.models[quantity].texture
        return anomalies if texture is None else texture(anomalies)

    def known(self, fields: int) -> dict[int, np.ndarray]:
        """By quantity, the masks (fields, cells) of the values that enter an observation."""
        return {}

    def groups_of(self, start: int, stop: int) -> Iterator[Group]:
        """Those that hold the draws from `start` to `stop`."""
        (first, most), group = self.group_sizes, Group(-1, 0, 0)
        while group.stop < stop:
            size = min(max(group.stop, first), most)
            skipped = max(start - group.stop, 0) // most if size == most else 0
            edge = group.stop + skipped * most
            if (group := Group(group.number + 1 + skipped, edge, edge + size)).stop > start:
                yield group

    def of_group(self, entropy: int, group: Group) -> list[np.ndarray]:
        """Of each quantity, (draws, steps, cells)."""
        drawn = self.values(stream(entropy, group.number), size := group.stop - group.start)
        return [values.reshape(size, len(self.steps), -1) for values in drawn]

    def of_each(self, entropy: int, size: int) -> Iterator[list[np.ndarray]]:
        """The first `size` draws, a group at a time."""
        for group in self.groups_of(0, size):
            yield [values[: size - group.start] for values in self.of_group(entropy, group)]

    def groups(self, entropy: int, size: int) -> Iterator[np.ndarray]:
        """As `of_each`, of the `model` alone."""
        return (values[-1] for values in self.of_each(entropy, size))

    @cached_property
    def columns(self) -> list[slice]:
        """Where each quantity's grid lies in the result of `on_grid`."""
        ends = np.cumsum([0, *(len(model.cells.source) for model in self.models)]).tolist()
        return [slice(*pair) for pair in pairwise(ends)]

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        """(draws, steps, the quantities' grids side by side)."""
        result = np.empty((stop - start, len(self.steps), self.columns[-1].stop), self.dtype)

        def work(group: Group) -> None:
            skipped = max(start - group.start, 0)
            self.fill(
                entropy, group, skipped, result[group.start + skipped - start : group.stop - start]
            )

        self.prepare()
        threads.shared(work, self.groups_of(start, stop))
        return result

    def fill(self, entropy: int, group: Group, skipped: int, result: np.ndarray) -> None:
        """With the draws of the `group` that follow the `skipped`."""
        for k, values in enumerate(self.of_group(entropy, group)):
            self.lay_out(k, values[skipped : skipped + len(result)], result)

    def lay_out(self, quantity: int, values: np.ndarray, result: np.ndarray) -> None:
        """Put `values` (..., cells) into its columns of `result` (..., grids)."""
        if not np.isfinite(values := values.astype(self.dtypes[quantity], copy=False)).all():
            raise FloatingPointError(
                "The model drew values that are not finite. Refit it with fewer fixed "
                "parameters, or check the observed values and the forcing."
            )
        result[..., self.columns[quantity]] = self.models[quantity].cells.spread(values)
