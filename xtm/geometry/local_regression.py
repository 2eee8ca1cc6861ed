"""Weighted least squares on each place's nearest cells, which means the same on any grid."""

import numpy as np

from xtm.geometry.pooling import Pools


def tapered(pools: Pools, distance: np.ndarray, floor: float) -> np.ndarray:
    """Weights that fall to the `floor` at the farthest cell, so it does not matter how ties fell.

    They are equal if those are all the cells. `distance` is (places, cells of each).
    """
    if len(pools.points) <= distance.shape[1]:
        return np.ones(distance.shape)
    return (1 - (distance / (distance.max(axis=1, keepdims=True) + 1e-300)) ** 2) ** 2 + floor


def operator(design: np.ndarray, weights: np.ndarray, ridge: float, free: int) -> np.ndarray:
    """(places, terms, sources), like `design`. All but the first `free` terms get the `ridge`."""
    weighted = design * (weights / weights.sum(axis=1, keepdims=True))[:, None]
    penalty = np.diag(ridge * (np.arange(design.shape[1]) >= free))
    return np.linalg.solve(weighted @ design.swapaxes(1, 2) + penalty, weighted)


def plane(offsets: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """The `operator` of a level and two slopes, from `offsets` (places, sources, 2)."""
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets], axis=-1)
    return operator(design.swapaxes(1, 2), weights, ridge, 1)
