"""A first fit to values of which some are censored, as if the cells were independent."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.geometry.pooling import Pools
from xtm.layers.bounds import Bounds
from xtm.margins.design import solver
from xtm.margins.warp import Warp

_BORROWED_MEAN, _BORROWED_SPREAD = 0.5, 4.0  # fields' worth, from the cells nearby
NEGLIGIBLE = 1e-7  # of the data's range: so close to a bound is fitted as on it


class Tobit(NamedTuple):
    """The latent field with censored values at their expectations, and their variances."""

    filled: np.ndarray
    doubt: np.ndarray


def censoring(values: np.ndarray, warp: Warp, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The latent values, censored ones at their limit, and which side each is censored on.

    `span` is the range of the record.
    """
    bounds = Bounds(warp.low, warp.high, span)
    margin = NEGLIGIBLE * bounds.span
    sides = bounds.sides(values, margin)
    return warp.to_latent(values.clip(warp.low + margin, warp.high - margin)), sides


def fit_tobit(
    latent: np.ndarray, sides: np.ndarray, regressors: np.ndarray, pools: Pools, rounds: int
) -> Tobit:
    """Expectation-maximization. A cell that is mostly censored leans on those nearby.

    It takes five rounds, and more as more values are censored: up to `rounds` more.
    """
    near, operator, count = pools.nearest(1), solver(regressors), len(latent)
    hidden = sides != 0
    limit, side = latent[hidden], sides[hidden]
    borrowed = _BORROWED_MEAN * hidden.mean(axis=0) / count
    filled, doubt = _start(latent, sides, pools)
    for _ in range(5 + round(rounds * hidden.mean()) if hidden.any() else 0):
        if count == 1:
            mean = np.full_like(filled, filled.mean())
        else:
            coefficients = operator @ filled
            mean = regressors @ (coefficients + borrowed * (near(coefficients.T).T - coefficients))
        squares = ((filled - mean) ** 2 + doubt).mean(axis=0) * count / max(count - 1, 1)
        prior = near(squares) if count > 1 else squares.mean()
        variance = (count * squares + _BORROWED_SPREAD * prior) / (count + _BORROWED_SPREAD)
        sd = np.broadcast_to(np.sqrt(variance + 1e-4 * variance.mean()), latent.shape)
        center, spread = mean[hidden], sd[hidden]
        depth, left = _beyond(side * (limit - center) / spread)
        filled[hidden], doubt[hidden] = limit + side * spread * depth, spread**2 * left
    return Tobit(filled, doubt)


def scattered(
    tobit: Tobit,
    limits: np.ndarray,
    sides: np.ndarray,
    pools: Pools,
    generator: np.random.Generator,
) -> np.ndarray:
    """The filled values, with smooth noise for their doubt, and still beyond their limits.

    Without it a cell that is nearly always hidden has no variance, and later draws give it none.
    """
    pool = pools.nearest(4)
    knots = generator.standard_normal((pool.to_cells.shape[1], len(limits)))
    noise = pool.from_knots(knots).T / np.sqrt(pool.to_cells.power(2).sum(axis=1))
    moved = tobit.filled + np.sqrt(tobit.doubt) * noise
    return np.where(sides == 0, limits, limits + sides * abs(moved - limits))


def _start(latent: np.ndarray, sides: np.ndarray, pools: Pools) -> Tobit:
    """From how often each cell leaves a bound, and how far.

    From the bound itself, a cell that seldom leaves it would need thousands of rounds.
    """
    filled, doubt, near = latent.copy(), np.zeros_like(latent), pools.nearest(1)
    for side in (-1, 1):
        if not (hidden := sides == side).any():
            continue
        free = len(latent) - hidden.sum(axis=0)
        z = special.ndtri((free + 0.5) / (len(latent) + 1))
        found, expected = abs(latent - latent[hidden][0]).sum(axis=0), free * _beyond(-z)[0]
        sd = (found + near(found)) / np.maximum(expected + near(expected), 1e-300)
        depth, variance = _beyond(z)
        filled += hidden * side * sd * depth
        doubt += hidden * sd**2 * variance
    return Tobit(filled, doubt)


def _beyond(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal's excess over `z`, if it has one."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    return hazard - z, np.maximum(1 + z * hazard - hazard**2, 0)
