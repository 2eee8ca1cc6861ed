"""Some training fields as they were given, which a model keeps to be judged against."""

from dataclasses import dataclass

import numpy as np

from xtm.labels.time.clock import Runs
from xtm.layers.steps import Steps
from xtm.tables.table import Table

_VALUES, _FEWEST_FIELDS, _SEGMENTS = 2**20, 100, 5  # of a long record
_PROBES = 64


@dataclass(frozen=True)
class KeptFields:
    """All the training fields, or a few segments from all through a long record.

    Attributes
    ----------
    departures : (fields, cells), float32
        From `offset`, which keeps their precision.
    run, step : (fields,)
        As in `Runs`. An independent field is a run of one step.
    digests : (all training fields,)
        By which they are known again.
    """

    departures: np.ndarray
    offset: float
    run: np.ndarray
    step: np.ndarray
    digests: np.ndarray

    @classmethod
    def of(cls, values: Table, steps: Steps, runs: Runs | None, sites: int = 0) -> "KeptFields":
        """`sites` counts the cells of all quantities, which keep the same fields."""
        count = max(_VALUES // (sites or values.shape[1]), _FEWEST_FIELDS)
        rows = steps.segments(len(values) if values.is_whole else count, _SEGMENTS)
        kept, each = values[rows], np.arange(len(rows))
        # Values near zero may be a bound, or a pile just above one, and keep their digits.
        offset = float(kept.mean()) if abs(kept.mean()) > 10 * kept.std() else 0.0
        run, step = (each, 0 * each) if runs is None else (runs.run[rows], runs.step[rows])
        digests = values.each(lambda piece: _digests(piece.values, offset))
        departures = (kept - offset).astype(np.float32)
        return cls(departures, offset, run.astype(np.int32), step.astype(np.int32), digests)

    @property
    def values(self) -> np.ndarray:
        return self.departures.astype(float) + self.offset

    def include(self, values: np.ndarray) -> np.ndarray:
        """(fields,): which of `values` were trained on. Plain ones, as dry days, cannot tell."""
        return np.isin(_digests(values, self.offset), self.digests[self.digests != 0])


def _digests(values: np.ndarray, offset: float) -> np.ndarray:
    """(fields,): a sum of the bits of some cells, which wraps round; 0 if those are all alike."""
    some = (values[:, :: -(-values.shape[1] // _PROBES)] - offset + 0.0).astype(np.float32)
    factors = np.cumprod(np.full(some.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    sums = (some.view(np.uint32) * factors).sum(axis=1).view(np.int64)
    return np.where((np.ptp(some, axis=1) > 0) | (some.shape[1] == 1), sums, 0)
