"""Memory from step to step: an autoregression in each cell, held as partial autocorrelations.

Any values inside (−1, 1) give a stationary process of unit variance. A step with a short history
uses the matching lower order, which is exactly a start from the stationary state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from xtm.geometry.pooling import Pools
from xtm.margins.smoothing import toward_neighbors

_HIGHEST_ORDER = 6
_STEPS_PER_LAG = 10
_STRONGEST = 0.995


@dataclass(frozen=True)
class Persistence:
    """Anomalies ⇄ innovations. `partial` is (order, cells); order 0 means independent fields."""

    partial: np.ndarray

    @property
    def order(self) -> int:
        return len(self.partial)

    @cached_property
    def filters(self) -> np.ndarray:
        """(order used, lag, cells): the weights of anomalies in an innovation (Durbin–Levinson)."""
        filters = np.zeros((self.order + 1, self.order + 1, self.partial.shape[1]))
        filters[0, 0] = 1
        for k, partial in enumerate(self.partial, start=1):
            lower = filters[k - 1, : k + 1]
            filters[k, : k + 1] = (lower - partial * lower[::-1]) / np.sqrt(1 - partial**2)
        return filters

    def whiten(self, anomalies: np.ndarray, history: np.ndarray) -> np.ndarray:
        if not self.order:
            return anomalies
        used = np.minimum(history, self.order)
        innovations = anomalies * self.filters[used, 0]
        for lag in range(1, min(self.order + 1, len(anomalies))):
            innovations[lag:] += anomalies[:-lag] * self.filters[used[lag:], lag]
        return innovations

    def log_slope(self, history: np.ndarray) -> np.ndarray | float:
        """The log Jacobian of `whiten`, value by value."""
        return np.log(self.filters[:, 0])[np.minimum(history, self.order)] if self.order else 0.0

    def color(self, innovations: np.ndarray, history: np.ndarray) -> np.ndarray:
        """The inverse of `whiten`."""
        if not self.order:
            return innovations
        return _recur(
            np.array(innovations, order="C"), np.minimum(history, self.order), self.filters
        )

    def expect(self, past: np.ndarray, history: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean (runs, cells) and sd (cells,) of the step after `past` (runs, steps, cells)."""
        used = min(history, self.order)
        weights = self.filters[used]
        latest = past[:, past.shape[1] - used :][:, ::-1]
        return -(latest * weights[1 : used + 1]).sum(axis=1) / weights[0], 1 / weights[0]


@numba.njit(cache=True, nogil=True)
def _recur(values: np.ndarray, used: np.ndarray, filters: np.ndarray) -> np.ndarray:
    for step in range(len(values)):
        for lag in range(1, used[step] + 1):
            for cell in range(values.shape[1]):
                values[step, cell] -= filters[used[step], lag, cell] * values[step - lag, cell]
        for cell in range(values.shape[1]):
            values[step, cell] /= filters[used[step], 0, cell]
    return values


def burg(
    series: np.ndarray,
    history: np.ndarray,
    highest: int,
    adjust: Callable[[np.ndarray, int], np.ndarray],
) -> np.ndarray:
    """Partial autocorrelations (lags, cells) by Burg's recursion, as far as the runs allow.

    `adjust(raw, pairs)` gives the value to go on with at each lag.
    """
    forward, backward = series.copy(), series.copy()
    partials: list[np.ndarray] = []
    for lag in range(1, highest + 1):
        rows = np.flatnonzero(history >= lag)
        if len(rows) < _STEPS_PER_LAG * (lag - 1) + 3:
            break
        now, before = forward[rows], backward[rows - 1]
        power = np.einsum("ij,ij->j", now, now) + np.einsum("ij,ij->j", before, before)
        raw = 2 * np.einsum("ij,ij->j", now, before) / (power + 1e-12)
        partials.append(np.clip(adjust(raw, len(rows)), -_STRONGEST, _STRONGEST))
        forward[rows], backward[rows] = now - partials[-1] * before, before - partials[-1] * now
    return np.reshape(partials, (len(partials), series.shape[1]))


def fit_persistence(
    anomalies: np.ndarray, history: np.ndarray, terms: int, pools: Pools
) -> Persistence:
    """Each lag is smoothed over the map; the last is the last that stands out from noise.

    `terms` counts the mean's regressors, each of which biases a correlation down by about 1/n.
    """

    def smoothed(raw: np.ndarray, pairs: int) -> np.ndarray:
        raw = raw + min(terms / len(history), 0.2) * (1 - raw**2)
        return toward_neighbors(raw, np.mean(1 - raw**2) / pairs, pools)

    partial = burg(anomalies, history, _HIGHEST_ORDER, smoothed)
    strength = np.count_nonzero(history) * np.mean(partial**2, axis=1)
    return Persistence(partial[: 1 + np.flatnonzero(strength > 1.5).max(initial=0)])
