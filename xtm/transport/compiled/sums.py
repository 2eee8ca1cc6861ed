"""`Residuals.sums` for the usual map, which has a local model and no kernel."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, log, sqrt, summed
from xtm.transport.adaptive.local_features import STATISTICS
from xtm.transport.compiled.local import Local, predicted, record, shape
from xtm.transport.compiled.turns import Turns, by_turn, lanes_by_turn, take_lanes
from xtm.transport.prior import Prior


class Summing(NamedTuple):
    """`leverage` is as in `TrainingFields`, and `gain` is the noise's; both are by turn."""

    turns: Turns
    local: Local
    leverage: np.ndarray
    gain: np.ndarray

    @classmethod
    def of(cls, prior: Prior, leverage: Tensor | None, gain: Tensor) -> "Summing":
        assert prior.local is not None
        turns, leverage = Turns.of(prior), 0 * gain if leverage is None else leverage
        own = (by_turn(turns.row, x[:, 0]) for x in (leverage, gain))
        return cls(turns, Local.of(prior.local, turns), *own)

    def __call__(self, fields: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `Sums` by row."""
        turns, by_cell = self.turns, np.ascontiguousarray(fields.T)
        rows = len(turns.row)
        values, statistics, sums = (
            lanes_by_turn(rows),
            lanes_by_turn(rows, STATISTICS),
            np.zeros((rows, 5)),
        )
        for start in range(0, len(fields), WIDTH):
            take_lanes(by_cell, turns.cell, start, values)
            _add(values, statistics, 1.0 * (np.arange(WIDTH) < len(fields) - start), self, sums)
        sums[:, 4] -= len(fields) * np.log(turns.tau * self.gain)
        sums = sums[np.argsort(turns.row)]
        none = np.empty((rows, 0, 2))
        return none[..., :0], none, sums[:, [[0, 1], [1, 2]]], sums[:, 3], sums[:, 4]


@compiled(nogil=True, error_model="numpy")
def _add(
    values: np.ndarray, statistics: np.ndarray, real: np.ndarray, model: Summing, sums: np.ndarray
) -> None:
    """Of the lanes that are `real`: the three products, the log noise, and the tails' log slope."""
    turns, local, leverage, gain = model
    counts, tail = load(real, 0), local.tail
    for turn in range(len(sums)):
        own, tau = load(values, turn * WIDTH), turns.tau[turn]
        error = (own - predicted(turns, turn, values)) * (1 / (1 - leverage[turn]))
        shift, scale, responses = shape(
            local, turn, turns.neighbors, values, statistics, own - error, tau
        )
        record(statistics, turn, error * (1 / tau), responses)
        x = (error * (1 / tau) - shift) / scale * np.sqrt(1 + 3 * tail)
        square = 1.0 + 4 * tail * x * x
        half = (1.0 + sqrt(square)) * 0.5
        t = counts * x / sqrt(half) * (1 / gain[turn])
        sums[turn, 0] += summed(t * t)
        sums[turn, 1] += summed(t / scale)
        sums[turn, 2] += summed(counts / (scale * scale))
        sums[turn, 3] += 2 * summed(counts * log(scale))
        sums[turn, 4] += summed(counts * log((1 + 3 * tail) * half / square)) / 2
