"""Give the far tails of a model's draws the length that the anomalies' have.

The map's tails are fitted to innovations, whose large values seldom fall on a large anomaly in a
real record. In the draws they do, and the hottest day of a year is then too hot.
"""

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import gain
from xtm.margins.shape import SCORES, Shape
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_THRESHOLD, _FARTHEST = SCORES[-3], 3.0  # in sd; a larger excess over it counts as this
_BLOCKS, _NEGLIGIBLE, _MOST = 20, 0.03, 0.7  # the last two are log slopes
_BEYOND, _DENSITY = special.ndtr(-_THRESHOLD), np.exp(-(_THRESHOLD**2) / 2) / np.sqrt(2 * np.pi)
_OF_A_NORMAL = np.log(_BEYOND / (_DENSITY - _THRESHOLD * _BEYOND) - _THRESHOLD)


def fit_far_tails(real: Table, drawn: Table, weight: float) -> Shape | None:
    """One shape for all cells, which stretches each tail beyond 2.1 sd; its log has that `weight`.

    A tail's length is E(excess²) / E(excess). That of the `real` ones is shrunk toward a normal's.
    """
    (wanted, variance), (found, _) = _log_lengths(real), _log_lengths(drawn)
    kept = gain(np.mean((wanted - _OF_A_NORMAL) ** 2 / variance), 2, _BLOCKS - 1)
    logs = weight * (_OF_A_NORMAL + kept * (wanted - _OF_A_NORMAL) - found).clip(-_MOST, _MOST)
    if abs(logs).max() < _NEGLIGIBLE:
        return None
    excess = SCORES - SCORES.clip(-_THRESHOLD, _THRESHOLD)
    knots = SCORES + excess * np.expm1(np.where(SCORES < 0, *logs))
    return Shape(np.tile(knots.astype(np.float32), (real.shape[1], 1)))


def _log_lengths(values: Table) -> tuple[np.ndarray, np.ndarray]:
    """Of the lower and the upper tail; and their variances, from a jackknife over blocks."""
    sd = np.sqrt(values.mean_square().mean())

    def sums(piece: Piece) -> np.ndarray:
        excesses = ((piece.values * x - _THRESHOLD).clip(0, _FARTHEST) for x in (-1 / sd, 1 / sd))
        return np.array([[x.sum(axis=1), np.sum(x**2, axis=1)] for x in excesses]).T

    blocks = np.array([x.sum(axis=0) for x in np.array_split(values.each(sums), _BLOCKS)])
    # One excess like a normal's keeps an empty tail finite.
    totals = blocks.sum(axis=0) + np.exp(_OF_A_NORMAL * np.array([[1], [2]]))
    whole, left_out = (np.log(x[..., 1, :] / x[..., 0, :]) for x in (totals, totals - blocks))
    return whole, (_BLOCKS - 1) * left_out.var(axis=0) + _NEGLIGIBLE**2
