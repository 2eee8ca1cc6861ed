"""Estimate the quadratic spline that turns a standard normal into each column's values.

The estimating equations are a normal's scores for four orthogonal changes: of location, scale,
skewness and tail weight.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xtm.estimation.shrinkage import shrink_together
from xtm.geometry.pooling import Average
from xtm.layers.covariates import Jackknife, orthonormal
from xtm.layers.quadratic import CHANGES, MEAN_SCORES, PARAMETERS, scores, unbent
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_BLOCKS, _ROUNDS, _LINEAR, _NEGLIGIBLE = 12, 3, 0.1, 0.02  # the last two are RMS effects
_SPIKES = (1e-3, 0.2, 0.5)  # prior probabilities of no effect: constant, of cycles, of the forcing


def fit_quadratic(
    values: Table,
    terms: np.ndarray,
    waves: int,
    parts: Sequence[Average],
    weight: float,
    keeps_mean: bool = False,
) -> np.ndarray | None:
    """Its effects, or None if they are negligible.

    The first `waves` of the `terms` are the constant and the cycles, and the rest follow a forcing.
    Only the cycles act on location and scale, which have estimators of their own. Each change is
    shrunk in these `parts`, but with `keeps_mean` the waves' mean over the columns is not. Their
    effects are then multiplied by the `weight`.
    """
    basis, to_terms = orthonormal(terms)
    cycles = np.count_nonzero(~to_terms[waves:].any(axis=0))
    kinds = slice(1), slice(1, 1 + cycles), slice(1 + cycles, None)
    to_terms = np.column_stack([np.eye(len(to_terms), 1), to_terms])
    jackknife = Jackknife.of(np.column_stack([terms[:, 0], basis]), _BLOCKS, np.float32)
    shape = to_terms.shape[1], PARAMETERS, values.shape[1]
    found, effects = np.zeros(shape), None
    for _ in range(_ROUNDS):
        step, errors = jackknife.regression(values, partial(_residual_scores, terms, effects))
        before, estimates = found.copy(), found + step.reshape(shape)
        errors = errors.reshape(-1, *shape)
        for rows, spike in zip(kinds, _SPIKES, strict=True):
            for change in range(0 if rows is kinds[1] else 2, PARAMETERS):
                own, noise = estimates[rows, change], errors[:, rows, change]
                is_kept = keeps_mean and rows is not kinds[2]
                mean, shared = (is_kept * x.mean(axis=-1, keepdims=True) for x in (own, noise))
                found[rows, change] = mean + shrink_together(
                    own - mean, noise - shared, parts, spike
                )
        found[: 1 + cycles] *= weight
        if _size(found) < _NEGLIGIBLE:
            return None
        effects = rounded(np.einsum("tb,kp,bkc->tpc", to_terms, CHANGES, found, optimize=True))
        if _size(found - before) < _LINEAR:
            break
    return effects


def _residual_scores(terms: np.ndarray, effects: np.ndarray | None, piece: Piece) -> np.ndarray:
    x = piece.values if effects is None else unbent(piece.values, terms[piece.rows], effects)[0]
    found = CHANGES.astype(np.float32) @ scores(x.astype(np.float32))
    found -= MEAN_SCORES[:, None]
    return found.reshape(len(x), -1)


def _size(effects: np.ndarray) -> float:
    return float(np.sqrt(np.sum(effects**2) / effects.shape[-1]))
