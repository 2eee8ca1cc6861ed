"""Anomalies with each cell's own skew and tails ⇄ anomalies of one shape in all cells."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled

_SPACING = 0.7
SCORES = _SPACING * np.arange(-5, 6)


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
        return _to_scores(np.ascontiguousarray(values, float), self.knots)[0]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        scores, slopes = _to_scores(np.ascontiguousarray(values, float), self.knots)
        return scores, -np.log(slopes)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _from_scores(np.ascontiguousarray(values, float), self.knots)

    def summary(self) -> dict[str, str]:
        if len(self.knots) > 1 and (self.knots == self.knots[0]).all():
            return {"far tails": "adjusted toward the record's"}
        return {"shape": "each cell has a skew of its own"}

    def check(self) -> None:
        require(self.knots.shape[1] == len(SCORES), "the cells' shapes have the wrong knots")
        require((np.diff(self.knots) > 0).all(), "a cell's shape does not rise")


@compiled(inline="always")
def _rises(knots: np.ndarray, cell: int, k: int) -> tuple[float, float, float]:
    """Of the piece before, of piece `k`, and of that after."""
    start, stop = np.float64(knots[cell, k]), np.float64(knots[cell, k + 1])
    rise = stop - start
    before = start - knots[cell, k - 1] if k > 0 else rise
    after = knots[cell, k + 2] - stop if k + 2 < knots.shape[1] else rise
    return before, rise, after


@compiled(nogil=True, error_model="numpy")
def _from_scores(scores: np.ndarray, knots: np.ndarray) -> np.ndarray:
    values, last = np.empty_like(scores), knots.shape[1] - 2
    for field in range(scores.shape[0]):
        for cell in range(scores.shape[1]):
            place = (scores[field, cell] - SCORES[0]) * (1 / _SPACING)
            k = int(min(place, last)) if place > 0 else 0
            (before, rise, after), t = _rises(knots, cell, k), place - k
            if 0 < t < 1:  # with the slopes of `_to_scores` multiplied out, to divide only once
                both, middle = (before + rise) * (after + rise), t * (1 - t)
                top = t * t * both + 2 * before * (after + rise) * middle
                t = top / (both + 2 * (before * after - rise * rise) * middle)
            values[field, cell] = knots[cell, k] + rise * t
    return values


@compiled(nogil=True, error_model="numpy")
def _to_scores(values: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the slopes of `_from_scores` there."""
    scores, slopes, last = np.empty_like(values), np.empty_like(values), knots.shape[1] - 2
    for field in range(values.shape[0]):
        for cell in range(values.shape[1]):
            k = 0
            while k < last and values[field, cell] > knots[cell, k + 1]:
                k += 1
            before, rise, after = _rises(knots, cell, k)
            # The slopes at the piece's ends, over its mean slope.
            left, right = 2 * before / (before + rise), 2 * after / (after + rise)
            t, slope = (values[field, cell] - knots[cell, k]) / rise, 1.0
            if 0 < t < 1 or (t == 1 and k < last):
                bend = left + right - 2
                linear = left - t * bend
                t = 2 * t / (linear + np.sqrt(linear**2 + 4 * t * (1 - linear)))
                slope = right * t**2 + 2 * t * (1 - t) + left * (1 - t) ** 2
                slope /= (1 + bend * t * (1 - t)) ** 2
            scores[field, cell] = SCORES[0] + _SPACING * (k + t)
            slopes[field, cell] = slope * rise / _SPACING
    return scores, slopes
