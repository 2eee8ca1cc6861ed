"""Stencils under which any disturbance dies out."""

from collections.abc import Callable, Iterable

import numpy as np

from xtm.dynamics.stencil import Stencil
from xtm.geometry.pooling import Pools
from xtm.layers.projection import Projection

_BLOCK, _GONE, _SLOWEST = 40, 1e-6, 0.997
_HARMLESS = 1.01  # by how much damping may multiply the squared error


def best_stable(
    candidates: Iterable[Stencil | None],
    error: Callable[[Stencil], float],
    modes: Projection,
    pools: Pools,
) -> Stencil | None:
    """Of ever tamer `candidates`, the one with the least `error` once it is damped."""
    best, least = None, np.inf
    for stencil in candidates:
        if stencil is None or (before := error(stencil)) >= least:
            break
        stable = stabilized(stencil, modes, pools)
        if (after := before if stable is stencil else error(stable)) < least:
            best, least = stable, after
        if after <= _HARMLESS * before:
            break
    return best


def stabilized(stencil: Stencil, modes: Projection, pools: Pools) -> Stencil:
    """Damped wherever a random disturbance lingers, until one dies out."""
    loss = 0.01
    while (lingering := _lingering(stencil, modes)) is not None:
        where = pools.nearest(16)(lingering**2) ** 0.25
        stencil = stencil.damped(1 - loss * (where / where.max()).clip(loss))
        loss = min(1.5 * loss, 0.9)
    return stencil


def _lingering(stencil: Stencil, modes: Projection) -> np.ndarray | None:
    memory, cells = stencil.memory, len(stencil.backcast)
    run = np.random.default_rng(0).standard_normal((memory, cells))
    history, sizes = np.r_[[0] * memory, [memory] * _BLOCK], [np.inf] * 3
    while (size := float(np.linalg.norm(run[-memory:]))) > _GONE:
        if size > min(sizes[-3] * _SLOWEST ** (3 * _BLOCK), 1 / _GONE):
            return abs(run[-memory:]).max(axis=0) / size
        sizes.append(size)
        run = np.vstack([run[-memory:], np.zeros((_BLOCK, cells))])
        stencil.drive(run, history, modes)
    return None
