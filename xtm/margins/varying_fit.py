"""Estimate how spread and shape change with the season and the forcing."""

from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import scales
from xtm.layers.covariates import Covariates, Search
from xtm.layers.quadratic_fit import fit_quadratic
from xtm.layers.training import Training
from xtm.margins.residuals import independent_fields
from xtm.margins.varying import VaryingShape, VaryingSpread
from xtm.system.rounding import rounded


def fit_spread(anomalies: Training, covariates: Covariates) -> VaryingSpread | None:
    search = Search(covariates.at(anomalies.steps), scales(anomalies.pools))
    effects = search.on_log_sd(anomalies.values)
    return None if effects is None else VaryingSpread(covariates, rounded(effects))


def fit_varying_shape(anomalies: Training, covariates: Covariates) -> VaryingShape | None:
    values, steps, parts = anomalies.values, anomalies.steps, scales(anomalies.pools)
    weight = own_weight(independent_fields(values, steps))
    effects = fit_quadratic(values, covariates.at(steps), covariates.waves, parts, weight, True)
    return None if effects is None else VaryingShape(covariates, effects)
