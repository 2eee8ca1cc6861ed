"""The curves from which a warp is chosen, and how likely each makes the values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from xtm.geometry.pooling import Pool, Pools
from xtm.layers.bounds import Bounds
from xtm.margins.censored import NEGLIGIBLE, fit_tobit
from xtm.margins.design import solver
from xtm.margins.residuals import seasonal_spread
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_PIECES, _OUTERMOST = 160, 3.5  # in normal scores of all cells' values together
_HATS = np.linspace(-2.8, 2.8, 9)
_SD_OF_STEP, _SD_OF_BEND = 1.0, 0.5  # of the log slope, from hat to hat
_POWER, _SD_OF_POWER = -0.5, 0.25  # the slope goes as the distance from a limit to this power
_BORROWED = 2.0  # over the degrees of freedom: how many fields the cells nearby count as
_LEAST_VARIANCE = 1e-7  # of the mean
_INDEPENDENT_CELLS = 20  # independent ones, where the fields are too few to tell
_TOBIT_ROUNDS = 15


class Sample(NamedTuple):
    """Some fields at some cells, with the regressors of their mean and of their spread."""

    fields: np.ndarray
    values: np.ndarray
    of_mean: np.ndarray
    of_spread: np.ndarray
    pools: Pools


@dataclass(frozen=True)
class Curve:
    """Straight pieces whose log slopes are `basis` times coefficients, with a normal prior."""

    knots: np.ndarray
    basis: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray

    @classmethod
    def over(cls, values: np.ndarray, limits: Bounds, flexible: bool) -> "Curve":
        """It is a power at each limit, and if `flexible` may bend anywhere."""
        peaks = _HATS if flexible else _HATS[:1]
        knots, scores = _knots(values, limits)
        middles = (knots[1:] + knots[:-1]) / 2
        hats = [np.interp(scores, peaks, unit) for unit in np.eye(len(peaks))]
        powers = [np.log(abs(middles - x) / limits.span) for x in limits[:2] if np.isfinite(x)]
        unit = np.eye(len(hats) + len(powers))
        penalties = np.vstack(
            [
                np.diff(unit[: len(hats)], axis=0) / _SD_OF_STEP,
                np.diff(unit[: len(hats)], 2, axis=0) / _SD_OF_BEND,
                unit[len(hats) :] / _SD_OF_POWER,
            ]
        )
        mean = np.r_[np.zeros(len(hats)), np.full(len(powers), _POWER)]
        return cls(knots, np.column_stack(hats + powers), mean, penalties.T @ penalties)

    def rises(self, coefficients: np.ndarray) -> np.ndarray:
        return np.exp(self.basis @ coefficients) * np.diff(self.knots) / np.ptp(self.knots)

    def best(self, likelihood: "Likelihood", start: np.ndarray) -> np.ndarray:
        def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
            value, by_log_rise = likelihood(self.rises(coefficients))
            pull = self.prior_precision @ (coefficients - self.prior_mean)
            return (
                pull @ (coefficients - self.prior_mean) / 2 - likelihood.independent_share * value,
                pull - likelihood.independent_share * by_log_rise @ self.basis,
            )

        allowed = [(-0.95, 0.5) if is_power else (-15, 15) for is_power in self.prior_mean != 0]
        options = {"ftol": 1e-11, "gtol": 1e-4, "maxiter": 150}
        return optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=allowed, options=options
        ).x


def _knots(values: np.ndarray, limits: Bounds) -> tuple[np.ndarray, np.ndarray]:
    """Knots, and the normal score of each piece among the values that are off the limits.

    Knots fall between distinct values. Else a short, steep piece could profit from rounding.
    """
    margin = NEGLIGIBLE * limits.span
    free = values[limits.sides(values, margin) == 0]
    ends = np.where(np.isfinite(limits[:2]), limits[:2], [values.min(), values.max()])
    distinct, counts = np.unique(free, return_counts=True)
    between, levels = (distinct[1:] + distinct[:-1]) / 2, counts.cumsum()[:-1] / max(free.size, 1)
    wanted = special.ndtr(np.linspace(-_OUTERMOST, _OUTERMOST, _PIECES))
    chosen = np.unique(np.searchsorted(levels[:-1], wanted))[: len(levels)]
    knots = np.r_[ends[0], between[chosen], ends[1]]
    for end, inner in ((limits.low, knots[1]), (limits.high, knots[-2])):
        if np.isfinite(end):  # a power bends most near its limit
            knots = np.append(knots, end + (inner - end) * 0.6 ** np.arange(1, 8))
    knots = np.unique(knots)
    knots = knots[np.append(True, np.diff(knots) > margin / 10)]
    knots[-1] = ends[1]
    middles = (knots[1:] + knots[:-1]) / 2
    if not len(levels):
        return knots, 0 * middles
    return knots, np.interp(middles, between, special.ndtri(levels))


@dataclass(frozen=True)
class Likelihood:
    """Of the pieces' rises, with each cell's mean and variance integrated out.

    Attributes
    ----------
    piece, share : (fields, cells)
        Where each value lies on the curve.
    seen : (pieces,)
        How many values that are not censored lie on each.
    depth, variance_left : (fields, cells)
        The mean and variance of a censored value's distance beyond its limit.
    weight : (fields, cells)
        One over the variance's share that follows the seasons.
    independent_share : float
        The effective number of cells, ÷ their number.
    """

    piece: np.ndarray
    share: np.ndarray
    seen: np.ndarray
    depth: np.ndarray
    variance_left: np.ndarray
    weight: np.ndarray
    regressors: np.ndarray
    operator: np.ndarray
    near: Pool
    independent_share: float

    @classmethod
    def of(
        cls,
        sample: Sample,
        sides: np.ndarray,
        rises: np.ndarray,
        piece: np.ndarray,
        share: np.ndarray,
        seen: np.ndarray,
    ) -> "Likelihood":
        latent, regressors = _along(rises, piece, share), sample.of_mean
        fill = fit_tobit(Table.of(latent), Table.of(sides), regressors, sample.pools, _TOBIT_ROUNDS)
        filled, variance_left = fill(Piece(latent, slice(None), beside=(sides,)))
        depth, near = filled - latent, sample.pools.nearest(4)
        if len(latent) == 1:  # the cells of one field stand for the fields of one cell
            ones, independent_share = (
                np.ones((latent.size, 1)),
                min(_INDEPENDENT_CELLS / latent.size, 1),
            )
            alone = Pools(sample.pools.points[:1], np.arange(1)).nearest(1)
            columns = piece.T, share.T, seen, depth.T, variance_left.T, ones
            return cls(*columns, ones, solver(ones), alone, independent_share)
        operator = solver(regressors)
        residuals = filled - regressors @ (operator @ filled)
        seasonal = seasonal_spread(Table.of(residuals), sample.of_spread, 1.0, sample.pools)
        log_sd = sample.of_spread @ seasonal
        weight = np.exp(-2 * (log_sd - log_sd.mean(axis=0)))
        independent_share = _independent_share(
            residuals, round(len(latent) - np.sum(regressors.T * operator))
        )
        return cls(
            piece,
            share,
            seen,
            depth,
            variance_left,
            weight,
            regressors,
            operator,
            near,
            independent_share,
        )

    def __call__(self, rises: np.ndarray) -> tuple[float, np.ndarray]:
        """Its log, and the gradient in the logs of `rises`."""
        regressors, operator, near = self.regressors, self.operator, self.near
        dof = len(regressors) - np.sum(regressors.T * operator)
        latent = _along(rises, self.piece, self.share) + self.depth
        residuals = latent - regressors @ (operator @ latent)
        kept = dof / len(regressors)
        squares = (self.weight * (residuals**2 + kept * self.variance_left)).sum(axis=0)
        squares += _LEAST_VARIANCE * squares.mean() + np.finfo(float).tiny
        # A geometric mean, so that a desert beside a coast is no reason to stretch small values.
        borrowed, log_prior = _BORROWED / max(dof, 2), near(np.log(squares))
        extra = borrowed / dof * np.exp(log_prior)
        value = (borrowed * log_prior - (dof + borrowed) * np.log(squares + extra)).sum() / 2
        by_total = -(dof + borrowed) / (squares + extra) / 2
        by_squares = by_total + near.transposed(borrowed / 2 + by_total * extra) / squares
        by_squares += _LEAST_VARIANCE * by_squares.mean()
        pull = 2 * by_squares * self.weight * residuals
        pull -= regressors @ (operator @ pull)
        whole, partly = (
            np.bincount(self.piece.ravel(), x.ravel(), len(rises))
            for x in (pull, pull * self.share)
        )
        by_rise = partly + whole[::-1].cumsum()[::-1] - whole
        return value + kept * self.seen @ np.log(rises), rises * by_rise + kept * self.seen


def _along(rises: np.ndarray, piece: np.ndarray, share: np.ndarray) -> np.ndarray:
    return (rises.cumsum() - rises)[piece] + share * rises[piece]


def _independent_share(residuals: np.ndarray, dof: int) -> float:
    """One over the sum of a typical cell's squared correlations with all. It errs low."""
    cells = residuals.shape[1]
    if dof < 2:
        return min(_INDEPENDENT_CELLS / cells, 1)
    unit = residuals / (np.linalg.norm(residuals, axis=0) + 1e-300)
    gram = unit @ unit.T if len(unit) < cells else unit.T @ unit
    excess = (np.sum(gram**2) / max(np.trace(gram), 1) ** 2 - 1 / dof) / (1 - 1 / dof)
    terms = dof * (dof + 1) / 2 - 1
    return 1 / max(cells * excess * terms / special.chdtri(terms, 0.8), 1)
