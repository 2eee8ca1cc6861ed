"""When each field falls."""

from dataclasses import dataclass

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
    """

    history: np.ndarray
    phases: np.ndarray
    forcing: np.ndarray

    @classmethod
    def independent(cls, fields: int, predictors: int = 0) -> "Steps":
        return cls(np.zeros(fields, int), np.zeros((fields, 2)), np.zeros((fields, predictors)))

    def __len__(self) -> int:
        return len(self.history)

    def __getitem__(self, rows: np.ndarray | slice) -> "Steps":
        return Steps(self.history[rows], self.phases[rows], self.forcing[rows])

    def repeated(self, runs: int) -> "Steps":
        return self[np.tile(np.arange(len(self)), runs)]
