"""Some training fields as they were given, which a model keeps to be judged against."""

from dataclasses import dataclass

import numpy as np

from xtm.labels.time.clock import Runs
from xtm.tables.table import Table

_VALUES, _FEWEST_FIELDS = 2**20, 96  # of a long record


@dataclass(frozen=True)
class KeptFields:
    """All the training fields, or the first ones of a long record.

    Attributes
    ----------
    departures : (fields, cells), float32
        From `offset`, which keeps their precision.
    run, step : (fields,)
        As in `Runs`. An independent field is a run of one step.
    """

    departures: np.ndarray
    offset: float
    run: np.ndarray
    step: np.ndarray

    @classmethod
    def of(cls, values: Table, runs: Runs | None, sites: int = 0) -> "KeptFields":
        """`sites` counts the cells of all quantities, which keep the same fields."""
        count = min(max(_VALUES // (sites or values.shape[1]), _FEWEST_FIELDS), len(values))
        kept = values.whole if values.is_whole else values[np.arange(count)]
        # Values near zero may be a bound, or a pile just above one, and keep their digits.
        offset = float(kept.mean()) if abs(kept.mean()) > 10 * kept.std() else 0.0
        rows = np.arange(len(kept))
        run, step = (rows, 0 * rows) if runs is None else (runs.run[rows], runs.step[rows])
        return cls(
            (kept - offset).astype(np.float32), offset, run.astype(np.int32), step.astype(np.int32)
        )

    @property
    def values(self) -> np.ndarray:
        return self.departures.astype(float) + self.offset

    def include(self, values: np.ndarray) -> np.ndarray:
        """(fields,): which of `values` are among these. Plain ones, as dry days, cannot tell."""
        cells = np.arange(0, values.shape[1], -(-values.shape[1] // 64))
        known = {row.tobytes() for row in self.departures[:, cells] if np.ptp(row) or len(row) == 1}
        rows = (values[:, cells] - self.offset).astype(np.float32)
        return np.array([row.tobytes() in known for row in rows])
