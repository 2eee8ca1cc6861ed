"""Draw the latent values that the training fields hide, in a gap or beyond a bound."""

import numpy as np

from xtm.fitting.forced import Plan
from xtm.layers.training import Training
from xtm.margins.censored import censoring, fit_tobit
from xtm.margins.climatology import Climatology, fit_climatology
from xtm.margins.design import Design
from xtm.margins.first_guess import first_guess
from xtm.margins.warp import Warp
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_TOBIT_ROUNDS, _ROUNDS, _SWEEPS = 40, 6, 40
_UPDATES = 2e6  # a round; many hidden values get fewer sweeps


def drawn_latent(
    training: Training,
    warp: Warp,
    plan: Plan,
    options: Options,
    gaps: np.ndarray | None = None,
    known: Climatology | None = None,
) -> np.ndarray:
    """The latent fields, with their censored values and their `gaps` drawn.

    This is stochastic EM: a Gaussian model is fitted, the hidden values are drawn again under
    it, and so on. The random numbers are always the same.
    """
    steps, pools = training.steps, training.pools
    regressors = (plan.design or Design()).required(steps)
    limits, sides = censoring(training.values, warp)
    latent = fit_tobit(limits, sides, regressors, pools, _TOBIT_ROUNDS).filled
    if gaps is not None:  # a gap is a value that is only known to lie above −∞
        limits, sides = np.where(gaps, -np.inf, limits), np.where(gaps, 1, sides)
        latent = first_guess(latent, gaps, (plan.design or Design()).of_mean(steps), pools)
    hidden, generator = np.count_nonzero(sides), np.random.default_rng(0)
    for _ in range(0 if not hidden else _ROUNDS if hidden > 0.05 * sides.size else 2):
        moments = (known or fit_climatology(latent, steps, plan.design, pools)).at(steps)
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
            int(np.clip(_UPDATES / hidden, 5, _SWEEPS)),
            memory,
        )
        latent = moments.inverse(drawn, steps)
    return latent
