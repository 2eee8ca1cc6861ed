"""Each cell's quantiles: from its sorted values, or in a long record from counts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.system.compiled import compiled
from xtm.tables.table import Table

_THRESHOLDS = np.linspace(-8, 8, 81)  # of anomalies


class CellQuantiles(NamedTuple):
    """`values` (cells, knots), and their normal scores, unless they are simply all the values."""

    fields: int
    values: np.ndarray
    scores: np.ndarray | None = None

    @classmethod
    def of(cls, anomalies: Table) -> "CellQuantiles":
        if anomalies.is_whole:
            return cls(len(anomalies), np.sort(anomalies.whole.T))
        least, survey = 1 / (len(anomalies) + 1), anomalies.survey
        scores = special.ndtri(shares_below(anomalies, _THRESHOLDS).clip(least, 1 - least))
        return cls(
            len(anomalies), _THRESHOLDS.clip(survey.low[:, None], survey.high[:, None]), scores
        )

    def at(self, levels: np.ndarray) -> np.ndarray:
        """(cells, levels of each)."""
        if self.scores is not None:
            by_cell = zip(special.ndtri(levels), self.scores, self.values, strict=True)
            return np.array([np.interp(*own) for own in by_cell])
        count = self.values.shape[1]
        place = (levels * (count + 1) - 1).clip(0, count - 1)
        lower = np.minimum(place.astype(int), count - 2)  # with one field, both are that
        under, over = (np.take_along_axis(self.values, lower + k, axis=1) for k in (0, 1))
        return under + (place - lower) * (over - under)


def shares_below(values: Table, thresholds: np.ndarray) -> np.ndarray:
    """(cells, thresholds), which are evenly spaced."""
    first, spacing, count = thresholds[0], thresholds[1] - thresholds[0], len(thresholds)
    counts = values.total(
        lambda x: _histograms(np.ascontiguousarray(x.values), first, spacing, count)
    )
    return counts[:, :-1].cumsum(axis=1) / len(values)


@compiled(nogil=True)
def _histograms(values: np.ndarray, first: float, spacing: float, count: int) -> np.ndarray:
    counts = np.zeros((values.shape[1], count + 1), np.int32)
    for start in range(0, values.shape[1], 128):  # whose counts stay in the cache
        for field in range(len(values)):
            for cell in range(start, min(start + 128, values.shape[1])):
                place = (values[field, cell] - first) / spacing + 1
                counts[cell, int(min(place, count)) if place > 0 else 0] += 1
    return counts
