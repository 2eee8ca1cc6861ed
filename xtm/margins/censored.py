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
    filled, doubt = latent.copy(), np.zeros_like(latent)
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
        z = side * (limit - center) / spread
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        filled[hidden] = center + side * spread * hazard
        doubt[hidden] = spread**2 * np.maximum(1 + z * hazard - hazard**2, 0)
    return Tobit(filled, doubt)
