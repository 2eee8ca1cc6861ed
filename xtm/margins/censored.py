"""A first fit to values of which some are censored, as if the cells were independent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.geometry.pooling import Pools
from xtm.layers.bounds import Bounds
from xtm.margins.design import solver
from xtm.margins.warp import Warp
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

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
    latent: Table, sides: Table, regressors: np.ndarray, pools: Pools, rounds: int
) -> Callable[[Piece], Tobit]:
    """Expectation-maximization. A cell that is mostly censored leans on those nearby.

    It takes five rounds, and more as more values are censored: up to `rounds` more. The result
    fills any piece of `latent` that has its `sides` beside it.
    """
    near, operator, count = pools.nearest(1), solver(regressors), len(latent)
    hidden = sides.total(lambda piece: np.count_nonzero(piece.values, axis=0)) / count
    fill, gram = _start(latent, sides, pools), regressors.T @ regressors
    for _ in range(5 + round(rounds * hidden.mean()) if hidden.any() else 0):
        own, squares = latent.total(partial(_sums, fill, operator), beside=[sides])
        if count == 1:
            coefficients = np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)
        else:
            coefficients = own + _BORROWED_MEAN * hidden / count * (near(own.T).T - own)
        squares = squares + np.sum(coefficients * (gram @ (coefficients - 2 * own)), axis=0)
        squares = np.maximum(squares, 1e-30) / max(count - 1, 1)
        prior = near(squares) if count > 1 else squares.mean()
        variance = (count * squares + _BORROWED_SPREAD * prior) / (count + _BORROWED_SPREAD)
        sd = np.sqrt(variance + 1e-4 * variance.mean())
        fill = partial(_expected, regressors, coefficients, sd)
    return fill


def _sums(
    fill: Callable[[Piece], Tobit], operator: np.ndarray, piece: Piece
) -> tuple[np.ndarray, np.ndarray]:
    """The piece's part in the coefficients, and in the expected sum of squares."""
    filled, doubt = fill(piece)
    return product(operator[:, piece.rows], filled), np.sum(filled**2 + doubt, axis=0)


def _expected(
    regressors: np.ndarray, coefficients: np.ndarray, sd: np.ndarray, piece: Piece
) -> Tobit:
    latent, (sides,) = piece.values, piece.beside
    hidden, filled, doubt = sides != 0, latent.copy(), np.zeros_like(latent)
    limit, side, spread = latent[hidden], sides[hidden], np.broadcast_to(sd, latent.shape)[hidden]
    center = product(regressors[piece.rows], coefficients)[hidden]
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


def _start(latent: Table, sides: Table, pools: Pools) -> Callable[[Piece], Tobit]:
    """From how often each cell leaves a bound, and how far.

    From the bound itself, a cell that seldom leaves it would need thousands of rounds.
    """
    near, guesses, mean = pools.nearest(1), {}, latent.mean()
    counts = sides.total(lambda x: np.array([np.sum(x.values == k, axis=0) for k in (-1, 1)]))
    for side, hidden, limit in zip((-1, 1), counts, latent.survey.ends, strict=True):
        if not hidden.any():
            continue
        free = len(latent) - hidden
        z = special.ndtri((free + 0.5) / (len(latent) + 1))
        found, expected = len(latent) * abs(mean - limit), free * _beyond(-z)[0]
        sd = (found + near(found)) / np.maximum(expected + near(expected), 1e-300)
        depth, variance = _beyond(z)
        guesses[side] = side * sd * depth, sd**2 * variance

    def fill(piece: Piece) -> Tobit:
        filled, doubt = piece.values.copy(), np.zeros_like(piece.values)
        for side, (shift, variance) in guesses.items():
            filled += (piece.beside[0] == side) * shift
            doubt += (piece.beside[0] == side) * variance
        return Tobit(filled, doubt)

    return fill


def _beyond(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal's excess over `z`, if it has one."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    return hazard - z, np.maximum(1 + z * hazard - hazard**2, 0)
