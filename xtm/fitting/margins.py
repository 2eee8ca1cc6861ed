"""Fit the warp and the cells' shapes. A value on a bound is a censored latent value."""

from dataclasses import replace

import numpy as np

from xtm.fitting.forced import Plan
from xtm.labels.hints import shares_piled
from xtm.layers.bounds import Bounds
from xtm.layers.training import Training
from xtm.margins.censored import censoring, fit_tobit
from xtm.margins.climatology import Climatology, fit_climatology
from xtm.margins.design import Design
from xtm.margins.skewness import fit_shape
from xtm.margins.warp import Warp
from xtm.margins.warping import choose_warp
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_TOBIT_ROUNDS, _ROUNDS, _SWEEPS = 40, 6, 40
_UPDATES = 2e6  # a round; many censored values get fewer sweeps


def with_warp(
    training: Training, bounds: tuple[float, float] | None, plan: Plan, options: Options
) -> Training:
    """Without `bounds`, values that pile up at an end shape the warp, but are not drawn again."""
    values, design = training.values, plan.design or Design()
    if bounds is None and len(values) == 1:
        return training
    ends = values.min(), values.max()
    low, high = bounds or np.where(shares_piled(values), ends, [-np.inf, np.inf])
    limits = Bounds(low, high, np.ptp(ends))
    warp = choose_warp(values, training.steps, design, training.pools, limits, bounds is not None)
    if warp is None or bounds is None:
        return training.then(warp)
    return training.then(warp, _latent(training, warp, plan, options))


def _latent(training: Training, warp: Warp, plan: Plan, options: Options) -> np.ndarray:
    """The latent fields, with their censored values drawn.

    This is stochastic EM: a Gaussian model is fitted, the censored values are drawn again under
    it, and so on. The random numbers are always the same.
    """
    steps, pools = training.steps, training.pools
    regressors = (plan.design or Design()).required(steps)
    limits, sides = censoring(training.values, warp)
    censored = np.count_nonzero(sides)
    latent = fit_tobit(limits, sides, regressors, pools, _TOBIT_ROUNDS).filled
    generator = np.random.default_rng(0)
    for _ in range(0 if not censored else _ROUNDS if censored > 0.05 * sides.size else 2):
        moments = fit_climatology(latent, steps, plan.design, pools).at(steps)
        anomalies = moments.forward(latent, steps)[0]
        memory = lag_one(anomalies, steps.history, pools), steps.history
        drawn = impute(
            anomalies,
            moments.forward(limits, steps)[0],
            sides,
            fit_whitening(
                pools.points, training.ordering, innovations(anomalies, *memory), options
            ),
            generator,
            int(np.clip(_UPDATES / censored, 5, _SWEEPS)),
            memory,
        )
        latent = moments.inverse(drawn, steps)
    return latent


def with_shape(anomalies: Training, climatology: Climatology, centered: bool) -> Training:
    traits = np.column_stack([climatology.mean[0], climatology.log_sd[0]])
    shaped = anomalies.then(fit_shape(anomalies.values, traits, anomalies.pools, not centered))
    if shaped is anomalies or not centered:
        return shaped
    return replace(shaped, values=shaped.values - shaped.values.mean(axis=0))
