"""Values at other places, by Shepard's interpolation from the nearest cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

_NEAREST = 7  # the last has no weight
_REACH = 1.5  # times the cells' spacing: enough for a coast that two masks draw differently


class Regridding(NamedTuple):
    """`weights` (places, cells) give a place that is on a cell the value of that cell."""

    weights: sparse.csr_array
    covered: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, places: np.ndarray) -> "Regridding":
        tree, count = KDTree(points), min(_NEAREST, len(points))
        distance, cells = tree.query(places, k=np.arange(1, count + 1))
        # The third neighbour lies along the coarser axis of a grid.
        spacing = tree.query(points[cells[:, 0]], k=[min(4, len(points))])[0][:, 0]
        radius = distance[:, -1:] * (1 + 1e-6 + (count < _NEAREST)) + 1e-300
        weights = ((radius - distance) / (distance + 1e-9 * radius)) ** 2
        weights /= weights.sum(axis=1, keepdims=True)
        entries = weights.ravel(), cells.ravel(), np.arange(0, cells.size + 1, count)
        covered = distance[:, 0] <= _REACH * spacing + 1e-6 * abs(places).max()
        return cls(sparse.csr_array(entries, shape=(len(places), len(points))), covered)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """(fields, places) from (fields, cells), with NaN at the places that are not `covered`."""
        return np.where(self.covered, (self.weights @ values.T).T, np.nan)
