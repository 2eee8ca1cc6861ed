"""The layers between the warp and the map, for a model of runs."""

from dataclasses import replace

import numpy as np

from xtm.dynamics.estimate import Coarse, fit_dynamics
from xtm.dynamics.patterns import Tiles
from xtm.dynamics.start_fit import fit_start
from xtm.fitting.forced import Plan
from xtm.fitting.margins import with_shape
from xtm.layers.covariates import Covariates
from xtm.layers.training import Training, passed
from xtm.margins.climatology import Climatology
from xtm.margins.varying_fit import fit_skew, fit_spread
from xtm.modes.scales_fit import fit_varying_scales
from xtm.modes.varying_fit import fit_varying_modes


def anomalies_of_runs(
    training: Training, climatology: Climatology, plan: Plan, adaptive: bool
) -> Training:
    given, covariates = climatology.source == "given", plan.covariates
    # Each run is seen as a new one would be, with its slow variations in full.
    training = training.then(climatology, climatology.standardize(training.values, plan.as_new))
    training = replace(training, spent=round(np.sum(climatology.hat_root(plan.steps) ** 2)))
    if covariates is not None:
        training = training.then(fit_spread(training, covariates))
    if adaptive and not given:
        training = training.then(fit_skew(training, covariates) if covariates else None)
        training = with_shape(training, climatology, False)
    return training


def through_time(
    training: Training, climatology: Climatology, plan: Plan, areas: np.ndarray, adaptive: bool
) -> tuple[Training, np.ndarray]:
    """With the weights (modes, cells) that give the evolving modes' innovations."""
    covariates, fitted = plan.covariates, climatology.hat_root(plan.steps)
    tiles = Tiles.of(training.pools, areas, np.exp(climatology.log_sd[0]))
    coarse = Coarse.of(training, tiles)
    weights, rank = tiles.on_cells(coarse.weights), 0
    if dynamics := fit_dynamics(training, coarse, fitted):
        training = training.then(dynamics).then(fit_start(dynamics, training, weights))
        weights, rank = weights.scaled(dynamics.sd[-1]), len(dynamics.modes)
    if adaptive and covariates is not None:
        if steady := dynamics is not None:
            training = _evened(training, replace(covariates, harmonics=(0, 0)))
        training = training.then(fit_varying_modes(training, covariates, weights))
        training = _evened(training, covariates) if steady else training
        training = training.then(fit_varying_scales(training, covariates))
    return training, weights[:rank].transposed(np.eye(rank))


def _evened(innovations: Training, covariates: Covariates) -> Training:
    """With one size at all steps, and no layer to restore it.

    Their size changes where the memory does, as early in a forecast. The model's memory does not,
    so it would turn that into a change of spread, which the margins have accounted for already.
    """
    if (spread := fit_spread(innovations, covariates)) is None:
        return innovations
    return replace(innovations, values=passed(spread, innovations.values, innovations.steps))
