"""Noisy per-cell estimates, drawn toward their neighbours' as far as their noise warrants."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from xtm.geometry.pooling import Average, Pools
from xtm.system.products import product

_NEAR, _WIDE = 4, 64  # cells a knot
_STANDARD_ERRORS = 3
_LEAST_RATIO = 1.6  # of a part's size to its noise, squared


def toward_neighbors(estimates: np.ndarray, noise: float, pools: Pools) -> np.ndarray:
    """Smooth `estimates` (cells, ...) whose sampling variance is `noise`."""
    local = pools.nearest(_NEAR)(estimates)
    signal = pools.nearest(_WIDE)((estimates - local) ** 2)
    # Nearby cells share much of their sampling error, so only part of it shows as roughness.
    return local + (estimates - local) * signal / (signal + noise / 2)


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


def beyond_noise(
    left: np.ndarray, parts: Sequence[Average], false_alarms: float | None
) -> np.ndarray:
    """(cells,): an estimate, of which each of the `parts` is kept as far as it exceeds its noise.

    `left` (cells, 1 + groups) is the estimate, then errors whose squares sum to its variance.
    `false_alarms` is the chance of keeping anything of a part that is all noise. None is
    for an effect that is known to exist: each part then gets the size that it truly has, which is
    more than the size with the least error. A chance of 1 gives the least error.
    """
    kept, left = np.zeros(len(left)), np.ascontiguousarray(left)
    for part_of in parts:
        part = part_of(left)
        kept += part[:, 0] * _gain(part, false_alarms)
        left = left - part
    return kept


def _gain(part: np.ndarray, false_alarms: float | None) -> float:
    """Wiener's where the noise is slight, and 0 where chance could have made all the estimate."""
    squares = np.einsum("ij,ij->j", part, part)
    size, noise, dof = squares[0], squares[1:].sum() + 1e-100, len(squares) - 2
    if false_alarms in (None, 1):
        wiener = float(1 - noise / max(size, noise))
        return wiener if false_alarms else wiener**0.5
    # The first spares most parts their products. Two groups cannot tell how far chance reaches.
    if size <= _LEAST_RATIO * noise or dof < 2:
        return 0.0
    gram = product(part.T, part)[1:, 1:]
    # How many independent numbers the part holds: the fewer, the further chance can reach.
    numbers = (dof - 1) / max(dof * np.sum((gram / noise) ** 2) - 1, 1e-3)
    chance = max(special.fdtri(numbers, numbers * dof, 1 - false_alarms), _LEAST_RATIO)
    share = noise / max(size, chance * noise)
    return (1 - share) * (1 - (share * chance) ** 3)
