"""Draw the latent values that the training fields hide, in a gap or beyond a bound."""

import numpy as np

from xtm.fitting.forced import Plan
from xtm.geometry.pooling import Pools
from xtm.layers.training import Training
from xtm.margins.censored import censoring, fit_tobit
from xtm.margins.climatology import Climatology, fit_climatology
from xtm.margins.design import Design, solver
from xtm.margins.warp import Warp
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_TOBIT_ROUNDS, _ROUNDS, _SWEEPS = 40, 6, 40
_UPDATES = 2e6  # a round; many hidden values get fewer sweeps
_GUESSES, _WIDER = 8, 0.02  # rounds; the weight of the next wider pool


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
        latent = _interpolated(latent, gaps, regressors, pools)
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


def _interpolated(
    latent: np.ndarray, gaps: np.ndarray, regressors: np.ndarray, pools: Pools
) -> np.ndarray:
    """With each gap at its cell's mean, plus the departures of the nearest cells that are seen."""
    seen, operator = 1.0 * ~gaps.T, solver(regressors)
    shares = [(pool, pool(seen) + _WIDER) for pool in [*pools][::-1]]
    for _ in range(_GUESSES):
        mean = regressors @ (operator @ latent)
        departures, guess = (latent - mean).T * seen, np.zeros(seen.shape)
        for pool, share in shares:
            guess = (pool(departures) + _WIDER * guess) / share
        latent = np.where(gaps, mean + guess.T, latent)
    return latent
