"""Values that were rounded to a coarse lattice: whole degrees, oktas or counts."""

import math
from dataclasses import dataclass

import numpy as np

from xtm.tables.piece import Piece
from xtm.tables.table import Table

_FINEST = 0.1  # of a typical cell's sd; finer rounding adds under a thousandth to its variance
_SLACK = 1e-3  # of the step, for round-off


@dataclass(frozen=True)
class Lattice:
    """The values `origin` + k `step`. Each stands for all that would be rounded to it."""

    origin: float
    step: float

    @classmethod
    def of(cls, values: np.ndarray, sd: float) -> "Lattice | None":
        """The one that the `values` lie on, if it is coarse beside a typical cell's `sd`."""
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            return None
        # Any two values lie on some lattice. Only those that recur show which.
        recur = counts.sum() - counts.max() >= 2 * (len(distinct) - 1)
        if (distinct == np.round(distinct)).all() and abs(distinct).max() < 2**24:
            step = float(np.gcd.reduce(np.diff(distinct).astype(int))) if recur else 1.0
        elif recur:
            span = distinct[-1] - distinct[0]
            step = span / np.round(span / np.diff(distinct).min())
        else:
            return None
        found = cls(float(distinct[abs(distinct).argmin()]) + 0.0, float(step))
        fits = abs(found.rounded(distinct) - distinct).max() <= _SLACK * step
        return found if fits and step >= _FINEST * sd else None

    def rounded(
        self, values: np.ndarray, low: float = -math.inf, high: float = math.inf
    ) -> np.ndarray:
        """To the nearest point between `low` and `high`."""
        first, last = ((x - self.origin) / self.step for x in (low, high))
        places = np.round((values - self.origin) / self.step)
        places = places.clip(np.ceil(first - _SLACK), np.floor(last + _SLACK))
        found = self.origin + self.step * places
        for bound in (low, high):
            found[abs(found - bound) <= _SLACK * self.step] = bound
        return found

    def jittered(self, values: Table, low: float = -math.inf, high: float = math.inf) -> Table:
        """Each is drawn evenly from those that it stands for, always with the same numbers."""

        def drawn(piece: Piece) -> np.ndarray:
            noise = np.random.default_rng(piece.rows.start).uniform(-0.5, 0.5, piece.values.shape)
            return (piece.values + self.step * noise).clip(low, high)

        return values.mapped(drawn)
