"""A layer of format 1: an autoregression of the whole map's mean."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.legacy.autoregression import Autoregression
from xtm.legacy.stepwise import Stepwise
from xtm.notices import counted


@dataclass(frozen=True)
class AreaMean(Stepwise):
    """Takes from each field the `pattern`, times what an autoregression predicts of its mean.

    That depends on earlier steps alone, so the Jacobian is 1.

    Attributes
    ----------
    weights, pattern
        The mean is `weights` @ field, and `weights` @ `pattern` is 1.
    partial
        The mean's partial autocorrelations.
    """

    kind = "area_mean"

    weights: Annotated[np.ndarray, Saved(("cell",))]
    pattern: Annotated[np.ndarray, Saved(("cell",))]
    partial: Annotated[np.ndarray, Saved(("lag",))]

    @property
    def memory(self) -> int:
        return len(self.partial)

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, float]:
        mean = self._mean(values)
        innovation = self._series.whiten(mean, steps.history) / self._gain(steps)
        return values - (mean - innovation) * self.pattern, 0.0

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        innovation = self._mean(values)
        mean = self._series.inverse(innovation * self._gain(steps), steps)
        return values + (mean - innovation) * self.pattern

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        sums = values @ self.pattern[:, None]
        carried = self._series.transposed(sums, steps) * self._gain(steps)
        return values + (carried - sums) * self.weights

    def after(self, past: Sequence[np.ndarray], steps: Steps) -> Standardize:
        expected = self._series.after([self._mean(fields) for fields in past], steps).mean
        return Standardize(expected * self.pattern, 1.0)

    def summary(self) -> dict[str, str]:
        return {"area mean": f"has a memory of its own, of {counted(self.memory, 'step')}"}

    def check(self) -> None:
        self._series.check()
        require(
            np.isclose(self.weights @ self.pattern, 1), "the area mean's pattern is not its own"
        )

    @cached_property
    def _series(self) -> Autoregression:
        return Autoregression(self.partial[:, None])

    def _mean(self, fields: np.ndarray) -> np.ndarray:
        return np.einsum("ij,j->i", fields, self.weights)[:, None]

    def _gain(self, steps: Steps) -> np.ndarray:
        return self._series.filters[self._series.orders(steps.history), 0]
