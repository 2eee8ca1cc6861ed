"""Keep what was observed of a draw as it is, while the draw gains its texture."""

import numpy as np
from scipy import sparse

from xtm.observations.linear import LinearObservations
from xtm.observations.shifts import Margins
from xtm.texture.flow import Texture

_SMOOTH_ROUNDS = 2


class Holding:
    """It takes anomalies (runs × steps, cells) back to the sums that those at the `start` have.

    The change is spread over the cells nearby, or an observed cell would stand out as a spike.
    """

    def __init__(
        self, texture: Texture, margins: Margins, seen: LinearObservations, start: np.ndarray
    ) -> None:
        self._texture, self._margins = texture, margins
        self._sums, steps = seen[~seen.is_cell], len(margins.steps)
        self._start = start.reshape(-1, steps * seen.cells)
        self._cells = seen.first_sites[seen.is_cell]
        weights = self._sums.over(steps)
        totals = abs(weights).sum(axis=0)
        self._sharing = weights @ sparse.diags_array(1 / np.where(totals > 0, totals, 1))
        totals[self._cells] = 1
        self._known = np.tile(totals > 0, len(self._start)).reshape(start.shape)
        self._wanted = self._shifts(self._start)

    def __call__(self, anomalies: np.ndarray) -> np.ndarray:
        for _ in range(_SMOOTH_ROUNDS):
            anomalies = anomalies + self._texture.spread_out(self._change(anomalies), self._known)
        return anomalies + self._change(anomalies)

    def _change(self, anomalies: np.ndarray) -> np.ndarray:
        """A cell that enters several sums takes the mean of their shifts."""
        runs = anomalies.reshape(self._start.shape)
        change = (self._shifts(runs) - self._wanted) @ self._sharing
        change[:, self._cells] = (self._start - runs)[:, self._cells]
        return change.reshape(anomalies.shape)

    def _shifts(self, runs: np.ndarray) -> np.ndarray:
        sums, margins = self._sums, self._margins
        if not len(sums):
            return np.empty((len(runs), 0))
        return margins.shifts(sums, sums.values, margins.linearized(runs))
