"""Estimate each cell's mean through time: its cycles, and its response to the forcing.

The cycles are fitted by least squares. The terms of the response are made orthogonal to the cycles
and to the terms before them, and each one's map of coefficients is shrunk by empirical Bayes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from xtm.estimation.jackknife import Jackknife, blocks_of
from xtm.estimation.shrinkage import Estimate, shrink
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.margins.design import Design, solver
from xtm.margins.residuals import Residuals
from xtm.system.products import product
from xtm.tables.table import Table

_LAG_ERROR = 0.5  # of the slope: the standard error at which a lag keeps half its weight
_LEAST_DOF = 3  # of the residuals
_MOST_MEMORY = 0.95


class Regression(NamedTuple):
    """The regressors of a design at some steps, made orthonormal.

    Attributes
    ----------
    waves : (fields, any)
        They span the cycles.
    basis : (fields, 1 + terms)
        The constant; then what each term of the response adds to the cycles and to those before it.
    terms, weights : (terms,) and (all terms, terms)
        Which of `Design.response` those are, and their coefficients on all of them.
    """

    design: Design
    waves: np.ndarray
    basis: np.ndarray
    terms: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, design: Design, steps: Steps) -> "Regression":
        cycles, response = design.cycles(steps), design.response(steps)
        waves = _span(cycles - cycles.mean(axis=0))
        added = response - cycles @ (solver(cycles) @ response)
        room = max(len(steps) - 1 - waves.shape[1] - _LEAST_DOF, len(design.center))
        terms, weights = (x[..., :room] for x in orthonormalized(added))
        basis = np.hstack([np.full((len(steps), 1), len(steps) ** -0.5), added @ weights])
        return cls(design, waves, basis, terms, weights)

    def hat_root(self, gains: Sequence[float]) -> np.ndarray:
        """(fields, any): B, such that a fit with these `gains` is about B Bᵀ times the values.

        The sum of its squares is the degrees of freedom that the fit takes from a cell.
        """
        return np.hstack([self.basis * np.sqrt([1, *np.take(gains, self.terms)]), self.waves])


def fit_mean(
    values: Table, steps: Steps, regression: Regression, pools: Pools, unforced: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (terms, cells) of `Design.of_mean`, and the gains of `Design.response`.

    `unforced` (cells,) weights a mean over the map that is known to have no trend.
    """
    design, *_, terms, weights = regression
    to_cycles, response = solver(design.cycles(steps)), design.response(steps)
    found = _least_squares(values, steps, regression)
    (of_cycles, of_basis), gains = np.split(found, [len(to_cycles)]), np.zeros(len(weights))
    if len(terms):
        jackknife, sd = _jackknife(_residuals(values, steps, regression, found), steps, regression)
        of_basis, gains[terms] = _shrunk(of_basis, jackknife, sd, pools, regression)
        if unforced is not None:
            # A change in the seasons has no part in the trend of that mean, and is left free.
            means = np.einsum("jc,c", of_basis, unforced) * (terms <= design.bends)
            of_basis -= np.outer(means, sd / np.sum(sd * unforced))
    of_response = product(weights, of_basis)
    of_cycles = product(-to_cycles @ response, of_response, plus=of_cycles)
    return np.vstack([of_cycles, of_response]), gains


def slopes_of(
    values: Table, steps: Steps, regression: Regression, count: int
) -> tuple[list[Estimate], np.ndarray]:
    """The unshrunk slopes on each predictor's part of the basis; and `count` scaled residuals."""
    found = _least_squares(values, steps, regression)
    residuals = _residuals(values, steps, regression, found)
    jackknife, sd = _jackknife(residuals, steps, regression)
    of_basis = found[len(found) - len(regression.terms) :]
    estimates = [
        jackknife.estimate(k + 1, of_basis[k], of_basis[k + 1 :])
        for k in np.flatnonzero(regression.terms < len(regression.design.center)).tolist()
    ]
    return estimates, residuals[residuals.some_rows(count)] / sd


