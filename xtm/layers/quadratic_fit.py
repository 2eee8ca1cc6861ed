"""Estimate the quadratic spline that turns a standard normal into each column's values.

The estimating equations are a normal's scores for four orthogonal changes: of location, scale,
skewness and tail weight.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from xtm.estimation.shrinkage import evidence_weight, shrink_groups
from xtm.geometry.pooling import Average
from xtm.layers.covariates import Jackknife, orthonormal
from xtm.layers.quadratic import CHANGES, MEAN_SCORES, PARAMETERS, inverse_spline, scores
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_BLOCKS, _ROUNDS, _LINEAR, _NEGLIGIBLE = 12, 3, 0.1, 0.02  # the last two are RMS effects
_SKEWNESS, _TAILS = 2, 3


def fit_quadratic(
    values: Table,
    terms: np.ndarray,
    waves: int,
    parts: Sequence[Average],
    weight: float,
    unshrunk: float | None = None,
) -> np.ndarray | None:
    """Its effects, or None if they are negligible.

    The first `waves` of the `terms` are the constant and the cycles, and the rest follow a forcing.
    Only the cycles act on location and scale, which have estimators of their own. Each change is
    shrunk in these `parts`. The constant and the cycles are then multiplied by the `weight`. Of
    their means over the columns the share `unshrunk`, if given, is kept as it is, or more if they
    are clear. A constant skewness, which has an estimator too, is kept by that share alone.
    """
    if len(values) < 2:
        return None
    basis, to_terms = orthonormal(terms)
    cycles = int(np.sum(~to_terms[waves:].any(axis=0)))
    # Each group is some rows of the basis, and a change. A slope is apart from the weaker bends.
    constant, of_cycles = range(1), range(1, 1 + cycles)
    of_forcing = range(1 + cycles, 1 + len(basis.T))
    groups = [(of_cycles, change) for change in range(_SKEWNESS)]
    groups += product((constant, of_cycles, of_forcing[:1], of_forcing[1:]), (_SKEWNESS, _TAILS))
    groups = [(rows, change) for rows, change in groups if rows]
    to_terms = np.column_stack([np.eye(len(to_terms), 1), to_terms])
    jackknife = Jackknife.of(np.column_stack([terms[:, 0], basis]), _BLOCKS, np.float32, 1 + cycles)
    shape = to_terms.shape[1], PARAMETERS, values.shape[1]
    found, effects, kept = np.zeros(shape), None, 0.0
    for turn in range(_ROUNDS):
        step, errors = jackknife.regression(values, partial(_residual_scores, terms, effects))
        before, estimates = found.copy(), found + step.reshape(shape)
        errors = errors.reshape(-1, *shape)
        if unshrunk is not None and not turn:
            kept = max(unshrunk, _evidence_weight(estimates[: 1 + cycles], errors[:, : 1 + cycles]))
        means = kept * estimates.mean(axis=-1, keepdims=True)
        means[of_forcing] = 0
        errors[:, : 1 + cycles] -= kept * errors[:, : 1 + cycles].mean(axis=-1, keepdims=True)
        each = [((estimates - means)[own], errors[:, *own]) for own in groups]
        for own, rest in zip(groups, shrink_groups(each, parts), strict=True):
            found[own] = means[own] + rest
        found[0, _SKEWNESS] *= kept
        found[: 1 + cycles] *= weight
        if _size(found) < _NEGLIGIBLE:
            return None
        effects = rounded(np.einsum("tb,kp,bkc->tpc", to_terms, CHANGES, found, optimize=True))
        if _size(found - before) < _LINEAR:
            break
    return effects


def _evidence_weight(estimates: np.ndarray, errors: np.ndarray) -> float:
    """Of the means over the columns. Each change is a group."""
    ratios = estimates.mean(axis=-1) ** 2 / (np.sum(errors.mean(axis=-1) ** 2, axis=0) + 1e-30)
    each = [x for x in (*ratios.T[:_TAILS, 1:], ratios.T[_TAILS]) if len(x)]
    means, counts = np.array([(x.mean(), len(x)) for x in each]).T
    return evidence_weight(means, counts, max(len(errors) - 1, 1))


def _residual_scores(terms: np.ndarray, effects: np.ndarray | None, piece: Piece) -> np.ndarray:
    x = (
        piece.values
        if effects is None
        else inverse_spline(piece.values, terms[piece.rows], effects)[0]
    )
    found = CHANGES.astype(np.float32) @ scores(x.astype(np.float32))
    found -= MEAN_SCORES[:, None]
    return found.reshape(len(x), -1)


def _size(effects: np.ndarray) -> float:
    return float(np.sqrt(np.sum(effects**2) / effects.shape[-1]))
