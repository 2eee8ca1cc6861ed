"""The layers that mix the cells of a field, as one distribution to draw from and to score."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.transport.map import TransportMap
from xtm.transport.numerics.vecchia import Vecchia


@dataclass(frozen=True)
class Joint:
    """`above` are those that come before the map. Tables are (fields, cells).

    Given some cells, the layers `on_departures` shape how a draw departs from the interpolated
    observations. They have no part in the density.
    """

    above: tuple[Layer, ...]
    map: TransportMap
    on_departures: tuple[Layer, ...] = ()

    def given(self, seen: np.ndarray) -> "Joint":
        """Of the other cells, given those in the mask `seen`."""
        if (reordered := self.map.given(seen)) is self.map:
            return self
        _ = reordered.posterior  # now, so that lazy tasks share it
        above = (layer.given(reordered) for layer in self.above if not layer.acts_on_departures)
        on_departures = tuple(layer for layer in self.above if layer.acts_on_departures)
        return Joint(tuple(layer for layer in above if layer is not None), reordered, on_departures)

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The `values` at the cells that are given, and the map's linear prediction elsewhere."""
        order, seen = self.map.order, self.map.observed
        known = np.zeros(values.shape[::-1])
        known[:seen] = values.T[order[:seen]]
        return self._kriging.color(known)[self.map.ordering.rank].T

    @cached_property
    def _kriging(self) -> Vecchia:
        gaussian = self.map.gaussian()
        unseen = np.arange(len(gaussian.sd))[:, None] >= self.map.observed
        return replace(gaussian, weights=gaussian.weights * unseen, sd=np.ones(len(unseen)))

    def sample(
        self, generator: np.random.Generator, steps: Steps, observed: np.ndarray | None = None
    ) -> np.ndarray:
        """`observed` is read at the cells that are given."""
        drawn = inverse(self.above, self.map.sample(generator, len(steps), observed), steps)
        if not self.on_departures:
            return drawn
        departures = drawn - self.interpolated(drawn)
        change = inverse(self.on_departures, departures, steps) - departures
        return drawn + change - self.interpolated(change)

    def log_prob(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """(fields,), of the cells that are not given."""
        values, log_slope = forward(self.above, values, steps)
        return log_slope.sum(axis=1) + self.map.log_prob(values)
