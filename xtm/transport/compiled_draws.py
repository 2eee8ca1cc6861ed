"""`Posterior.simulate` as one compiled loop, for the usual map: a local model, and no kernel.

A level of the graph is too little work for torch, which would spend its time between the steps.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from xtm.system.compiled import compiled
from xtm.transport.adaptive import local_features as features
from xtm.transport.adaptive.local_model import CEILING
from xtm.transport.prior import Prior
from xtm.transport.published.regression import Predictive

_WIDTH = 32  # fields at once: enough for vector instructions, and few enough for the cache
_FAST = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp"}}
_FLOOR, _DAMPING = features.FLOOR, features.DAMPING
_READ, _SLOPES = features.READ_NEIGHBORS, features.SLOPE_NEIGHBORS


def simulate(prior: Prior, predictive: Predictive, t: np.ndarray) -> np.ndarray:
    """Values (rows, fields), from t statistics of that shape."""
    local, neighbors = prior.local, prior.graph.neighbors
    assert local is not None
    covariates, count = local.covariates, neighbors.shape[1]
    of_cells = (
        *(prior.tau, covariates.taper, local.headroom),
        *(predictive.matrix[:, 0], predictive.matrix[:, 1], predictive.d_sq),
        covariates.effects[:, 1:],
    )
    tensors = (
        *(prior.weights[:, 0], covariates.sensitivities, torch.cat(of_cells, dim=1), local.weights),
        *features.averaging(min(count, _READ), min(count, _SLOPES), prior.tau.device),
    )
    arrays = [np.ascontiguousarray(x.numpy()) for x in tensors]
    values, numbers = np.empty(t.shape), (covariates.variance, float(local.tail))

    def work(start: int) -> None:
        some = slice(start, start + _WIDTH)
        values[:, some] = _simulate(np.ascontiguousarray(t[:, some]), neighbors, *arrays, *numbers)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        _ = [*pool.map(work, range(0, t.shape[1], _WIDTH))]
    return values


@compiled(**_FAST)
def _simulate(
    t: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    sensitivities: np.ndarray,
    of_cells: np.ndarray,
    coefficients: np.ndarray,
    of_statistics: np.ndarray,
    of_slopes: np.ndarray,
    variance: float,
    tail: float,
) -> np.ndarray:
    """The names are those of `Features` and `LocalConditional`."""
    rows, width = t.shape
    values, statistics = np.empty((rows + 1, width)), np.empty((rows + 1, 5 * width))
    values[-1], statistics[-1] = 0.0, 0.0
    prediction, responses, averages = np.empty(width), np.empty((4, width)), np.empty(5 * width)
    squares, rise, a, b = (
        np.empty((5, width)),
        np.empty(width),
        coefficients[0],
        coefficients[1, 7:],
    )
    for row in range(rows):
        tau, taper, headroom, explained, location, d_sq = of_cells[row, :6]
        around, effects = neighbors[row], of_cells[row, 6:]
        _weighted_sum(values, around, weights[row], prediction)
        _weighted_sum(statistics, around, of_statistics[0], averages)
        for m in range(4):
            _weighted_sum(values, around, sensitivities[row, m], responses[m])
        squares[1:3] = 0.0
        for k in range(of_slopes.shape[1]):
            other, near, wide = (
                values[around[k]],
                of_slopes[0, k] / tau**2,
                of_slopes[1, k] / tau**2,
            )
            for j in range(width):
                squares[1, j] += near * (other[j] - prediction[j]) ** 2
                squares[2, j] += wide * (other[j] - prediction[j]) ** 2
        for j in range(width):
            squares[0, j] = averages[j] ** 2
            squares[3, j] = responses[0, j] ** 2 + responses[1, j] ** 2
            squares[4, j] = responses[2, j] ** 2 + responses[3, j] ** 2
        for j in range(width):
            level = prediction[j] / np.sqrt(prediction[j] ** 2 / 9 + variance)
            rise[j] = level * (a[5] + a[6] * level)
        for m in range(5):
            own, weight = squares[m], a[m]
            for j in range(width):
                rise[j] += weight * np.log(own[j] + _FLOOR)
        for j in range(width):
            rise[j] = np.exp(4 * (headroom - taper * rise[j]))
        averaged, written = averages.reshape(5, width), statistics[row].reshape(5, width)
        shift, signal, drawn, noise = squares[0], squares[1], values[row], t[row]
        shift[:], signal[:] = 0.0, 0.0
        for m in range(3):
            own, other, weight = responses[m], averaged[1 + m], b[4 + m]
            for j in range(width):
                shift[j] += weight * other[j] * own[j]
                signal[j] += own[j] ** 2
        for j in range(width):
            shift[j] /= averaged[4, j] + _DAMPING
        for m in range(4):
            own, weight = responses[m], b[m] + effects[m]
            for j in range(width):
                shift[j] += weight * own[j]
        for j in range(width):
            scale = CEILING / np.sqrt(np.sqrt(1 + rise[j]))
            x = location + np.sqrt((scale**2 - explained) * d_sq) * noise[j]
            rise[j] = taper * shift[j] + x * np.sqrt((1 + tail * (x / scale) ** 2) / (1 + 3 * tail))
        for j in range(width):
            drawn[j], written[0, j] = prediction[j] + tau * rise[j], abs(rise[j])
        for j in range(width):
            share = 1 / (signal[j] + rise[j] ** 2 + _FLOOR)
            written[4, j], rise[j] = signal[j] * share, rise[j] * share
        for m in range(3):
            own, other = responses[m], written[1 + m]
            for j in range(width):
                other[j] = own[j] * rise[j]
    return values[:-1]


@compiled(inline="always", **_FAST)
def _weighted_sum(
    table: np.ndarray, rows: np.ndarray, weights: np.ndarray, total: np.ndarray
) -> None:
    """Of the first `rows`, four at a time."""
    total[:] = 0.0
    whole = len(weights) // 4 * 4
    for k in range(0, whole, 4):
        p, q, r, s = table[rows[k]], table[rows[k + 1]], table[rows[k + 2]], table[rows[k + 3]]
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        for j in range(len(total)):
            total[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
    for k in range(whole, len(weights)):
        p, a = table[rows[k]], weights[k]
        for j in range(len(total)):
            total[j] += a * p[j]
