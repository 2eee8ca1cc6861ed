"""Each cell predicted from its own past, and from its surroundings a step before."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xtm.layers.projection import Projection, take_away, take_away_transposed
from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, store, zero


@dataclass(frozen=True)
class Stencil:
    """The surroundings are the nearest cells, and averages over wider and wider patches.

    Attributes
    ----------
    own : (lags, cells)
    backcast : (cells,)
        A step before a run's start is taken to be this times the step after it.
    sources, weights : (cells, sources)
        A source is a cell or, counting on from the last cell, a patch.
    shares : (cells, sources)
        How much of each of its patches a cell makes up.
    """

    own: np.ndarray
    backcast: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    shares: np.ndarray

    @property
    def memory(self) -> int:
        return len(self.own)

    def predicted(self, values: np.ndarray, history: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, cells), each from the rows of `values` that lead up to it."""
        found = np.zeros((len(rows), values.shape[1]))
        _predict_all(np.ascontiguousarray(values), history, rows, self._arrays, found)
        return found

    def drive(self, values: np.ndarray, history: np.ndarray, modes: Projection) -> None:
        """Turn innovations into values, in place, leaving the `modes` out of each prediction."""
        _drive(values, history, self._arrays, modes.arrays)

    def drive_transposed(self, values: np.ndarray, history: np.ndarray, modes: Projection) -> None:
        _drive_transposed(values, history, self._arrays, modes.arrays)

    def damped(self, factors: np.ndarray) -> "Stencil":
        """Each cell forgets faster by its factor a step."""
        own = self.own * factors ** np.arange(1, self.memory + 1)[:, None]
        return replace(self, own=own, weights=self.weights * factors[:, None].astype(np.float32))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        cells, room = len(self.backcast), int(self.sources.max(initial=0)) + 1
        near = int(np.count_nonzero(self.sources[0] < cells))
        tables = self.own, self.backcast, self.sources, self.weights, self.shares
        return *map(np.ascontiguousarray, tables), np.array([near, max(room, cells)])


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _predict(
    values: np.ndarray, step: int, history: int, arrays: tuple[np.ndarray, ...], found: np.ndarray
) -> None:
    own, backcast, sources, weights, shares, (near, room) = arrays
    last = np.zeros(room)
    last[: len(found)] = values[step - 1]
    for cell in range(len(found)):
        value = last[cell]
        for k in range(near, sources.shape[1]):
            last[np.uint32(sources[cell, k])] += shares[cell, k] * value
    for cell in range(len(found)):
        total = 0.0
        for k in range(sources.shape[1]):
            total += weights[cell, k] * last[np.uint32(sources[cell, k])]
        found[cell] = total
    _add_own_past(values, step, history, own, backcast, found)


@compiled(nogil=True, fastmath={"contract"})
def _predict_all(
    values: np.ndarray,
    history: np.ndarray,
    rows: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    found: np.ndarray,
) -> None:
    """As `_predict`, on several steps at once."""
    own, backcast, sources, weights, shares, (near, room) = arrays
    cells, wanted = values.shape[1], np.flatnonzero(history)
    last, sums = np.zeros((room, WIDTH)), np.empty(WIDTH)
    for start in range(0, len(wanted) * (sources.shape[1] > 0), WIDTH):
        some = wanted[start : start + WIDTH]
        last[cells:], before = 0, rows[some] - 1
        for cell in range(cells):
            for lane in range(len(some)):
                last[cell, lane] = values[before[lane], cell]
        for cell in range(cells):
            value = load(last, cell * WIDTH)
            for k in range(near, sources.shape[1]):
                patch = sources[cell, k] * WIDTH
                store(last, patch, load(last, patch) + shares[cell, k] * value)
        for cell in range(cells):
            total = zero()
            for k in range(sources.shape[1]):
                total += weights[cell, k] * load(last, sources[cell, k] * WIDTH)
            store(sums, 0, total)
            for lane in range(len(some)):
                found[some[lane], cell] = sums[lane]
    for own_row in wanted:
        _add_own_past(values, rows[own_row], history[own_row], own, backcast, found[own_row])


@compiled(nogil=True, fastmath={"contract"})
def _add_own_past(
    values: np.ndarray,
    step: int,
    history: int,
    own: np.ndarray,
    backcast: np.ndarray,
    found: np.ndarray,
) -> None:
    for lag in range(1, len(own) + 1):
        earlier, weights = values[step - min(lag, history)], own[lag - 1]
        if lag > history:
            earlier = earlier * backcast ** (lag - history)
        for cell in range(len(found)):
            found[cell] += weights[cell] * earlier[cell]


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _drive(
    values: np.ndarray,
    history: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    modes: tuple[np.ndarray, ...],
) -> None:
    found = np.empty(values.shape[1])
    for step in range(len(values)):
        if history[step]:
            _predict(values, step, history[step], arrays, found)
            take_away(values[step], found, modes)
            values[step] += found


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _drive_transposed(
    values: np.ndarray,
    history: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    modes: tuple[np.ndarray, ...],
) -> None:
    own, backcast, sources, source_weights, shares, (near, room) = arrays
    cells = values.shape[1]
    for step in range(len(values) - 1, 0, -1):
        if not history[step]:
            continue
        now, last = values[step].copy(), np.zeros(room)
        take_away_transposed(now, values[step], modes)
        for cell in range(cells):
            for k in range(sources.shape[1]):
                last[np.uint32(sources[cell, k])] += source_weights[cell, k] * now[cell]
        for cell in range(cells):
            total = last[cell]
            for k in range(near, sources.shape[1]):
                total += shares[cell, k] * last[np.uint32(sources[cell, k])]
            values[step - 1, cell] += total
        for lag in range(1, len(own) + 1):
            if lag > history[step]:
                now *= backcast
            values[step - min(lag, history[step])] += own[lag - 1] * now
