"""The layers that mix the cells of a field, as one distribution to draw from and to score."""

from dataclasses import dataclass

import numpy as np

from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.transport.map import TransportMap


@dataclass(frozen=True)
class Joint:
    """`above` are those that come before the map. Tables are (fields, cells)."""

    above: tuple[Layer, ...]
    map: TransportMap

    def given(self, seen: np.ndarray) -> "Joint":
        """Of the other cells, given those in the mask `seen`."""
        if (reordered := self.map.given(seen)) is self.map:
            return self
        _ = reordered.posterior  # now, so that lazy tasks share it
        above = (layer.given(reordered) for layer in self.above)
        return Joint(tuple(layer for layer in above if layer is not None), reordered)

    def sample(
        self, generator: np.random.Generator, steps: Steps, observed: np.ndarray | None = None
    ) -> np.ndarray:
        """`observed` is read at the cells that are given."""
        drawn = self.map.sample(generator, len(steps), observed)
        return inverse(self.above, drawn, steps)

    def log_prob(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """(fields,), of the cells that are not given."""
        values, log_slope = forward(self.above, values, steps)
        return log_slope.sum(axis=1) + self.map.log_prob(values)
