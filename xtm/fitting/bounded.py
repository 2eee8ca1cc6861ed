"""Fit the margins of bounded data, in which a value on a bound is a censored latent value."""

from dataclasses import replace

import numpy as np

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.margins.censored import censoring, choose_warp, fit_tobit
from xtm.margins.imputation import impute
from xtm.margins.margins import Margins, fit_margins
from xtm.margins.steps import Design, Steps
from xtm.transport.learn import Options, learn_base
from xtm.transport.map import TransportMap

_ROUNDS, _SWEEPS = 6, 40
_UPDATES = 2e6  # a round; many censored values get fewer sweeps
_MATCHED_VALUES = 600_000


def fit_bounded(
    values: np.ndarray,
    bounds: tuple[float, float],
    steps: Steps,
    design: Design | None,
    ordering: Ordering,
    pools: Pools,
    options: Options,
) -> tuple[Margins, np.ndarray]:
    """The margins, and the latent fields with their censored values drawn.

    This is stochastic EM: margins and a Gaussian base are fitted, the censored values are drawn
    again under them, and so on. The random numbers are always the same.
    """
    regressors = (design or Design()).required(steps)
    warp = choose_warp(values, bounds, regressors, pools)
    limits, sides = censoring(values, warp)
    censored = np.count_nonzero(sides)
    latent = fit_tobit(
        limits, sides, regressors, pools, rounds=5 + round(40 * censored / sides.size)
    ).filled
    margins = fit_margins(latent, steps, design, pools)
    generator = np.random.default_rng(0)
    for _ in range(0 if not censored else _ROUNDS if censored > 0.05 * sides.size else 2):
        whitening = learn_base(
            pools.points, ordering, margins.training_innovations(latent, steps), options
        )
        mean, sd = margins.climate.at(steps, training=True)
        sweeps = int(np.clip(_UPDATES / censored, 5, _SWEEPS))
        drawn = impute(
            (latent - mean) / sd,
            (limits - mean) / sd,
            sides,
            whitening,
            margins.persistence,
            steps.history,
            generator,
            sweeps,
        )
        latent = mean + sd * drawn
        margins = fit_margins(latent, steps, design, pools)
    return replace(margins, warp=warp), latent


def match_quantiles(
    margins: Margins, fitted: TransportMap, values: np.ndarray, steps: Steps
) -> Margins:
    """Adjust the warp so that samples, over all cells, are distributed like the training values.

    A power leaves some skew, and small errors in the latent tails become large ones in rain.
    """
    assert margins.warp is not None
    fields = int(np.clip(_MATCHED_VALUES / values.shape[1], 4, 2000))
    if steps.history.any() or len(margins.climate.mean) > 1:
        steps = steps.repeated(-(-fields // len(steps)))
    else:
        steps = Steps.independent(fields)
    innovations = fitted.sample(np.random.default_rng(0), len(steps))
    latent = replace(margins, warp=None).from_innovations(innovations, steps)
    return replace(margins, warp=margins.warp.matched(latent, values))
