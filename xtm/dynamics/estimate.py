"""Fit the dynamics. Held-out stretches of the record choose their rank and order."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from xtm.dynamics import stencil_fit, vector_fit
from xtm.dynamics.layer import Dynamics
from xtm.dynamics.patterns import Tiles
from xtm.dynamics.vector import EDGES, VectorAutoregression
from xtm.dynamics.vector_fit import Rows
from xtm.geometry.smoothing import toward_neighbors
from xtm.layers.projection import Projection
from xtm.layers.steps import Steps
from xtm.layers.training import Training

_RANKS = (1, 2, 4, 8, 16, 32, 60)
_STEPS_A_MODE, _CELLS_A_MODE, _FEWEST_STEPS = 10, 2, 24
_FOLDS, _STRETCHES = 4, 12
_EVIDENCE = 1.5  # nats, for each doubling of the rank
_SURE = 3.0  # standard errors
_MOST_LOST = 0.25  # of the variance


def leading_modes(training: Training, tiles: Tiles) -> np.ndarray:
    """Weights (modes, tiles) of as many as the record could support."""
    steps, cells = training.values.shape
    most = min(_RANKS[-1], max(min(steps // _STEPS_A_MODE, cells // _CELLS_A_MODE), 1))
    return tiles.leading(tiles.averages(training.values), most)


def fit_dynamics(
    training: Training, tiles: Tiles, weights: np.ndarray, regressors: np.ndarray
) -> Dynamics | None:
    """`weights` are from `leading_modes`. `regressors` are those of the fitted mean."""
    values, steps, pools = training.values, training.steps, training.pools
    lost = _lost(regressors, steps.history)
    coarse = tiles.averages(values)
    local = stencil_fit.fit_stencil(coarse, steps.history, tiles.pools, lost)
    every = np.arange(len(steps))
    expected = 0 * coarse if local is None else local.predicted(coarse, steps.history, every)
    orders, vector = _orders(coarse, expected, steps, tiles, len(weights)), None
    weights = weights[: len(orders)]
    amplitudes = coarse @ weights.T
    patterns = np.linalg.solve(amplitudes.T @ amplitudes, amplitudes.T @ values)
    modes = Projection.onto(patterns, tiles.on_cells(weights))
    if len(orders):
        vector = _vector(
            amplitudes,
            expected @ weights.T,
            steps,
            orders,
            1 + steps.forcing.shape[1] if regressors.size else 0,
        )
    rest, stencil = modes.split(values)[1], None
    if np.vdot(rest, rest) > 1e-12 * np.vdot(values, values):
        stencil = stencil_fit.fit_stencil(rest, steps.history, pools, lost, modes)
    if stencil is None and vector is None:
        return None
    dynamics = Dynamics.of(modes, vector, stencil)
    return replace(dynamics, sd=_innovation_sd(dynamics, training))


def _lost(regressors: np.ndarray, history: np.ndarray) -> np.ndarray:
    """By lag, from 1: the autocorrelation that fitting the `regressors` takes from white noise."""
    basis, lost = linalg.orth(regressors, 1e-6) if regressors.size else regressors, []
    for lag in range(1, stencil_fit.LAGS + 1):
        rows = np.flatnonzero(history >= lag)
        lost.append(np.vdot(basis[rows], basis[rows - lag]) / max(len(rows), 1))
    return np.clip(lost, -_MOST_LOST, _MOST_LOST)


def with_history(steps: Steps, most: int) -> Steps:
    return replace(steps, history=np.minimum(steps.history, most))


def _innovation_sd(dynamics: Dynamics, training: Training) -> np.ndarray:
    """As a share of each cell's own in the record, which is steadier than either."""
    values, steps, sds = training.values, training.steps, [np.ones(training.values.shape[1])]
    for most in (1, dynamics.memory):
        rows = steps.history >= min(most, 2, steps.history.max())
        errors = dynamics.forward(values, with_history(steps, most))[0][rows]
        left, whole = (np.einsum("ij,ij->j", x, x) for x in (errors, values[rows]))
        log_share = np.log((left + 1e-12 * len(errors)) / (whole + 1e-12 * len(errors)))
        sds.append(np.exp(toward_neighbors(log_share, 4 / len(errors), training.pools) / 2))
    return np.array(sds)


def _vector(
    amplitudes: np.ndarray, local: np.ndarray, steps: Steps, orders: np.ndarray, slow_terms: int
) -> VectorAutoregression:
    form, mean = vector_fit.untrained(len(orders), steps), amplitudes[:, 0]
    follows, free = np.flatnonzero(steps.history), (0, 0)
    if np.mean(mean[follows] * mean[follows - 1]) * len(follows) ** 0.5 > _SURE:
        free = vector_fit.affordable(form, len(steps))
        orders = np.maximum(orders, free[1] * (np.arange(len(orders)) < free[0]))
    # Fitting the climatology took the slowest part of the map's mean. An offset stands in for it.
    slow = np.var([part.mean() for part in np.array_split(mean, _STRETCHES)])
    whole = amplitudes.copy()
    whole[:, 0] += np.sqrt(min(slow_terms * slow / _STRETCHES, _MOST_LOST))
    rows = Rows(whole, local, form.terms(whole, steps), steps.history)
    fitted = vector_fit.with_orders(vector_fit.trained(form, rows, free)[1], orders)
    return vector_fit.stabilized(fitted, amplitudes, steps)


def _orders(
    coarse: np.ndarray, local: np.ndarray, steps: Steps, tiles: Tiles, most: int
) -> np.ndarray:
    """Of each mode, for as many modes as add most to the stencil's `local` predictions.

    Each fold has EOFs of its own, since a record's EOFs favour what happened to persist in it.
    """
    history, best, choice = steps.history, 0.0, np.empty(0, int)
    if (pairs := np.count_nonzero(history)) < _FEWEST_STEPS:
        return choice
    fold = np.arange(len(steps)) * _FOLDS // len(steps)
    weights = [tiles.leading(coarse[fold != k], most) for k in range(_FOLDS)]
    series = [(coarse @ each.T, local @ each.T) for each in weights]
    for rank in sorted({min(rank, *map(len, weights)) for rank in _RANKS} - {0}):
        form, depth = vector_fit.untrained(rank, steps), vector_fit.depths(rank)
        errors = np.full((2, len(form.widths), rank), 1e-12)
        for k, (amplitudes, expected) in enumerate(series):
            terms = form.terms(amplitudes[:, :rank], steps)
            rows = Rows(amplitudes[:, :rank], expected[:, :rank], terms, history)
            held = rows.picked((fold == k) & (history > 0))
            both = vector_fit.trained(form, rows.picked(fold != k))
            for fitted, totals in zip(both, errors, strict=True):
                for edge, total in zip(EDGES[1:], totals, strict=False):
                    predicted = fitted.predicted(held.terms, held.history.clip(0, edge))
                    total += np.sum((held.amplitudes - predicted) ** 2, axis=0)
        before, after = pairs / 2 * np.log(errors) @ np.eye(depth[-1] + 1)[depth]
        gain = np.sum(before.min(axis=0) - after.min(axis=0) - _EVIDENCE)
        if gain > best:
            best, choice = gain, 1 + after.argmin(axis=0)[depth]
    return choice
