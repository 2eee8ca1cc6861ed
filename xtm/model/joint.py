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

    def given(self, observed: np.ndarray, afresh: bool = False) -> "Joint":
        """Of the other cells, given those in the mask `observed`; see `TransportMap.given`."""
        if (reordered := self.map.given(observed, afresh)) is self.map:
            return self
        above = (layer.given(reordered) for layer in self.above)
        return Joint(tuple(layer for layer in above if layer is not None), reordered)

    def sample(self, generator: np.random.Generator, steps: Steps) -> np.ndarray:
        return inverse(self.above, self.map.sample(generator, len(steps)), steps)

    def log_prob(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """(fields,), of the cells that are not given."""
        values, log_slope = forward(self.above, values, steps)
        return log_slope.sum(axis=1) + self.map.log_prob(values)
