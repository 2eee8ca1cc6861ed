"""A first fit to values of which some are censored, as if the cells were independent."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.geometry.pooling import Pools
from xtm.layers.bounds import Bounds
from xtm.margins.design import solver
from xtm.margins.lattice import Lattice
from xtm.margins.warp import Warp
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_BORROWED_MEAN, _BORROWED_SPREAD = 0.5, 4.0  # how many fields the cells nearby count as
NEGLIGIBLE = 1e-7  # of the data's range: so close to a bound is fitted as on it


class Tobit(NamedTuple):
    """The latent field with censored values at their expectations, and their variances."""

    filled: np.ndarray
    variance_left: np.ndarray


class Intervals(NamedTuple):
    """A latent value is its limit where its side is 0. Else it is up to its width on that side."""

    limits: np.ndarray
    sides: np.ndarray
    widths: np.ndarray


class Censoring(NamedTuple):
    """How the values hide the latent ones: at the bounds of the `warp`, by rounding, and in `gaps`.

    `span` is the range of the record.
    """

    warp: Warp
    span: float
    lattice: Lattice | None = None
    gaps: np.ndarray | None = None

    def at_bounds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latent values, censored ones at their limit, and which side each is censored on."""
        warp, margin = self.warp, NEGLIGIBLE * self.span
        sides = Bounds(warp.low, warp.high, self.span).sides(values, margin)
        return warp.to_latent(values.clip(warp.low + margin, warp.high - margin)), sides

    def intervals(self, values: np.ndarray, rows: np.ndarray | slice) -> Intervals:
        """Of these `rows` of the record."""
        widths = np.broadcast_to(np.inf, values.shape)
        if self.lattice is None:
            limits, sides = self.at_bounds(values)
        else:
            (lower, below), (upper, above) = (
                self.at_bounds(values + half * self.lattice.step) for half in (-0.5, 0.5)
            )
            limits, sides = np.where(below, upper, lower), np.where(below, -1, 1)
            widths = np.where(below | above, np.inf, upper - lower)
        if self.gaps is None:
            return Intervals(limits, sides, widths)
        gaps = self.gaps[rows]  # such a value is only known to lie above −∞
        return Intervals(
            np.where(gaps, -np.inf, limits),
            np.where(gaps, 1, sides),
            np.where(gaps, np.inf, widths),
        )

    def unrounded(self, values: Table) -> Table:
        if self.lattice is None:
            return values
        return self.lattice.jittered(values, self.warp.low, self.warp.high)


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
    filled, variance_left = fill(piece)
    return product(operator[:, piece.rows], filled), np.sum(filled**2 + variance_left, axis=0)


def _expected(
    regressors: np.ndarray, coefficients: np.ndarray, sd: np.ndarray, piece: Piece
) -> Tobit:
    latent, (sides,) = piece.values, piece.beside
    hidden, filled, variance_left = sides != 0, latent.copy(), np.zeros_like(latent)
    limit, side, spread = latent[hidden], sides[hidden], np.broadcast_to(sd, latent.shape)[hidden]
    center = product(regressors[piece.rows], coefficients)[hidden]
    depth, left = _beyond(side * (limit - center) / spread)
    filled[hidden], variance_left[hidden] = limit + side * spread * depth, spread**2 * left
    return Tobit(filled, variance_left)


def scattered(
    tobit: Tobit,
    limits: np.ndarray,
    sides: np.ndarray,
    pools: Pools,
    generator: np.random.Generator,
) -> np.ndarray:
    """The filled values, with smooth noise of their variance, and still beyond their limits.

    Without it a cell that is nearly always hidden has no variance, and later draws give it none.
    """
    pool = pools.nearest(4)
    knots = generator.standard_normal((pool.to_cells.shape[1], len(limits)))
    noise = pool.from_knots(knots).T / np.sqrt(pool.to_cells.power(2).sum(axis=1))
    moved = tobit.filled + np.sqrt(tobit.variance_left) * noise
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
        filled, variance_left = piece.values.copy(), np.zeros_like(piece.values)
        for side, (shift, variance) in guesses.items():
            filled += (piece.beside[0] == side) * shift
            variance_left += (piece.beside[0] == side) * variance
        return Tobit(filled, variance_left)

    return fill


def _beyond(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a standard normal's excess over `z`, if it has one."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    return hazard - z, np.maximum(1 + z * hazard - hazard**2, 0)
