"""Normal errors in the user's units are not normal in the anomalies, where the margins bend.

Expectation propagation (Minka 2001) finds normal ones that have the same effect: for each
observation, on what the nearest others of its step imply there.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import KDTree

_NEIGHBORS, _ROUNDS, _DAMPING = 16, 8, 0.6
_LEAST_PRECISION = 0.05  # of that which the others give
_CONFLICT = 1e-6  # a probability too small to take moments from


class Likelihoods(NamedTuple):
    """Of some `rows`: steps of those `heights` (rows, pieces), between `edges` in the anomalies."""

    rows: np.ndarray
    edges: np.ndarray
    heights: np.ndarray

    def among(self, rows: np.ndarray) -> "Likelihoods":
        """Those of the sorted `rows`, counted through these."""
        at = self.rows.searchsorted(rows).clip(max=len(self.rows) - 1)
        own = self.rows[at] == rows
        return Likelihoods(np.flatnonzero(own), self.edges[at[own]], self.heights[at[own]])

    def tilted(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mass of their products with normal densities; and its mean and variance, in `sd`."""
        z = ((self.edges - mean[:, None]) / sd[:, None]).clip(-30, 30)
        below, density = special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        mass, first, second = (
            np.sum(self.heights * np.diff(x), axis=1)
            for x in (below, -density, below - z * density)
        )
        first, second = (x / np.maximum(mass, _CONFLICT) for x in (first, second))
        return mass, first, np.maximum(second - first**2, 1e-12)


def propagated(
    values: np.ndarray, errors: np.ndarray, bent: Likelihoods, places: np.ndarray, drawn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New `values` and `errors` of the `bent` rows.

    `drawn` (rows, runs) shows how all the rows go together.
    """
    rows, count = bent.rows, min(_NEIGHBORS, len(values) - 1)
    around = KDTree(places).query(places[rows], k=np.arange(1, count + 2))[1]
    covariance = np.empty((len(rows), count + 1, count + 1))
    for some in np.array_split(np.arange(len(rows)), 1 + len(rows) // 256):
        local = drawn[around[some]]
        covariance[some] = local @ local.swapaxes(1, 2) / drawn.shape[1]
    others, values, variances = around[:, 1:], values.copy(), errors**2 + 1e-9
    for _ in range(_ROUNDS):
        noisy = covariance[:, 1:, 1:] + variances[others][..., None] * np.eye(count)
        weights = np.linalg.solve(noisy, covariance[:, 1:, :1])[..., 0]
        mean = np.sum(weights * values[others], axis=1)
        left = covariance[:, 0, 0] - np.sum(weights * covariance[:, 1:, 0], axis=1)
        sd = np.sqrt(np.maximum(left, 1e-9))
        mass, shift, narrowing = bent.tilted(mean, sd)
        gain = np.maximum(1 / narrowing - 1, _LEAST_PRECISION)
        new = np.where(mass > _CONFLICT, _DAMPING * gain / sd**2, 0)
        old = np.where(mass > _CONFLICT, 1 - _DAMPING, 1) / variances[rows]
        wanted = mean + sd * shift * (1 + 1 / gain)
        values[rows] = (old * values[rows] + new * wanted) / (old + new)
        variances[rows] = 1 / (old + new)
    return values[rows], np.sqrt(variances[rows])
