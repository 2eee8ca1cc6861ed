"""`Posterior.simulate`. A level of the graph is too little work for torch.

The names are those of `Kernel`, `Predictive` and `LocalConditional`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from xtm.system import threads
from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, at_least, exp, load, put_lanes, sqrt, store, zero
from xtm.transport.adaptive.local_features import STATISTICS
from xtm.transport.compiled.local import Local, predicted, record, shape
from xtm.transport.compiled.turns import Turns, by_turn, lanes_by_turn, take_lanes
from xtm.transport.prior import Prior
from xtm.transport.published.kernel import Kernel
from xtm.transport.published.regression import Predictive


class _Kernel(NamedTuple):
    """`of_cells` holds the linear and the nonlinear amplitude."""

    relevance: np.ndarray
    of_cells: np.ndarray
    support: np.ndarray
    size: float


@dataclass(frozen=True)
class Loop:
    """A posterior by turn, but for the predictive's `matrix`, which may be large.

    `turn` is that of each cell.
    """

    turns: Turns
    turn: np.ndarray
    matrix: np.ndarray
    d_sq: np.ndarray
    local: Local | None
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
        turns, of_kernel = Turns.of(prior), None
        if kernel is not None:
            amplitudes = by_turn(turns.row, kernel.linear[:, 0], kernel.nonlinear[:, 0])
            known = by_turn(np.append(turns.row, len(turns.row)), support)
            of_kernel = _Kernel(kernel.relevance[:, 0].numpy().copy(), amplitudes, known, size)
        return cls(
            turns,
            np.argsort(turns.cell),
            predictive.matrix.contiguous().numpy(),
            by_turn(turns.row, predictive.d_sq[:, 0]),
            None if prior.local is None else Local.of(prior.local, turns),
            of_kernel,
        )

    def __call__(self, t: np.ndarray) -> np.ndarray:
        """Values (fields, cells), from t statistics (rows, fields)."""
        found, t = np.empty(t.shape[::-1]), np.ascontiguousarray(t)
        starts, model = (
            np.arange(0, len(found), WIDTH),
            (self.matrix, self.d_sq, self.local, self.kernel),
        )

        def work(some: np.ndarray) -> None:
            values = lanes_by_turn(len(t))
            statistics = lanes_by_turn(len(t), STATISTICS * (self.local is not None))
            for start in some:
                take_lanes(t, self.turns.row, start, values)
                _simulate(values, statistics, self.turns, *model)
                put_lanes(values, self.turn, found[start : start + WIDTH])

        threads.shared(work, np.array_split(starts, max(min(threads.count(), len(starts)), 1)))
        return found


@compiled(nogil=True, error_model="numpy")
def _simulate(
    values: np.ndarray,
    statistics: np.ndarray,
    turns: Turns,
    matrix: np.ndarray,
    d_sq: np.ndarray,
    local: Local | None,
    kernel: _Kernel | None,
) -> None:
    """The `values` are t statistics at first."""
    neighbors, covariances = turns.neighbors, np.empty((matrix.shape[2], WIDTH))
    for turn in range(len(neighbors)):
        prediction, tau, row = predicted(turns, turn, values), turns.tau[turn], turns.row[turn]
        t = load(values, turn * WIDTH)
        if kernel is None:
            location, unexplained = zero() + matrix[row, 1, 0], zero() - matrix[row, 0, 0]
        else:
            location, unexplained = _regression(
                kernel, turn, neighbors, values, matrix, row, covariances
            )
        if local is None:
            innovation = location + sqrt((1.0 + unexplained) * d_sq[turn]) * t
        else:
            shift, scale, responses = shape(
                local, turn, neighbors, values, statistics, prediction, tau
            )
            x = location + sqrt((scale * scale + unexplained) * d_sq[turn]) * t
            heavier = (1.0 + local.tail * x * x / (scale * scale)) * (1 / (1 + 3 * local.tail))
            innovation = shift + x * sqrt(heavier)
            record(statistics, turn, innovation, responses)
        store(values, turn * WIDTH, prediction + tau * innovation)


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
