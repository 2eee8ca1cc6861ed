"""Memory from step to step: an autoregression in each cell, held as partial autocorrelations.

Any values inside (−1, 1) give a stationary process of unit variance. A step with a short history
uses the matching lower order, which is exactly a start from the stationary state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.geometry.smoothing import toward_neighbors
from xtm.layers.contract import Layer, Saved, Standardize, require
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.notices import counted
from xtm.system.compiled import compiled

_HIGHEST_ORDER = 6
_STEPS_PER_LAG = 10
_STRONGEST = 0.995


@dataclass(frozen=True)
class Autoregression(Layer):
    """Anomalies ⇄ innovations: (a_t − Σ_k φ_k a_t−k) / σ in each cell."""

    kind = "autoregression"

    partial: Annotated[np.ndarray, Saved(("lag", "cell"))]

    @property
    def memory(self) -> int:
        return len(self.partial)

    @property
    def sd(self) -> np.ndarray:
        """(cells,): σ, once a run is under way."""
        return 1 / self.filters[-1, 0]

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

    def after(self, past: Sequence[np.ndarray]) -> Standardize:
        weights = self.filters[len(past)]
        pull = sum(weights[lag] * earlier for lag, earlier in enumerate(past, start=1))
        return Standardize(-pull / weights[0], 1 / weights[0])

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


def burg(
    series: np.ndarray,
    history: np.ndarray,
    highest: int,
    adjust: Callable[[np.ndarray, int], np.ndarray],
) -> np.ndarray:
    """Partial autocorrelations (lags, cells) by Burg's recursion, as far as the runs allow.

    `adjust(raw, pairs)` gives the value to go on with at each lag.
    """
    forward, backward = series.copy(), series.copy()
    partials: list[np.ndarray] = []
    for lag in range(1, highest + 1):
        rows = np.flatnonzero(history >= lag)
        if len(rows) < _STEPS_PER_LAG * (lag - 1) + 3:
            break
        now, before = forward[rows], backward[rows - 1]
        power = np.einsum("ij,ij->j", now, now) + np.einsum("ij,ij->j", before, before)
        raw = 2 * np.einsum("ij,ij->j", now, before) / (power + 1e-12)
        partials.append(np.clip(adjust(raw, len(rows)), -_STRONGEST, _STRONGEST))
        forward[rows], backward[rows] = now - partials[-1] * before, before - partials[-1] * now
    return np.reshape(partials, (len(partials), series.shape[1]))


def fit_autoregression(training: Training, terms: int) -> Autoregression | None:
    """Each lag is smoothed over the map; the last is the last that stands out from noise.

    `terms` counts the mean's regressors, each of which biases a correlation down by about 1/n.
    """
    history = training.steps.history
    if not history.any():
        return None

    def smoothed(raw: np.ndarray, pairs: int) -> np.ndarray:
        raw = raw + min(terms / len(history), 0.2) * (1 - raw**2)
        return toward_neighbors(raw, np.mean(1 - raw**2) / pairs, training.pools)

    partial = burg(training.values, history, _HIGHEST_ORDER, smoothed)
    strength = np.count_nonzero(history) * np.mean(partial**2, axis=1)
    partial = partial[: 1 + np.flatnonzero(strength > 1.5).max(initial=0)]
    return Autoregression(partial) if len(partial) else None
