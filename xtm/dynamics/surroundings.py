"""The level, slopes and curvature of a field about each cell, at several widths."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xtm.geometry import local_regression
from xtm.geometry.pooling import Pool, Pools
from xtm.geometry.space import local_offsets

_NEAREST, _WIDTHS = 12, 3
_RIDGE = 1e-3


@dataclass(frozen=True)
class Surroundings:
    """Of one width. Least squares gives features that mean the same on any grid.

    Attributes
    ----------
    sources, shares : (cells, sources)
        As in `Stencil`, but with patches counted from 0.
    operator : (cells, features, sources)
    patches : (patches, cells), or None if the sources are cells
    """

    sources: np.ndarray
    shares: np.ndarray
    operator: np.ndarray
    patches: sparse.csc_array | None


def surroundings(pools: Pools) -> list[Surroundings]:
    """From the narrowest to the widest."""
    if len(pools.points) < 3:
        return []
    wide = [*pools][1:-1][:_WIDTHS]
    return [_nearest(pools), *(_patches(pool, pools.points) for pool in wide)]


def _nearest(pools: Pools) -> Surroundings:
    """Two slopes and three curvatures, of a surface through the cell's own value."""
    points = pools.points
    sources = pools.around(np.arange(len(points)), _NEAREST + 1)
    offsets = local_offsets(points, points[sources])[..., :2]
    distance = np.linalg.norm(points[sources] - points[:, None], axis=-1)
    reach = distance.max(axis=1)
    x, y = np.moveaxis(offsets / pools.nearest(4)(reach)[:, None, None], -1, 0)
    design, weights = (
        np.stack([x, y, x * x, y * y, x * y], axis=1),
        local_regression.tapered(pools, distance, 1e-6),
    )
    operator = local_regression.operator(design, weights, _RIDGE, 0)
    operator -= operator.sum(axis=2, keepdims=True) * (distance == 0)[:, None]
    return Surroundings(sources, np.zeros(sources.shape), operator, None)


def _patches(pool: Pool, points: np.ndarray) -> Surroundings:
    """The level and two slopes, of a plane through the averages nearby."""
    sources, weights = pool.stencil
    offsets = local_offsets(points, (pool.to_knots @ points)[sources])[..., :2]
    reach = pool(np.sqrt(np.sum(weights * np.sum(offsets**2, axis=-1), axis=1)))
    operator = local_regression.plane(
        offsets / (2 * reach[:, None, None] + 1e-300), weights, _RIDGE
    )
    shares = pool.to_knots[sources.ravel(), np.repeat(np.arange(len(points)), sources.shape[1])]
    return Surroundings(
        sources, shares.reshape(sources.shape) * (weights > 0), operator, pool.to_knots
    )
