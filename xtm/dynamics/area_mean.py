"""The memory of the whole map's mean, which is longer than that of any one cell's weather."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.dynamics.autoregression import Autoregression, burg
from xtm.layers.contract import Layer, Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.notices import counted

_HIGHEST_ORDER = 12


@dataclass(frozen=True)
class AreaMean(Layer):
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
        unforeseen = self._series.whiten(mean, steps.history) / self._gain(steps)
        return values - (mean - unforeseen) * self.pattern, 0.0

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        unforeseen = self._mean(values)
        mean = self._series.inverse(unforeseen * self._gain(steps), steps)
        return values + (mean - unforeseen) * self.pattern

    def after(self, past: Sequence[np.ndarray]) -> Standardize:
        expected = self._series.after([self._mean(fields) for fields in past]).mean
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


def fit_area_mean(training: Training, weights: np.ndarray) -> AreaMean | None:
    """Of the order that Akaike's criterion chooses, or None if the mean shows no memory."""
    fields, history, weights = training.values, training.steps.history, weights / weights.sum()
    mean = fields @ weights
    partial = burg(mean[:, None], history, _HIGHEST_ORDER, lambda raw, count: raw)[:, 0]
    # The extra 2 at the first lag keeps chance from starting one.
    gains = np.cumsum(-np.count_nonzero(history) * np.log1p(-(partial**2)) - 2) - 2
    if not len(gains) or gains.max() <= 0:
        return None
    return AreaMean(weights, mean @ fields / (mean @ mean), partial[: np.argmax(gains) + 1])
