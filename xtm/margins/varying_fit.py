"""Estimate how spread and skewness change with the season and the forcing."""

import numpy as np

from xtm.estimation.shrinkage import scales
from xtm.layers.covariates import Covariates, Search
from xtm.layers.training import Training
from xtm.margins.varying import MOST_SKEW, VaryingSkew, VaryingSpread, skewed, unskewed
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece

_GRID = np.linspace(-6, 6, 241)


def fit_spread(anomalies: Training, covariates: Covariates) -> VaryingSpread | None:
    search = Search(covariates.at(anomalies.steps), scales(anomalies.pools))
    effects = search.on_log_sd(anomalies.values)
    return None if effects is None else VaryingSpread(covariates, rounded(effects))


def fit_skew(anomalies: Training, covariates: Covariates) -> VaryingSkew | None:
    def tilt(u: np.ndarray) -> np.ndarray:
        """Bounded, and blind to small changes in a normal's mean and spread."""
        return u * (0.5 - np.exp(-(u**2) * 0.2937))

    response = np.average(tilt(skewed(_GRID, 0.1)), weights=np.exp(-(_GRID**2) / 2)) / 0.1

    def score(piece: Piece, skew: np.ndarray | float) -> np.ndarray:
        values = piece.values
        if isinstance(skew, np.ndarray):
            values = unskewed(values, skew.clip(-MOST_SKEW, MOST_SKEW))
        return tilt(values) / response

    search = Search(covariates.at(anomalies.steps), scales(anomalies.pools))
    effects = search.effects(anomalies.values, score)
    return None if effects is None else VaryingSkew(covariates, rounded(effects))
