"""The one curve under which every cell's values are most nearly normal.

A cell's skew often follows from the level of its values: rain is skewed where there is little,
and temperature near freezing. Cells at like levels share a stretch of the curve, wherever they are.
"""

import math

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.layers.bounds import Bounds
from xtm.layers.steps import Steps
from xtm.margins.censored import NEGLIGIBLE
from xtm.margins.curves import Curve, Likelihood, Sample
from xtm.margins.design import Design, solver
from xtm.margins.warp import Warp
from xtm.tables.table import Table

_VALUES, _FIELDS, _FIELDS_A_TERM = 30_000, 50, 8
_FEWEST_PIECES = 3  # with values off the limits; fewer say nothing of the curve
_DRIFT, _DRIFT_CELLS = 0.1, 300  # of the variance, that the forcing explains
_PAST_A_PILE = 0.05  # of the sd: the farthest that the whole latent range reaches
_EVIDENCE, _GAIN = 6.0, 0.012  # nats, in all and for each value
_ROUNDS = 7  # more, if all values were censored


def choose_warp(
    values: Table, steps: Steps, design: Design, pools: Pools, limits: Bounds, bounded: bool
) -> Warp | None:
    """Values on the `limits` count as censored, but only if `bounded` do draws rest on them.

    Without bounds there is no warp unless the values plainly call for one. Values that drift get
    no more than a power at each limit.
    """
    steady = not drifts(values, steps, design)
    if not steady and np.isinf(limits[:2]).all():
        return None
    sample = _sample(values, steps, design, pools)
    curve = Curve.over(sample.values, limits, steady)
    margin = NEGLIGIBLE * limits.span
    sides = limits.sides(sample.values, margin)
    clipped = sample.values.clip(limits.low + margin, limits.high - margin)
    piece = np.searchsorted(curve.knots[1:-1], clipped)
    share = (clipped - curve.knots[piece]) / np.diff(curve.knots)[piece]
    seen = np.bincount(piece[sides == 0], minlength=len(curve.basis))

    def likelihood_near(coefficients: np.ndarray) -> Likelihood:
        rises = curve.rises(coefficients)
        return Likelihood.of(sample, sides, rises, piece, share, seen)

    coefficients, straight = curve.prior_mean, 0 * curve.prior_mean
    # The censored values' depths and the seasons' spread change with the curve, and it with them.
    rounds = 1 + (sample.of_spread.shape[1] > 1) + math.ceil(_ROUNDS * np.mean(sides != 0))
    for _ in range(0 if sides.any() and np.count_nonzero(seen) < _FEWEST_PIECES else rounds):
        likelihood = likelihood_near(coefficients)
        coefficients = curve.best(likelihood, coefficients)
    latent = np.append(0, curve.rises(coefficients).cumsum())
    warp = Warp.through(*limits[:2], curve.knots, latent / latent[-1])
    if bounded:
        return warp
    if np.isfinite(limits[:2]).any():
        return _steep_past_limits(warp, sample.values)
    gain = likelihood(curve.rises(coefficients))[0] - likelihood(curve.rises(straight))[0]
    plain = gain * likelihood.independent_share > _EVIDENCE and gain > _GAIN * sides.size
    return warp if plain and not _roughens(warp, values[sample.fields], sample, pools) else None


def _steep_past_limits(warp: Warp, values: np.ndarray) -> Warp:
    """Without its bounds, but so that draws which pass one stay close to it."""
    knots, latent, spread = warp.values, warp.latent, _PAST_A_PILE * values.std()
    slopes = np.maximum((np.diff(latent) / np.diff(knots))[[0, -1]], 1 / spread)
    if np.isfinite(warp.low):
        knots, latent = np.r_[knots[0] - spread, knots], np.r_[-slopes[0] * spread, latent]
    if np.isfinite(warp.high):
        knots, latent = np.r_[knots, knots[-1] + spread], np.r_[latent, 1 + slopes[1] * spread]
    return Warp.through(-np.inf, np.inf, knots, latent)


def _roughens(warp: Warp, values: np.ndarray, sample: Sample, pools: Pools) -> bool:
    """Whether cells get harder to predict from those nearby, as smooth winds do."""
    near, operator = pools.nearest(1), solver(sample.of_mean)

    def log_roughness(fields: np.ndarray) -> float:
        detail = (fields - sample.of_mean @ (operator @ fields)).T
        for _ in range(2):
            detail = detail - near(detail)
        return np.log(near(abs(detail).mean(axis=1)) + 1e-12 * np.ptp(fields)).mean()

    change = log_roughness(warp.to_latent(values)) - log_roughness(values)
    return values.shape[1] > 1 and bool(change > warp.log_slope(values).mean())


def drifts(values: Table, steps: Steps, design: Design) -> bool:
    """Whether a forcing moves the values far, as it does temperature.

    More of it takes them to levels at which a curve that was fitted here would bend the warming.
    """
    if not (predictors := len(design.center)):
        return False
    some, regressors = values.some_cells(_DRIFT_CELLS), design.linear(steps)
    forced, unforced = (
        np.sum((some - x @ (solver(x) @ some)) ** 2, axis=0)
        for x in (regressors, regressors[:, :-predictors])
    )
    return bool(np.mean((unforced - forced) / (unforced + 1e-300)) > _DRIFT)


def _sample(values: Table, steps: Steps, design: Design, pools: Pools) -> Sample:
    of_mean, of_spread = design.linear(steps), design.of_spread(steps)
    least = min(len(values), max(_FIELDS, _FIELDS_A_TERM * of_mean.shape[1]))
    cells = pools.order[: -(-_VALUES // least)]
    fields = np.sort(np.random.default_rng(0).permutation(len(values))[: _VALUES // len(cells)])
    some = values[fields].take(cells, axis=1)
    if some.min() == some.max():  # so nearly all on a bound that the sample has missed the rest
        low, high = values.each(lambda x: np.column_stack([x.values.min(1), x.values.max(1)])).T
        fields = np.union1d(fields, [low.argmin(), high.argmax()])
        cells = np.union1d(cells, [values.survey.low.argmin(), values.survey.high.argmax()])
        some = values[fields].take(cells, axis=1)
    if len(fields) < of_mean.shape[1] + 2:
        of_mean, of_spread = of_mean[:, :1], of_spread[:, :1]
    few = Pools(pools.points[cells], np.arange(len(cells)))
    return Sample(fields, some, of_mean[fields], of_spread[fields], few)
