"""Fit the margins of bounded data, in which a value on a bound is a censored latent value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xtm.dynamics.autoregression import fit_autoregression
from xtm.fitting.forced import Plan
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.censored import censoring, choose_warp, fit_tobit
from xtm.margins.climatology import fit_climatology
from xtm.margins.design import Design
from xtm.margins.warp import Warp
from xtm.observations.imputation import impute
from xtm.transport.map import TransportMap
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_ROUNDS, _SWEEPS = 6, 40
_UPDATES = 2e6  # a round; many censored values get fewer sweeps
_MATCHED_VALUES = 600_000


def fit_warp(
    training: Training, bounds: tuple[float, float], plan: Plan, options: Options
) -> tuple[Warp, np.ndarray]:
    """The warp, and the latent fields with their censored values drawn.

    This is stochastic EM: a Gaussian model is fitted, the censored values are drawn again under
    it, and so on. The random numbers are always the same.
    """
    steps, pools = training.steps, training.pools
    regressors = (plan.design or Design()).required(steps)
    warp = choose_warp(training.values, bounds, regressors, pools)
    limits, sides = censoring(training.values, warp)
    censored = np.count_nonzero(sides)
    latent = fit_tobit(
        limits, sides, regressors, pools, rounds=5 + round(40 * censored / sides.size)
    ).filled
    generator = np.random.default_rng(0)
    for _ in range(0 if not censored else _ROUNDS if censored > 0.05 * sides.size else 2):
        moments = fit_climatology(latent, steps, plan.design, pools).at(steps)
        anomalies = replace(training, values=moments.forward(latent, steps)[0])
        memory = fit_autoregression(anomalies, plan.slow_terms)
        innovations = anomalies.then(memory).values
        drawn = impute(
            anomalies.values,
            moments.forward(limits, steps)[0],
            sides,
            fit_whitening(pools.points, training.ordering, innovations, options),
            generator,
            int(np.clip(_UPDATES / censored, 5, _SWEEPS)),
            None if memory is None else (memory, steps.history),
        )
        latent = moments.inverse(drawn, steps)
    return warp, latent


def match_quantiles(
    layers: Sequence[Layer], transport_map: TransportMap, values: np.ndarray, plan: Plan
) -> Warp:
    """The first of `layers`, adjusted so that samples are distributed like the training values.

    A power leaves some skew, and small errors in the latent tails become large ones in rain.
    """
    warp, *rest = layers
    assert isinstance(warp, Warp), "the warp must be the first layer"
    fields = int(np.clip(_MATCHED_VALUES / values.shape[1], 4, 2000))
    steps = Steps.independent(fields)
    if plan.timeline is not None:
        steps = plan.steps.repeated(-(-fields // len(plan.steps)))
    innovations = transport_map.sample(np.random.default_rng(0), len(steps))
    return warp.matched(inverse(rest, innovations, steps), values)
