"""A layer of format 1: an autoregression in each cell, held as partial autocorrelations.

Any values inside (−1, 1) give a stationary process of unit variance. A step with a short history
uses the matching lower order, which is exactly a start from the stationary state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.legacy.stepwise import Stepwise
from xtm.notices import counted
from xtm.system.compiled import compiled


@dataclass(frozen=True)
class Autoregression(Stepwise):
    """Anomalies ⇄ innovations: (a_t − Σ_k φ_k a_t−k) / σ in each cell."""

    kind = "autoregression"

    partial: Annotated[np.ndarray, Saved(("lag", "cell"))]

    @property
    def memory(self) -> int:
        return len(self.partial)

    @cached_property
    def filters(self) -> np.ndarray:
        """(order used, lag, cells): the weights of anomalies in an innovation (Durbin–Levinson)."""
        filters = np.zeros((self.memory + 1, self.memory + 1, self.partial.shape[1]))
        filters[0, 0] = 1
        for k, partial in enumerate(self.partial, start=1):
            lower = filters[k - 1, : k + 1]
            filters[k, : k + 1] = (lower - partial * lower[::-1]) / np.sqrt(1 - partial**2)
        return filters

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        used = self.orders(steps.history)
        return self.whiten(values, steps.history), np.log(self.filters[:, 0])[used]

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _recur(np.array(values, order="C"), self.orders(steps.history), self.filters)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _recur_back(np.array(values, order="C"), self.orders(steps.history), self.filters)

    def after(self, past: Sequence[np.ndarray], steps: Steps) -> Standardize:
        weights = self.filters[len(past)]
        lagged = sum(weights[lag] * earlier for lag, earlier in enumerate(past, start=1))
        return Standardize(-lagged / weights[0], 1 / weights[0])

    def summary(self) -> dict[str, str]:
        return {
            "persistence": f"a typical cell correlates at {np.median(self.partial[0]):.2f} with "
            f"its last step, and remembers {counted(self.memory, 'step')}"
        }

    def check(self) -> None:
        require(abs(self.partial).max() < 1, "the autoregression is not stationary")

    def orders(self, history: np.ndarray) -> np.ndarray:
        """The order that each step uses."""
        return np.minimum(history, self.memory)

    def whiten(self, anomalies: np.ndarray, history: np.ndarray) -> np.ndarray:
        used = self.orders(history)
        innovations = anomalies * self.filters[used, 0]
        for lag in range(1, min(self.memory + 1, len(anomalies))):
            innovations[lag:] += anomalies[:-lag] * self.filters[used[lag:], lag]
        return innovations


@compiled(nogil=True)
def _recur(values: np.ndarray, used: np.ndarray, filters: np.ndarray) -> np.ndarray:
    for step in range(len(values)):
        for lag in range(1, used[step] + 1):
            for cell in range(values.shape[1]):
                values[step, cell] -= filters[used[step], lag, cell] * values[step - lag, cell]
        for cell in range(values.shape[1]):
            values[step, cell] /= filters[used[step], 0, cell]
    return values


@compiled(nogil=True)
def _recur_back(values: np.ndarray, used: np.ndarray, filters: np.ndarray) -> np.ndarray:
    for step in range(len(values) - 1, -1, -1):
        values[step] /= filters[used[step], 0]
        for lag in range(1, used[step] + 1):
            values[step - lag] -= filters[used[step], lag] * values[step]
    return values
