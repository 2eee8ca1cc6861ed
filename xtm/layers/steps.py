"""When each field falls, and what else is known of it."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Steps:
    """One row a field. Runs follow one another, each in time order.

    Attributes
    ----------
    history : (fields,)
        How many steps lead up to this one without a gap.
    phases : (fields, 2)
        The fraction of the year, and of the day.
    forcing : (fields, predictors)
    driven : (fields, cells), or None
        The anomalies that other variables or levels foretell.
    """

    history: np.ndarray
    phases: np.ndarray
    forcing: np.ndarray
    driven: np.ndarray | None = None

    @classmethod
    def independent(cls, fields: int, predictors: int = 0) -> "Steps":
        return cls(np.zeros(fields, int), np.zeros((fields, 2)), np.zeros((fields, predictors)))

    def __len__(self) -> int:
        return len(self.history)

    def __getitem__(self, rows: np.ndarray | slice) -> "Steps":
        driven = None if self.driven is None else self.driven[rows]
        return Steps(self.history[rows], self.phases[rows], self.forcing[rows], driven)

    def picked(self, rows: np.ndarray) -> "Steps":
        """Those `rows`, each with the history that it has among them."""
        found, index = self[rows], np.arange(len(rows))
        starts = np.maximum.accumulate(index * (np.diff(rows, prepend=-2) != 1))
        return replace(found, history=np.minimum(found.history, index - starts))

    def repeated(self, runs: int) -> "Steps":
        return self[np.tile(np.arange(len(self)), runs)]
