"""Each cell predicted from its own past, and from its surroundings a step before."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.layers.projection import Projection, take_away, take_away_transposed
from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, store, zero
from xtm.system.sliced import Sliced, add_product


class _Operator(NamedTuple):
    """A stencil, or its transpose, for one step at a time. `room` counts cells and patches."""

    own: np.ndarray
    backcast: np.ndarray
    shares: Sliced
    weights: Sliced
    room: int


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
        _drive(values, history, self._forward, modes.arrays)

    def drive_transposed(self, values: np.ndarray, history: np.ndarray, modes: Projection) -> None:
        _drive_transposed(values, history, self._transposed, modes.arrays)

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

    @cached_property
    def _forward(self) -> _Operator:
        return self._operator(self._matrix(self.shares).T, self._matrix(self.weights))

    @cached_property
    def _transposed(self) -> _Operator:
        return self._operator(self._matrix(self.shares), self._matrix(self.weights).T)

    def _operator(self, shares: sparse.sparray, weights: sparse.sparray) -> _Operator:
        own, backcast, *_, (_, room) = self._arrays
        return _Operator(own, backcast, Sliced.of(shares), Sliced.of(weights), int(room))

    def _matrix(self, table: np.ndarray) -> sparse.csr_array:
        """(cells, cells and patches)."""
        used, (_, room) = table != 0, self._arrays[-1]
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        return sparse.csr_array((table[used], self.sources[used], starts), (len(table), room))


@compiled(nogil=True, fastmath={"contract"})
def _predict_all(
    values: np.ndarray,
    history: np.ndarray,
    rows: np.ndarray,
    arrays: tuple[np.ndarray, ...],
    found: np.ndarray,
) -> None:
    """Several steps at once."""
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


@compiled(nogil=True, fastmath={"contract"})
def _drive(
    values: np.ndarray, history: np.ndarray, operator: _Operator, modes: tuple[np.ndarray, ...]
) -> None:
    own, backcast, shares, weights, room = operator
    cells = values.shape[1]
    last, found = np.empty(room), np.empty(cells)
    for step in range(len(values)):
        if history[step]:
            last[cells:] = 0
            for cell in range(cells):
                last[cell], found[cell] = values[step - 1, cell], 0
            add_product(last, shares, values[step - 1])
            add_product(found, weights, last)
            _add_own_past(values, step, history[step], own, backcast, found)
            take_away(values[step], found, modes)
            for cell in range(cells):
                values[step, cell] += found[cell]


@compiled(nogil=True, fastmath={"contract"})
def _drive_transposed(
    values: np.ndarray, history: np.ndarray, operator: _Operator, modes: tuple[np.ndarray, ...]
) -> None:
    own, backcast, shares, weights, room = operator
    for step in range(len(values) - 1, 0, -1):
        if not history[step]:
            continue
        now, last = values[step].copy(), np.zeros(room)
        take_away_transposed(now, values[step], modes)
        add_product(last, weights, now)
        values[step - 1] += last[: len(now)]
        add_product(values[step - 1], shares, last)
        for lag in range(1, len(own) + 1):
            if lag > history[step]:
                now *= backcast
            values[step - min(lag, history[step])] += own[lag - 1] * now
