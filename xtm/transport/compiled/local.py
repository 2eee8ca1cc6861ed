"""The local model at one cell. The names are those of `Features` and `LocalModel`."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, absolute, exp, load, log, sqrt, store, zero
from xtm.transport.adaptive import local_features as features
from xtm.transport.adaptive.local_model import CEILING, LocalModel
from xtm.transport.compiled.turns import Turns, by_turn

_FLOOR, _DAMPING = features.FLOOR, features.DAMPING
_STATISTICS = features.STATISTICS * WIDTH


class Local(NamedTuple):
    """`of_cells` holds the taper, the headroom and the four effects on the shift."""

    sensitivities: np.ndarray
    of_cells: np.ndarray
    coefficients: np.ndarray
    of_statistics: np.ndarray
    of_slopes: np.ndarray
    variance: float
    tail: float

    @classmethod
    def of(cls, local: LocalModel, turns: Turns) -> "Local":
        covariates, count = local.covariates, turns.neighbors.shape[1]
        read, sloping = min(count, features.READ_NEIGHBORS), min(count, features.SLOPE_NEIGHBORS)
        of_statistics, of_slopes = features.averaging(read, sloping, local.weights.device)
        return cls(
            by_turn(turns.row, _narrowed(covariates.sensitivities)),
            by_turn(turns.row, covariates.taper, local.headroom, covariates.effects[:, 1:]),
            local.weights.numpy(),
            of_statistics[0].numpy(),
            of_slopes.numpy(),
            covariates.variance,
            float(local.tail),
        )


def _narrowed(table: Tensor) -> Tensor:
    """In float32 if that loses nothing, as with coefficients that are stored so."""
    narrow = table.float()
    return narrow if np.array_equal(table.numpy(), narrow.numpy()) else table


@compiled(inline="always")
def shape(
    local: Local,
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
def record(statistics: np.ndarray, turn: int, innovation: Any, responses: Any) -> None:
    """What later cells read of this one."""
    (a, b, c), own = responses, turn * _STATISTICS
    signal = a * a + b * b + c * c
    share = 1.0 / (signal + innovation * innovation + _FLOOR)
    store(statistics, own, absolute(innovation))
    store(statistics, own + WIDTH, a * (innovation * share))
    store(statistics, own + 2 * WIDTH, b * (innovation * share))
    store(statistics, own + 3 * WIDTH, c * (innovation * share))
    store(statistics, own + 4 * WIDTH, signal * share)


@compiled(inline="always")
def predicted(turns: Turns, turn: int, values: np.ndarray) -> Any:
    """ξᵀy_g."""
    total = zero()
    for k in range(turns.neighbors.shape[1]):
        total += turns.weights[turn, k] * load(values, turns.neighbors[turn, k] * WIDTH)
    return total
