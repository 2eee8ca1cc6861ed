"""`Posterior.simulate` as one compiled loop, over sixteen fields at once.

A level of the graph is too little work for torch, which would spend its time between the steps.
The names are those of `Features`, `Kernel`, `Predictive` and `LocalConditional`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from xtm.system import threads
from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, absolute, at_least, exp, load, log, sqrt, store, zero
from xtm.transport.adaptive import local_features as features
from xtm.transport.adaptive.local_model import CEILING
from xtm.transport.prior import Prior
from xtm.transport.published.kernel import Kernel
from xtm.transport.published.regression import Predictive

_FLOOR, _DAMPING = features.FLOOR, features.DAMPING
_STATISTICS = features.STATISTICS * WIDTH


class _Rows(NamedTuple):
    """`row` is in the graph. Neighbours are by turn, and an absent one is past the last."""

    row: np.ndarray
    neighbors: np.ndarray
    weights: np.ndarray
    tau: np.ndarray
    d_sq: np.ndarray


class _Local(NamedTuple):
    """`of_cells` holds the taper, the headroom and the four effects on the shift."""

    sensitivities: np.ndarray
    of_cells: np.ndarray
    coefficients: np.ndarray
    of_statistics: np.ndarray
    of_slopes: np.ndarray
    variance: float
    tail: float


class _Kernel(NamedTuple):
    """`of_cells` holds the linear and the nonlinear amplitude."""

    relevance: np.ndarray
    of_cells: np.ndarray
    support: np.ndarray
    size: float


@dataclass(frozen=True)
class Loop:
    """A posterior laid out by turn: an order in which neighbours are still in the cache.

    Attributes
    ----------
    turn : (cells,)
        Of each cell.
    matrix
        The predictive's, by row, since it may be large.
    """

    turn: np.ndarray
    rows: _Rows
    matrix: np.ndarray
    local: _Local | None
    kernel: _Kernel | None

    @classmethod
    def of(
        cls,
        prior: Prior,
        predictive: Predictive,
        kernel: Kernel | None,
        support: Tensor,
        size: float,
    ) -> "Loop":
        graph = prior.graph
        row = _depth_first(graph.neighbors, np.argsort(graph.cells))
        turn_of_row = np.append(np.argsort(row), len(row)).astype(np.int32)

        def in_turn(*columns: Tensor) -> np.ndarray:
            whole = columns[0] if len(columns) == 1 else torch.cat(columns, dim=1)
            return whole.numpy().take(row, axis=0)

        own = (in_turn(x[:, 0]) for x in (prior.weights, prior.tau, predictive.d_sq))
        rows, of_local, of_kernel = (
            _Rows(row, turn_of_row.take(graph.neighbors[row]), *own),
            None,
            None,
        )
        if (local := prior.local) is not None:
            covariates, count = local.covariates, graph.neighbors.shape[1]
            read, sloping = (
                min(count, features.READ_NEIGHBORS),
                min(count, features.SLOPE_NEIGHBORS),
            )
            of_statistics, of_slopes = features.averaging(read, sloping, graph.device)
            of_local = _Local(
                in_turn(covariates.sensitivities),
                in_turn(covariates.taper, local.headroom, covariates.effects[:, 1:]),
                local.weights.numpy(),
                of_statistics[0].numpy(),
                of_slopes.numpy(),
                covariates.variance,
                float(local.tail),
            )
        if kernel is not None:
            amplitudes = in_turn(kernel.linear[:, 0], kernel.nonlinear[:, 0])
            known = support.numpy().take(np.append(row, len(row)), axis=0)
            of_kernel = _Kernel(kernel.relevance[:, 0].numpy().copy(), amplitudes, known, size)
        turn, matrix = turn_of_row[np.argsort(graph.cells)], predictive.matrix.contiguous().numpy()
        return cls(turn, rows, matrix, of_local, of_kernel)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Values (fields, cells), from t statistics (rows, fields)."""
        found, t = np.empty(t.shape[::-1]), np.ascontiguousarray(t)
        starts = np.arange(0, len(found), WIDTH)

        def work(some: np.ndarray) -> None:
            values, noise = _aligned(len(t) + 1, WIDTH), _aligned(len(t), WIDTH)
            statistics = _aligned(len(t) + 1, _STATISTICS * (self.local is not None))
            values[-1], statistics[-1] = 0, 0
            for start in some:
                _take_lanes(t, self.rows.row, start, noise)
                _simulate(
                    noise, self.rows, self.matrix, self.local, self.kernel, values, statistics
                )
                _put_lanes(values, self.turn, found[start : start + WIDTH])

        threads.shared(work, np.array_split(starts, max(min(threads.count(), len(starts)), 1)))
        return found


