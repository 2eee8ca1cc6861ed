"""Limits on which values can sit with positive probability, as rain does on 0."""

from typing import NamedTuple

import numpy as np


class Bounds(NamedTuple):
    """`low` or `high` is infinite where there is none. `span` is the training values' range."""

    low: float
    high: float
    span: float

    def sides(self, values: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """−1 on the lower bound, 1 on the upper, and 0 elsewhere."""
        return (values >= self.high - margin).astype(np.int8) - (values <= self.low + margin)
