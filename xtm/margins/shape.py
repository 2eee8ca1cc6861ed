"""Anomalies with each cell's own skew and tails ⇄ anomalies of one shape in all cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, at_least, at_most, if_above, load, sqrt, store, zero

_SPACING = 0.7
SCORES = _SPACING * np.arange(-5, 6)
_PIECES = len(SCORES) - 1


@dataclass(frozen=True)
class Shape(Layer):
    """A rising spline for each cell, straight beyond its last knots.

    The pieces are rational quadratics (Gregory and Delbourgo 1982), which invert exactly.

    Attributes
    ----------
    knots : (cells, knots)
        The anomalies that stand for `SCORES`.
    """

    kind = "shape"

    knots: Annotated[np.ndarray, Saved(("cell", "score"), np.float32)]

    def scores(self, values: np.ndarray) -> np.ndarray:
        """As from `forward`."""
        return _to_scores(np.ascontiguousarray(values, float), self._table)[0]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        scores, slopes = _to_scores(np.ascontiguousarray(values, float), self._table)
        return scores, -np.log(slopes)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _from_scores(np.ascontiguousarray(values, float), self._table)

    def summary(self) -> dict[str, str]:
        if len(self.knots) > 1 and (self.knots == self.knots[0]).all():
            return {"far tails": "adjusted toward the record's"}
        return {"shape": "each cell has a skew of its own"}

    def check(self) -> None:
        require(self.knots.shape[1] == len(SCORES), "the cells' shapes have the wrong knots")
        require((np.diff(self.knots) > 0).all(), "a cell's shape does not rise")

    @cached_property
    def _table(self) -> np.ndarray:
        """(blocks of cells, knots, lanes)."""
        padded = np.pad(self.knots, [(0, -len(self.knots) % WIDTH), (0, 0)], mode="edge")
        return np.ascontiguousarray(padded.reshape(-1, WIDTH, len(SCORES)).swapaxes(1, 2))


@compiled(forceinline=True)
def _piece(table: np.ndarray, block: int, x: Any, is_score: bool) -> tuple[Any, ...]:
    """The first score and knot of the piece that holds `x`; the rises before, in and after it."""
    first = block * (_PIECES + 1) * WIDTH
    score, start, stop = zero() + SCORES[0], load(table, first), load(table, first + WIDTH)
    knot, before, after = stop, stop - start, load(table, first + 2 * WIDTH) - stop
    rise = ahead = before
    for k in range(1, _PIECES):
        edge, following = zero() + SCORES[k], load(table, first + (k + 1) * WIDTH)
        behind, ahead = ahead, following - knot
        beyond = load(table, first + (k + 2) * WIDTH) - following if k < _PIECES - 1 else ahead
        limit = edge if is_score else knot
        score, start = if_above(x, limit, edge, score), if_above(x, limit, knot, start)
        before, rise = if_above(x, limit, behind, before), if_above(x, limit, ahead, rise)
        after, knot = if_above(x, limit, beyond, after), following
    return score, start, before, rise, after


@compiled(nogil=True)
def _from_scores(scores: np.ndarray, table: np.ndarray) -> np.ndarray:
    values, cells, row = np.empty_like(scores), scores.shape[1], np.zeros(len(table) * WIDTH)
    for field in range(len(scores)):
        _copy(scores[field], row, cells)
        for block in range(len(table)):
            x = load(row, block * WIDTH)
            score, start, before, rise, after = _piece(table, block, x, True)
            place = (x - score) * (1 / _SPACING)
            t = at_most(at_least(0.0, place), 1.0)
            # The slopes of `_to_scores` are multiplied out, to divide only once.
            both, middle = (before + rise) * (after + rise), t * (1 - t)
            top = t * t * both + 2 * before * (after + rise) * middle
            curved = top / (both + 2 * (before * after - rise * rise) * middle)
            store(row, block * WIDTH, start + rise * (curved + (place - t)))
        _copy(row, values[field], cells)
    return values


@compiled(nogil=True)
def _to_scores(values: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the slopes of `_from_scores` there."""
    scores, slopes, cells = np.empty_like(values), np.empty_like(values), values.shape[1]
    row, of_slopes = np.zeros(len(table) * WIDTH), np.empty(len(table) * WIDTH)
    for field in range(len(values)):
        _copy(values[field], row, cells)
        for block in range(len(table)):
            x = load(row, block * WIDTH)
            score, start, before, rise, after = _piece(table, block, x, False)
            # The slopes at the piece's ends, over its mean slope.
            left, right = 2 * before / (before + rise), 2 * after / (after + rise)
            place, bend = (x - start) / rise, left + right - 2
            curved = at_most(at_least(0.0, place), 1.0)
            linear = left - curved * bend
            t = 2 * curved / (linear + sqrt(linear * linear + 4 * curved * (1 - linear)))
            slope = right * t * t + 2 * t * (1 - t) + left * (1 - t) * (1 - t)
            bottom = 1 + bend * t * (1 - t)
            store(row, block * WIDTH, score + _SPACING * (t + (place - curved)))
            store(of_slopes, block * WIDTH, slope * rise / (_SPACING * bottom * bottom))
        _copy(row, scores[field], cells)
        _copy(of_slopes, slopes[field], cells)
    return scores, slopes


@compiled(inline="always")
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    """Several times as fast as numba's assignment to a slice."""
    for k in range(count):
        target[k] = source[k]