def _aligned(rows: int, width: int) -> np.ndarray:
    """Empty, and such that no lanes straddle two lines of the cache."""
    room = np.empty(rows * width + 8)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + rows * width].reshape(rows, width)


@compiled(nogil=True)
def _depth_first(neighbors: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The rows as they are `wanted`, but each after its neighbours."""
    done, found, count = np.zeros(len(wanted) + 1, np.bool_), np.empty_like(wanted), 0
    done[-1], path = True, np.empty_like(wanted)
    for row in wanted:
        path[0], depth = row, int(not done[row])
        while depth:
            last = path[depth - 1]
            for other in neighbors[last]:
                if not done[other]:
                    path[depth] = other
                    depth += 1
                    break
            else:
                done[last], found[count] = True, last
                depth, count = depth - 1, count + 1
    return found


@compiled(nogil=True)
def _take_lanes(t: np.ndarray, rows: np.ndarray, start: int, noise: np.ndarray) -> None:
    width = min(WIDTH, t.shape[1] - start)
    noise[:, width:] = 0
    for turn in range(len(rows)):
        own = t[rows[turn], start:]
        for lane in range(width):
            noise[turn, lane] = own[lane]


@compiled(nogil=True)
def _put_lanes(values: np.ndarray, turns: np.ndarray, fields: np.ndarray) -> None:
    for start in range(0, len(turns), 64):
        some = turns[start : start + 64]
        for lane in range(len(fields)):
            field = fields[lane, start:]
            for cell in range(len(some)):
                field[cell] = values[np.uint32(some[cell]), lane]


@compiled(nogil=True, error_model="numpy")
def _simulate(
    t: np.ndarray,
    rows: _Rows,
    matrix: np.ndarray,
    local: _Local | None,
    kernel: _Kernel | None,
    values: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """`t`, `values` and `statistics` are by turn."""
    neighbors, weights, covariances = (
        rows.neighbors,
        rows.weights,
        np.empty((matrix.shape[2], WIDTH)),
    )
    for turn in range(len(t)):
        prediction, tau, row = zero(), rows.tau[turn], rows.row[turn]
        for k in range(neighbors.shape[1]):
            prediction += weights[turn, k] * load(values, neighbors[turn, k] * WIDTH)
        if kernel is None:
            location, unexplained = zero() + matrix[row, 1, 0], zero() - matrix[row, 0, 0]
        else:
            location, unexplained = _regression(
                kernel, turn, neighbors, values, matrix, row, covariances
            )
        if local is None:
            spread = sqrt((1.0 + unexplained) * rows.d_sq[turn])
            innovation = location + spread * load(t, turn * WIDTH)
        else:
            shift, scale, (a, b, c) = _shape(
                local, turn, neighbors, values, statistics, prediction, tau
            )
            spread = sqrt((scale * scale + unexplained) * rows.d_sq[turn])
            x = location + spread * load(t, turn * WIDTH)
            heavier = (1.0 + local.tail * x * x / (scale * scale)) * (1 / (1 + 3 * local.tail))
            innovation, signal = shift + x * sqrt(heavier), a * a + b * b + c * c
            share, own = 1.0 / (signal + innovation * innovation + _FLOOR), turn * _STATISTICS
            store(statistics, own, absolute(innovation))
            store(statistics, own + WIDTH, a * (innovation * share))
            store(statistics, own + 2 * WIDTH, b * (innovation * share))
            store(statistics, own + 3 * WIDTH, c * (innovation * share))
            store(statistics, own + 4 * WIDTH, signal * share)
        store(values, turn * WIDTH, prediction + tau * innovation)


@compiled(inline="always")
def _shape(
    local: _Local,
    turn: int,
    neighbors: np.ndarray,
    values: np.ndarray,
    statistics: np.ndarray,
    prediction: Any,
    tau: float,
) -> tuple[Any, Any, Any]:
    """The shift, the scale, and the three responses that later cells read."""
    of_cells, weights = local.of_cells, local.coefficients
    a = b = c = d = near = wide = zero()
    for k in range(local.sensitivities.shape[2]):
        other, by = load(values, neighbors[turn, k] * WIDTH), local.sensitivities
        a, b = a + by[turn, 0, k] * other, b + by[turn, 1, k] * other
        c, d = c + by[turn, 2, k] * other, d + by[turn, 3, k] * other
    for k in range(local.of_slopes.shape[1]):
        gap = load(values, neighbors[turn, k] * WIDTH) - prediction
        near, wide = (
            near + local.of_slopes[0, k] * (gap * gap),
            wide + local.of_slopes[1, k] * (gap * gap),
        )
    roughness = of_a = of_b = of_c = signal = zero()
    for k in range(len(local.of_statistics)):
        theirs, weight = neighbors[turn, k] * _STATISTICS, local.of_statistics[k]
        roughness += weight * load(statistics, theirs)
        of_a += weight * load(statistics, theirs + WIDTH)
        of_b += weight * load(statistics, theirs + 2 * WIDTH)
        of_c += weight * load(statistics, theirs + 3 * WIDTH)
        signal += weight * load(statistics, theirs + 4 * WIDTH)
    level = prediction / sqrt(prediction * prediction * (1 / 9) + local.variance)
    rise = level * (weights[0, 5] + weights[0, 6] * level)
    rise += weights[0, 0] * log(roughness * roughness + _FLOOR)
    rise += weights[0, 1] * log(near * (1 / tau**2) + _FLOOR)
    rise += weights[0, 2] * log(wide * (1 / tau**2) + _FLOOR)
    rise += weights[0, 3] * log(a * a + b * b + _FLOOR)
    rise += weights[0, 4] * log(c * c + d * d + _FLOOR)
    shift = weights[1, 11] * of_a * a + weights[1, 12] * of_b * b + weights[1, 13] * of_c * c
    shift /= signal + _DAMPING
    shift += (weights[1, 7] + of_cells[turn, 2]) * a + (weights[1, 8] + of_cells[turn, 3]) * b
    shift += (weights[1, 9] + of_cells[turn, 4]) * c + (weights[1, 10] + of_cells[turn, 5]) * d
    taper, headroom = of_cells[turn, 0], of_cells[turn, 1]
    return (
        taper * shift,
        CEILING / sqrt(sqrt(1.0 + exp(4.0 * (headroom - taper * rise)))),
        (a, b, c),
    )


@compiled(inline="always")
def _regression(
    kernel: _Kernel,
    turn: int,
    neighbors: np.ndarray,
    values: np.ndarray,
    matrix: np.ndarray,
    row: int,
    covariances: np.ndarray,
) -> tuple[Any, Any]:
    """The location, and the variance that the training fields leave."""
    linear, nonlinear = kernel.of_cells[turn, 0], kernel.of_cells[turn, 1]
    count, square = kernel.support.shape[1], zero()
    for k in range(len(kernel.relevance)):
        own = kernel.relevance[k] * kernel.size * load(values, neighbors[turn, k] * WIDTH)
        square += own * own
    for field in range(count):
        inner, theirs = zero(), 0.0
        for k in range(len(kernel.relevance)):
            known = kernel.relevance[k] * kernel.support[neighbors[turn, k], field]
            inner += (
                known * kernel.relevance[k] * kernel.size * load(values, neighbors[turn, k] * WIDTH)
            )
            theirs += known * known
        h = sqrt(at_least(theirs - 2.0 * inner + square, 0.0))
        store(covariances, field * WIDTH, nonlinear * (1.0 + h) * exp(0.0 - h) + linear * inner)
    store(covariances, count * WIDTH, zero() + 1.0)
    location = explained = zero()
    for j in range(0, count + 1, 2):  # two rows at once; the last of the matrix is the location's
        first = second = zero()
        for k in range(count + 1):
            covariance = load(covariances, k * WIDTH)
            first, second = (
                first + matrix[row, j, k] * covariance,
                second + matrix[row, j + 1, k] * covariance,
            )
        own = load(covariances, j * WIDTH)
        location, explained = location + matrix[row, -1, j] * own, explained + first * own
        if j < count:
            own = load(covariances, (j + 1) * WIDTH)
            location, explained = location + matrix[row, -1, j + 1] * own, explained + second * own
    return location, at_least(nonlinear + linear * square - explained, 0.0)
