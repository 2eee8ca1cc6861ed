"""Each place's lasting log scale and deformations of the base, pooled over nearby cells.

Going from wide pools to narrow ones, each adds as much as helps to predict left-out fields.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from xtm.estimation.borrowing import blended, by_regression, weights_by
from xtm.estimation.shrinkage import Estimate
from xtm.geometry.pooling import Pools
from xtm.transport.adaptive.local_features import EFFECTS
from xtm.transport.numerics.graph import block_size
from xtm.transport.training_fields import TrainingFields

_FOLDS = 5
_PRIOR_PRECISIONS = (10.0, 40.0, 160.0, 640.0)
_CELLS_PER_KNOT = 6  # how far a pool reaches
_LIMIT = 1.5
_STEP = 1e-5  # of the difference quotient


def estimate_effects(
    training: TrainingFields, pools: Pools, lent: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray | None, np.ndarray]:
    """(cells, EFFECTS), and the weights in their prior mean of those that are `lent`.

    A precision that is estimated with ν degrees of freedom is ν / (ν − 2) times too large on
    average, and the fields' own part is scaled by the inverse. With ν = 1, none can be held out.
    """
    dof, weights = training.count - training.centered, np.zeros(len(lent))
    own = max(1 - 2 / dof, 0)
    if dof == 1 or not (own or lent):
        return None, weights
    scores, information = _scores(training)
    effects = np.zeros(scores.shape[:2])
    if lent:
        of_prior = np.swapaxes(lent, 1, 2)
        weights = weights_by(partial(_weight_alone, scores, information), of_prior)
        effects = weights.sum() * np.nan_to_num(blended(weights, of_prior)).T
    for k in range(EFFECTS if own else 0):
        pooled = _pooled(scores[:, k], information[:, k], pools, effects[:, k])
        effects[:, k] += own * (pooled - effects[:, k])
    return effects.clip(-_LIMIT, _LIMIT).astype(np.float32).astype(float), weights


def _weight_alone(scores: np.ndarray, information: np.ndarray, of_prior: np.ndarray) -> float:
    """From the slope of each fold's likelihood along a prior's effects (EFFECTS, cells)."""
    of_prior = np.nan_to_num(of_prior.T)
    size = np.einsum("ce,cef->", of_prior**2, information) / scores.shape[2] + 1e-300
    slopes = np.einsum("ce,cef->f", of_prior, scores) / size
    return by_regression(Estimate.of_mean(slopes[:, None]), np.ones(1))


def _scores(training: TrainingFields) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood's slope and expected curvature, (cells, effects, folds of fields)."""
    graph, count = training.graph, training.count
    folds = min(_FOLDS, count)
    in_fold = graph.tensor(np.eye(folds)[np.arange(count) * folds // count])
    scores, information = np.empty((2, len(graph), EFFECTS, folds), dtype=np.float32)
    squares = np.zeros(2)
    for rows in graph.blocks(block_size(count)):
        conditional, y = training.conditional(rows)[0], training.fields.values[rows]
        assert conditional.shape is not None
        shift, scale, _, features = conditional.shape
        step = _STEP * conditional.tau * scale
        below, above = (conditional.normal_log_density(y + s) for s in (-step, step))
        # The slopes along the shift, in units of the scale, and along the log scale.
        along_shift = (below - above) / (2 * _STEP)
        along_scale = (conditional.innovation(y) - shift) / scale * along_shift - 1
        squares += [float(along_scale.square().sum()), float(along_shift.square().sum())]
        responses = features.responses / scale[:, None]
        basis = torch.cat([torch.ones_like(y)[:, None], responses], 1)
        basis *= training.prior.covariates.taper[rows, None]
        slopes = torch.cat([along_scale[:, None], along_shift[:, None].expand_as(responses)], 1)
        scores[graph.cells[rows]] = ((slopes * basis) @ in_fold).cpu().numpy()
        information[graph.cells[rows]] = (basis.square() @ in_fold).cpu().numpy()
    information[:, :1] *= squares[0] / (len(graph) * count)
    information[:, 1:] *= squares[1] / (len(graph) * count)
    return scores, information


def _pooled(
    score: np.ndarray, information: np.ndarray, pools: Pools, start: np.ndarray
) -> np.ndarray:
    """One effect (cells,), from its slope and curvature (cells, folds), and its prior mean."""
    folds = score.shape[1]
    # Column f is fitted without fold f, and the last column with all.
    use = np.column_stack([1 - np.eye(folds), np.ones(folds)])
    slope, curvature = score @ use, information @ use
    effect = np.zeros_like(slope) + start[:, None]

    def held_out_gain(trial: np.ndarray) -> float:
        return float(np.sum(trial[:, :-1] * (score - information * trial[:, :-1] / 2)))

    for pool in list(pools)[-2::-1]:
        left, weight = pool(slope - curvature * effect), pool(curvature)
        reach = _CELLS_PER_KNOT * pool.size
        trials = (effect + left / (weight + prior / reach) for prior in _PRIOR_PRECISIONS)
        effect = max(effect, max(trials, key=held_out_gain), key=held_out_gain)
    return effect[:, -1]
