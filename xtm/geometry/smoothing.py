"""Noisy per-cell estimates, drawn toward their neighbours' as far as their noise warrants."""

import numpy as np

from xtm.geometry.pooling import Pools

_NEAR, _WIDE = 4, 64  # cells a knot


def toward_neighbors(estimates: np.ndarray, noise: float, pools: Pools) -> np.ndarray:
    """Smooth `estimates` (cells, ...) whose sampling variance is `noise`."""
    local = pools.nearest(_NEAR)(estimates)
    signal = pools.nearest(_WIDE)((estimates - local) ** 2)
    # Nearby cells share much of their sampling error, so only part of it shows as roughness.
    return local + (estimates - local) * signal / (signal + noise / 2)


def support_for(t_squared: np.ndarray, pools: Pools) -> np.ndarray:
    """The share (cells, ...) of an effect to keep: 0 until t² is well above 1 all around."""
    return 1 - 2 / np.maximum(pools.nearest(_NEAR)(t_squared), 2)
