"""The priors' skewness and tails, as prior means of the data's."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xtm.estimation.borrowing import blended, by_regression, weights_by
from xtm.estimation.shrinkage import Estimate, scales
from xtm.fitting.priors.loans import Loan
from xtm.fitting.priors.pooling import mixture
from xtm.fitting.state import Fit
from xtm.layers.contract import forward
from xtm.layers.quadratic_fit import fit_quadratic
from xtm.margins.shape import Shape
from xtm.margins.shape_fit import FEWEST_FIELDS, l_moments
from xtm.margins.varying import VaryingShape
from xtm.system.rounding import rounded
from xtm.tables.table import Table

SHAPES = "shapes and tails"
_FIELDS = 400


def prior_shape(anomalies: Table, loans: Sequence[Loan]) -> tuple[np.ndarray, np.ndarray | float]:
    """The priors' weights, and the prior mean (2, cells) of the L-moments."""
    if not loans or len(anomalies) < FEWEST_FIELDS:
        return np.zeros(len(loans)), 0.0
    of_prior = np.array([_l_moments(loan) for loan in loans])
    values, errors, (dof, _) = zip(*l_moments(anomalies), strict=True)
    estimate = Estimate(np.concatenate(values), np.vstack(errors), dof)
    weights = weights_by(partial(by_regression, estimate), of_prior.reshape(len(loans), -1))
    return weights, weights.sum() * np.nan_to_num(blended(weights, of_prior))


def borrowed_tails(fit: Fit) -> VaryingShape | None:
    """Of runs: what the priors' tails have beyond the cells' shapes, with their seasons."""
    loans = [loan for loan in fit.loans if loan.lender.in_step and loan.lender.in_season]
    if not (weights := fit.weights(SHAPES, (loan.lender for loan in loans))).any():
        return None
    values, steps = mixture(loans, weights, [loan.values for loan in loans], 10 * _FIELDS)
    # Normal noise stands in where a prior has no cells.
    values = np.where(np.isnan(values), np.random.default_rng(0).normal(size=values.shape), values)
    values = forward([x for x in fit.layers if isinstance(x, Shape)], values, steps)[0]
    seasons = replace(fit.covariates, low=(), high=(), curves=0)
    how = seasons.at(steps), seasons.waves, scales(fit.training.pools), weights.sum(), 0.0
    effects = fit_quadratic(Table.of(values), *how)
    return None if effects is None else VaryingShape(seasons, rounded(effects))


def _l_moments(loan: Loan) -> np.ndarray:
    values = np.nan_to_num(loan.values[:: max(len(loan.values) // _FIELDS, 1)])
    return np.array([x.value for x in l_moments(Table.of(values))]) + 0 * loan.log_sd
