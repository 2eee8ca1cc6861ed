"""Noisy per-cell estimates, drawn toward their neighbours' as far as their noise warrants."""

import numpy as np

from xtm.geometry.pooling import Pools

_NEAR, _WIDE = 4, 64  # cells a knot
_STANDARD_ERRORS = 3


def toward_neighbors(estimates: np.ndarray, noise: float, pools: Pools) -> np.ndarray:
    """Smooth `estimates` (cells, ...) whose sampling variance is `noise`."""
    local = pools.nearest(_NEAR)(estimates)
    signal = pools.nearest(_WIDE)((estimates - local) ** 2)
    # Nearby cells share much of their sampling error, so only part of it shows as roughness.
    return local + (estimates - local) * signal / (signal + noise / 2)


def support_for(t_squared: np.ndarray, pools: Pools) -> np.ndarray:
    """The share (cells, ...) of an effect to keep: 0 until t² is well above 1 all around."""
    return 1 - 2 / np.maximum(pools.nearest(_NEAR)(t_squared), 2)


def shrunk_mean(fields: np.ndarray, pools: Pools) -> np.ndarray:
    """(cells,): the mean of independent `fields`, with detail kept as far as it exceeds its noise.

    No cell moves by more than a few of its own standard errors.
    """
    count, mean, wide = len(fields), fields.mean(axis=0), pools.nearest(_WIDE)
    left = np.column_stack([mean, (fields - mean).T / np.sqrt(count * (count - 1))])
    farthest = _STANDARD_ERRORS * pools.nearest(1)(np.linalg.norm(left[:, 1:], axis=1))
    *local, whole = pools
    left, noise = left - whole(left), np.zeros(len(mean))
    for pool in (*local[::-1], None):
        part = left if pool is None else pool(left)
        share = wide(np.sum(part[:, 1:] ** 2, axis=1)) / (wide(part[:, 0] ** 2) + 1e-300)
        noise, left = noise + np.minimum(share, 1) * part[:, 0], left - part
    return mean - noise.clip(-farthest, farthest)
