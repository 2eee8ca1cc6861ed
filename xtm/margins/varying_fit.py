"""Estimate how spread and shape change with the season and the forcing."""

import numpy as np

from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import evidence_weight, scales
from xtm.layers.covariates import Covariates, Search
from xtm.layers.quadratic_fit import fit_quadratic
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology
from xtm.margins.residuals import independent_fields
from xtm.margins.varying import VaryingShape, VaryingSpread
from xtm.system.rounding import rounded


def fit_spread(anomalies: Training, covariates: Covariates) -> VaryingSpread | None:
    search = Search(covariates.at(anomalies.steps), scales(anomalies.pools))
    effects = search.on_log_sd(anomalies.values)
    return None if effects is None else VaryingSpread(covariates, rounded(effects))


def fit_varying_shape(
    anomalies: Training, covariates: Covariates, climatology: Climatology
) -> VaryingShape | None:
    """Where the mean plainly has cycles, so has the shape, and the map's are taken as they are."""
    values, steps = anomalies.values, anomalies.steps
    fields, cycles = independent_fields(values, steps), climatology.design.cycles(steps)[:, 1:]
    unshrunk, count = 0.0, cycles.shape[1]
    if count:
        relative = climatology.mean[1 : 1 + count] * np.exp(-climatology.log_sd[0])
        explained = np.mean(np.sum(relative * (np.cov(cycles.T) @ relative), axis=0))
        unshrunk = evidence_weight(
            np.array([explained * fields / count]), np.array([count]), fields
        )
    terms, parts = covariates.at(steps), scales(anomalies.pools)
    effects = fit_quadratic(values, terms, covariates.waves, parts, own_weight(fields), unshrunk)
    return None if effects is None else VaryingShape(covariates, effects)
