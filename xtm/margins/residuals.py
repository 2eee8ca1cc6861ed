"""The size of departures from a mean: in all, by season, and how far it persists."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xtm.estimation.shrinkage import shrink_detail
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_ROUNDS = (4, 2)  # on a sample, and then on all


class Residuals(NamedTuple):
    """Of each cell.

    Attributes
    ----------
    square
        The mean square, which is never 0.
    correlation
        From one step to the next.
    inflation
        The number of steps over their effective sample size.
    """

    square: np.ndarray
    correlation: np.ndarray
    inflation: np.ndarray

    @classmethod
    def of(cls, residuals: Table, steps: Steps) -> "Residuals":
        def sums(piece: Piece) -> np.ndarray:
            values, own = piece.values, piece.values[piece.own]
            lagged = np.einsum(
                "i,ij,ij->j", steps.history[piece.rows][1:] > 0, values[1:], values[:-1]
            )
            return np.array([np.einsum("ij,ij->j", own, own), lagged])

        squares, lagged = residuals.total(sums, before=1)
        square = _positive(squares / len(steps))
        found = lagged / max(np.count_nonzero(steps.history[1:]), 1) / square
        return cls(square, found, _inflation(found, steps))


def independent_fields(residuals: Table, steps: Steps, moment: int = 1) -> float:
    """The effective sample size of a typical cell's mean, or of a higher `moment`.

    The autocorrelation of a normal's k-th Hermite polynomial is the k-th power of its own.
    """
    correlation = Residuals.of(residuals, steps).correlation
    return len(residuals) / float(np.mean(_inflation(correlation, steps, moment)))


def _inflation(correlation: np.ndarray, steps: Steps, moment: int = 1) -> np.ndarray:
    correlation = np.clip(correlation, 0, 0.95) ** moment
    # A short segment counts as one step at the least, however persistent.
    length = len(steps) / np.count_nonzero(steps.history == 0)
    cut_short = 2 * correlation * (1 - correlation**length) / (length * (1 - correlation) ** 2)
    return (1 + correlation) / (1 - correlation) - cut_short


def _positive(square: np.ndarray) -> np.ndarray:
    return square + 1e-20 * square.mean() + np.finfo(float).tiny


def seasonal_spread(
    residuals: Table, regressors: np.ndarray, dependence: float, pools: Pools
) -> np.ndarray:
    """Coefficients (terms, cells) of log sd, up to a constant, by Fisher scoring."""
    coefficients = np.zeros((regressors.shape[1], residuals.shape[1]))
    if len(coefficients) == 1:
        return coefficients
    size, some = np.sqrt(_positive(residuals.mean_square())), residuals.some_rows()
    rounds = [(residuals.taken(some), regressors[some])] * _ROUNDS[0]
    for table, terms in rounds + [(residuals, regressors)] * _ROUNDS[1]:
        # A light ridge keeps part of a year, in which the harmonics look alike, from running wild.
        ridge = np.diag([0.0] + [4 * dependence + 1e-3 * len(terms)] * (len(coefficients) - 1))
        score = table.total(partial(_score, terms, coefficients, size))
        step = np.linalg.inv(terms.T @ terms + ridge) @ (score - ridge @ coefficients)
        coefficients = coefficients + step / np.maximum(abs(step).sum(axis=0), 1)
    coefficients[0] = 0
    return np.array(
        [shrink_detail(each, dependence / len(regressors), pools) for each in coefficients]
    )


def _score(
    terms: np.ndarray, coefficients: np.ndarray, size: np.ndarray, piece: Piece
) -> np.ndarray:
    ratio = (abs(piece.values) / size + 0.01) * np.exp(product(-terms[piece.rows], coefficients))
    return product(terms[piece.rows].T, ratio - 1)
