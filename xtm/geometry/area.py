"""How much of the map each cell stands for."""

import numpy as np
from scipy.spatial import KDTree

_NEARBY = 8


def areas(points: np.ndarray) -> np.ndarray:
    """Relative areas for `points` shaped (*grid, axes); a cell without a position gets little.

    A two-dimensional grid gives them by its spacing, and scattered cells by their density.
    """
    if points.ndim == 3 and min(points.shape[:2]) > 1:
        down, across = np.gradient(points, axis=(0, 1))
        gram = (down**2).sum(-1) * (across**2).sum(-1) - (down * across).sum(-1) ** 2
        area = np.sqrt(np.maximum(gram, 0))
    else:
        flat = points.reshape(-1, points.shape[-1])
        placed = ~np.isnan(flat).any(axis=1)
        ranks = np.arange(1, min(_NEARBY + 1, placed.sum()) + 1)
        area = np.zeros(len(flat))
        area[placed] = np.mean(KDTree(flat[placed]).query(flat[placed], k=ranks)[0] ** 2, axis=1)
        area = area.reshape(points.shape[:-1])
    area = np.nan_to_num(area)
    return area + 1e-9 * (area.max() or 1.0)


def gathered(areas: np.ndarray, points: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """(probes,): the sum of the `areas` of the `points` that are nearest to each of some."""
    if len(probes) == len(points):
        return areas[probes]
    return np.bincount(KDTree(points[probes]).query(points)[1], areas, len(probes))
