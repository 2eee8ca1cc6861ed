"""A field's value and slopes at any places, from its nearest cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.geometry.local_regression import plane, tapered
from xtm.geometry.pooling import Pools
from xtm.geometry.space import local_offsets

_NEAREST, _RIDGE = 13, 1e-4
_SHARP = 4  # the power of the weights that leaves little but the adjacent cells


class Interpolation(NamedTuple):
    """Each is a matrix (places, cells). Slopes are eastward and northward, or along x and y.

    Attributes
    ----------
    value
        That of the cell itself, where a place is on one.
    slopes
        From the adjacent cells.
    around, wide_slopes
        The level and the slopes of a plane through a dozen.
    """

    value: sparse.csr_array
    slopes: tuple[sparse.csr_array, sparse.csr_array]
    around: sparse.csr_array
    wide_slopes: tuple[sparse.csr_array, sparse.csr_array]

    @classmethod
    def of(cls, pools: Pools, places: np.ndarray) -> "Interpolation":
        """Of a field on the points of `pools`."""
        cells = pools.nearest_to(places, _NEAREST)
        distance = np.linalg.norm(pools.points[cells] - places[:, None], axis=-1)
        reach = distance.max(axis=1, keepdims=True) + 1e-300
        taper = tapered(pools, distance, 1e-9)
        offsets = local_offsets(places, pools.points[cells])[..., :2] / np.median(reach)

        def matrix(weights: np.ndarray) -> sparse.csr_array:
            starts = np.arange(0, cells.size + 1, cells.shape[1])
            entries = weights.ravel(), cells.ravel(), starts
            return sparse.csr_array(entries, shape=(len(places), len(pools.points)), copy=True)

        def slopes(weights: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
            _, east, north = plane(offsets, weights, _RIDGE).swapaxes(0, 1)
            return matrix(east), matrix(north)

        close = _shares(taper / ((distance / reach) ** 2 + 1e-12) ** 2)
        value = matrix(_shares(close * (close > 1e-6)))
        value.eliminate_zeros()
        wide = _shares(taper)
        return cls(value, slopes(taper**_SHARP), matrix(wide), slopes(wide))


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)