def _least_squares(values: Table, steps: Steps, regression: Regression) -> np.ndarray:
    """The coefficients (terms, cells) of the cycles, and then of the basis."""
    level = values[[0]][0]
    operator = np.vstack([solver(regression.design.cycles(steps)), regression.basis[:, 1:].T])
    found = values.total(lambda piece: product(operator[:, piece.rows], piece.values - level))
    found[0] += level
    return found


def _residuals(values: Table, steps: Steps, regression: Regression, found: np.ndarray) -> Table:
    regressors = np.hstack([regression.design.cycles(steps), regression.basis[:, 1:]])
    return values.mapped(lambda x: product(-regressors[x.rows], found, plus=x.values))


def _jackknife(
    residuals: Table, steps: Steps, regression: Regression
) -> tuple[Jackknife, np.ndarray]:
    """And each cell's sd."""
    design, waves, basis, *_ = regression
    left, terms = Residuals.of(residuals, steps), basis.shape[1] + waves.shape[1]
    found = left.correlation.mean()
    # Fitting smooth terms takes so much from a lag-one correlation, on average.
    correlation = np.clip(found + (terms * (1 + found) + 2 * found) / len(steps), 0, _MOST_MEMORY)
    block = blocks_of(steps.history, np.sum(basis[:, 1 : 1 + len(design.center)] ** 2, axis=1))
    jackknife = Jackknife.of(residuals, basis, waves, block, correlation * (steps.history > 0))
    return jackknife, np.sqrt(left.square)


def _shrunk(
    least_squares: np.ndarray,
    jackknife: Jackknife,
    sd: np.ndarray,
    pools: Pools,
    regression: Regression,
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior means (terms, cells), and the gains.

    The last term goes first, as what is taken from it belongs to the noise of those before.
    """
    means, gains = least_squares.copy(), np.empty(len(least_squares))
    for k in reversed(range(len(means))):
        estimate = jackknife.estimate(k + 1, least_squares[k], (least_squares - means)[k + 1 :])
        posterior, weight = (
            shrink(estimate, pools, sd),
            _weight(k, estimate, least_squares, regression),
        )
        means[k], gains[k] = weight * posterior.mean, weight * posterior.gain
    return means, gains


def _weight(k: int, estimate: Estimate, least_squares: np.ndarray, regression: Regression) -> float:
    """The prior weight of term k: 1, unless it is a lag that the scenarios do not determine.

    A true lag is smaller than the slope. Under a forcing that only rises, it is so nearly a
    function of the forcing that any misfit makes a larger one, and significance is no guard.
    """
    design, *_, terms, weights = regression
    predictors = len(design.center)
    if (lag := terms[k] - (len(weights) - design.lags * predictors)) < 0:
        return 1.0
    slope = np.einsum("j,jc", weights[lag % predictors, :predictors], least_squares[:predictors])
    error = np.sqrt(estimate.variance.mean()) * weights[terms[k], k]
    ratio = error / (_LAG_ERROR * np.sqrt(np.mean(slope**2)) + 1e-150)
    return float(special.expit(-8 * np.log(ratio + 1e-150)))


def _span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis, without what is only round-off."""
    vectors, sizes, _ = linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-6 * np.sqrt(len(columns))]


def orthonormalized(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that add to the ones before, and the weights (columns, those) of Gram and Schmidt."""
    kept, weights = list[int](), np.empty((columns.shape[1], 0))
    for k, new in enumerate(np.eye(columns.shape[1])):
        for _ in range(2):  # once leaves round-off in columns that are nearly dependent
            new = new - weights @ ((columns @ weights).T @ (columns @ new))
        if (size := np.linalg.norm(columns @ new)) > 1e-5 * np.sqrt(len(columns)):
            kept, weights = [*kept, k], np.column_stack([weights, new / size])
    return np.array(kept, int), weights
