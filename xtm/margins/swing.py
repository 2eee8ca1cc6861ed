"""The slow swing of the whole map, which is remembered longer than any one cell's weather."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtm.margins.persistence import Persistence, burg

_HIGHEST_ORDER = 12


@dataclass(frozen=True)
class Swing:
    """A stationary autoregression for the area mean of the cells' innovations.

    What its past predicts is taken out of each field along `pattern`. That depends on earlier
    steps alone, so the Jacobian is 1.

    Attributes
    ----------
    weights, pattern : (cells,)
        The mean is `weights` @ field, and `weights` @ `pattern` is 1.
    partial : (order,)
    """

    weights: np.ndarray
    pattern: np.ndarray
    partial: np.ndarray

    @cached_property
    def _series(self) -> Persistence:
        return Persistence(self.partial[:, None])

    def _lead(self, history: np.ndarray) -> np.ndarray:
        return self._series.filters[np.minimum(history, len(self.partial)), 0]

    def remove(self, fields: np.ndarray, history: np.ndarray) -> np.ndarray:
        mean = fields @ self.weights[:, None]
        surprise = self._series.whiten(mean, history) / self._lead(history)
        return fields - (mean - surprise) * self.pattern

    def restore(self, fields: np.ndarray, history: np.ndarray) -> np.ndarray:
        surprise = np.einsum("ij,j->i", fields, self.weights)[:, None]
        mean = self._series.color(surprise * self._lead(history), history)
        return fields + (mean - surprise) * self.pattern

    def expect(self, means: np.ndarray, history: int) -> np.ndarray:
        """The expected field (runs, cells) after the area means (runs, steps) so far."""
        return self._series.expect(means[..., None], history)[0] * self.pattern


def fit_swing(fields: np.ndarray, history: np.ndarray, weights: np.ndarray) -> Swing | None:
    """Of the order that Akaike's criterion chooses, or None if the mean shows no memory."""
    weights = weights / weights.sum()
    mean = fields @ weights
    partial = burg(mean[:, None], history, _HIGHEST_ORDER, lambda raw, count: raw)[:, 0]
    # The extra 2 at the first lag keeps chance from starting one.
    gains = np.cumsum(-np.count_nonzero(history) * np.log1p(-(partial**2)) - 2) - 2
    if not len(gains) or gains.max() <= 0:
        return None
    return Swing(weights, mean @ fields / (mean @ mean), partial[: np.argmax(gains) + 1])
