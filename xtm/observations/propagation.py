"""Normal errors in the user's units are not normal in the anomalies, if the margins are nonlinear.

Expectation propagation (Minka 2001) finds normal errors with the same effect. The cavity
distribution of each observation is given by the nearest others of its step.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xtm.system.compiled import compiled

_NEIGHBORS, _ROUNDS, _DAMPING = 16, 8, 0.6
_GRID = np.linspace(-6, 6, 49)  # in sd
_WEAK, _SHARP = 0.5, 1.0  # the variance of a value, in squared errors
_LEAST_GAIN, _LARGEST_OFFSET = 0.05, 3.0
_CONFLICT = 4.0  # sd; a shift beyond this is too near the end of the grid


class Curves(NamedTuple):
    """Of some `rows`: (value − observed) / error, at `knots` (rows, knots) in the anomalies."""

    rows: np.ndarray
    knots: np.ndarray
    residuals: np.ndarray

    def among(self, rows: np.ndarray) -> "Curves":
        """Those of the sorted `rows`, counted through these."""
        at = self.rows.searchsorted(rows).clip(max=len(self.rows) - 1)
        own = self.rows[at] == rows
        return Curves(np.flatnonzero(own), self.knots[at[own]], self.residuals[at[own]])


def propagated(
    values: np.ndarray,
    errors: np.ndarray,
    non_gaussian: Curves,
    places: np.ndarray,
    drawn: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """New `values` and `errors` of the `non_gaussian` rows, and whether each is sharp.

    A sharp one has an error that is small beside its cavity variance. The covariance of all rows is
    estimated from `drawn` (rows, runs).
    """
    rows, count = non_gaussian.rows, min(_NEIGHBORS, len(values) - 1)
    around = KDTree(places).query(places[rows], k=np.arange(1, count + 2))[1]
    covariance = np.empty((len(rows), count + 1, count + 1))
    for some in np.array_split(np.arange(len(rows)), 1 + len(rows) // 256):
        local = drawn[around[some]]
        covariance[some] = local @ local.swapaxes(1, 2) / drawn.shape[1]
    others, values, variances = around[:, 1:], values.copy(), errors**2 + 1e-9
    for step in (1.0, *[_DAMPING] * (_ROUNDS - 1)):
        noisy = covariance[:, 1:, 1:] + variances[others][..., None] * np.eye(count)
        weights = np.linalg.solve(noisy, covariance[:, 1:, :1])[..., 0]
        mean = np.sum(weights * values[others], axis=1)
        cavity_variance = covariance[:, 0, 0] - np.sum(weights * covariance[:, 1:, 0], axis=1)
        sd = np.sqrt(np.maximum(cavity_variance, 1e-9))
        shift, variance_ratio, slope, variance = _moments(
            (non_gaussian.knots - mean[:, None]) / sd[:, None], non_gaussian.residuals
        ).T
        # A weak observation widens as often as it narrows, and is given its mean effect.
        gain = np.maximum(1 / variance_ratio - 1, np.minimum(slope**2, _LEAST_GAIN))
        gain = np.maximum(
            np.where(variance < _WEAK, slope**2, gain), (shift / _LARGEST_OFFSET) ** 2 + 1e-12
        )
        share = np.where(abs(shift) < _CONFLICT, step, 0)
        new, old = share * gain / sd**2, (1 - share) / variances[rows]
        values[rows] = (old * values[rows] + new * (mean + sd * shift * (1 + 1 / gain))) / (
            old + new
        )
        variances[rows] = 1 / (old + new)
    return values[rows], np.sqrt(variances[rows]), variance > _SHARP


@compiled(nogil=True)
def _moments(knots: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """(rows, 4): z's mean and variance once observed; the residual's slope and variance."""
    found = np.empty((len(knots), 4))
    for row in range(len(knots)):
        own = np.clip(knots[row], _GRID[0], _GRID[-1])
        edges = np.unique(np.concatenate((_GRID, own, (own[1:] + own[:-1]) / 2)))
        z = (edges[1:] + edges[:-1]) / 2
        mass, residual = (
            np.diff(edges) * np.exp(-(z**2) / 2),
            np.interp(z, knots[row], residuals[row]),
        )
        mass /= mass.sum()
        z -= np.sum(mass * z)
        tilted = mass * np.exp((np.min(residual**2) - residual**2) / 2)
        tilted /= tilted.sum()
        mean, residual = np.sum(tilted * z), residual - np.sum(mass * residual)
        spread = max(np.sum(tilted * (z - mean) ** 2) / np.sum(mass * z**2), 1e-12)
        found[row] = mean, spread, np.sum(mass * z * residual), np.sum(mass * residual**2)
    return found
