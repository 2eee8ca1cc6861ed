"""Each place's lasting roughness and grain, pooled over nearby cells.

Going from wide pools to narrow ones, each adds as much as helps to predict left-out fields.
"""

import numpy as np
import torch

from xtm.geometry.pooling import Pools
from xtm.transport import local
from xtm.transport.likelihoods import log_density
from xtm.transport.neighborhood import block_size
from xtm.transport.parameters import Values
from xtm.transport.training import Training

_FOLDS = 5
_FEWEST_FIELDS = 3
_PRIOR_PRECISIONS = (10.0, 40.0, 160.0, 640.0)
_CELLS_PER_KNOT = 6  # how far a pool reaches
_LIMIT = 1.5


def estimate_habits(training: Training, values: Values, pools: Pools) -> np.ndarray | None:
    """(cells, local.HABITS), or None from too few fields to tell a habit from one day's weather."""
    if training.count - training.centered < _FEWEST_FIELDS:
        return None
    scores, information = _scores(training, values)
    habits = [_pooled(scores[:, k], information[:, k], pools) for k in range(local.HABITS)]
    return np.stack(habits, axis=1).clip(-_LIMIT, _LIMIT)


def _scores(training: Training, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood's slope and expected curvature, (cells, habits, folds of fields)."""
    chain, count = training.neighborhood.chain, training.count
    folds = min(_FOLDS, count)
    in_fold = chain.tensor(np.eye(folds)[np.arange(count) * folds // count])
    scores, information = np.empty((2, len(chain), local.HABITS, folds), dtype=np.float32)
    squares = np.zeros(2)
    for rows in chain.blocks(block_size(count)):
        block = training.innovations(rows)
        readings, innovation = block.readings, block.innovation
        shift, log_scale = readings.shift_and_scale(local.Coefficients.of(values, readings.site))
        inverse_scale = (-log_scale).exp()
        x, step = (innovation - shift) * inverse_scale, 1e-5
        up, down = (log_density(x, s, 0 * s, values["tail"]) for s in x.new_tensor([step, -step]))
        pull = (up - down) / (2 * step)
        stretch = x * pull - 1
        squares += [float(stretch.square().sum()), float(pull.square().sum())]
        basis = torch.cat(
            [torch.ones_like(x)[:, None], readings.deformed * inverse_scale[:, None]], 1
        )
        basis *= readings.site.fade[:, None]
        slopes = torch.cat([stretch[:, None], pull[:, None].expand_as(readings.deformed)], 1)
        scores[chain.cells[rows]] = ((slopes * basis) @ in_fold).cpu().numpy()
        information[chain.cells[rows]] = (basis.square() @ in_fold).cpu().numpy()
    information[:, :1] *= squares[0] / (len(chain) * count)
    information[:, 1:] *= squares[1] / (len(chain) * count)
    return scores, information


def _pooled(score: np.ndarray, information: np.ndarray, pools: Pools) -> np.ndarray:
    """One habit (cells,), from its slope and curvature (cells, folds)."""
    folds = score.shape[1]
    # Column f is fitted without fold f, and the last column with all.
    use = np.column_stack([1 - np.eye(folds), np.ones(folds)])
    slope, curvature = score @ use, information @ use
    habit = np.zeros_like(slope)

    def held_out_gain(trial: np.ndarray) -> float:
        return float(np.sum(trial[:, :-1] * (score - information * trial[:, :-1] / 2)))

    for pool in list(pools)[-2::-1]:
        left, weight = pool(slope - curvature * habit), pool(curvature)
        reach = _CELLS_PER_KNOT * pool.size
        trials = (habit + left / (weight + prior / reach) for prior in _PRIOR_PRECISIONS)
        habit = max(habit, max(trials, key=held_out_gain), key=held_out_gain)
    return habit[:, -1]
