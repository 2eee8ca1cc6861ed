"""A coupling's plainest terms, on each driver's value at the same place, for changing them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.coupling.estimate import Driver
from xtm.coupling.layer import CYCLIC, NOW, Coupling, held_log_sd
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps


def nearest_sources(drivers: Sequence[Pools], points: np.ndarray) -> np.ndarray:
    """(drivers, points): the nearest cells, counted through those of the `drivers` in turn."""
    nearest = np.array([pools.nearest_to(points, 1)[:, 0] for pools in drivers])
    starts = np.cumsum([0, *(len(pools.points) for pools in drivers[:-1])])
    return (nearest + starts[:, None]).astype(np.int32)


class PlainTerms(NamedTuple):
    """`sources` are those of `nearest_sources`."""

    coupling: Coupling
    drivers: Mapping[int, Driver]
    sources: np.ndarray

    @classmethod
    def of(
        cls, coupling: Coupling, drivers: Mapping[int, Driver], points: np.ndarray
    ) -> "PlainTerms":
        pools = [drivers[k].pools for k in coupling.drivers]
        return cls(coupling, drivers, nearest_sources(pools, points))

    @property
    def shares(self) -> np.ndarray:
        """(cells,): of any change, so that no link arises where there is none."""
        linked = (1 - self.coupling.sd**2).clip(1e-6)
        return linked / linked.mean()

    def changed(self, of_mean: np.ndarray, of_spread: np.ndarray, factor: float) -> Coupling:
        """By effects (terms, drivers) on the slopes and on the log sd, and all by a `factor`.

        The terms are a constant, and perhaps the year's cosine and sine.
        """
        cells, read = self.sources.shape[1], sum(self.coupling.sizes)
        places = np.tile(np.arange(cells), len(self.sources)), self.sources.ravel()
        by_timing = {
            timing: sparse.csr_array((np.outer(own, self.shares).ravel(), places), (cells, read))
            for timing, own in zip((NOW, *CYCLIC), of_mean, strict=False)
        }
        coupling = self.coupling.adding(by_timing, factor)
        if not of_spread.any():
            return coupling
        return replace(
            coupling,
            spread_sources=self.sources,
            spread_effects=of_spread,
            spread_shares=self.shares,
        )

    def at(self, rows: np.ndarray, steps: Steps) -> "Responses":
        """At those `rows` of the record."""
        some = {k: self.drivers[k].values[rows] for k in self.coupling.drivers}
        changes = np.eye(len(some) + 1, len(some), -1)[:, None]
        driven = np.array([self.changed(x, 0 * x, 1).drive(some, steps).driven for x in changes])
        values = np.hstack([*some.values()])[:, self.sources].swapaxes(0, 1)
        return Responses(driven[0], driven[1:] - driven[0], values, self.shares)


class Responses(NamedTuple):
    """The prediction (rows, cells); and by driver, what a unit more slope adds, and its values."""

    driven: np.ndarray
    to_slopes: np.ndarray
    values: np.ndarray
    shares: np.ndarray

    def moved(
        self, anomalies: np.ndarray, of_mean: np.ndarray, of_spread: np.ndarray
    ) -> np.ndarray:
        """`anomalies` (records, rows, cells), as under those effects (rows, drivers)."""
        log_sd = held_log_sd(np.einsum("rd,drc->rc", of_spread, self.values) * self.shares)
        mean = self.driven + np.einsum("rd,drc->rc", of_mean, self.to_slopes)
        return mean + (anomalies - self.driven) * np.exp(log_sd)
