"""Keep what was observed of a draw, while the draw gains its texture."""

import numpy as np
from scipy import sparse

from xtm.observations.linear import LinearObservations
from xtm.observations.shifts import Margins
from xtm.texture.flow import Texture

_SMOOTH_ROUNDS = 2
_CHANGE = 0.3  # in sd: what texture typically does to a cell


class Holding:
    """It takes anomalies (runs × steps, cells) back toward the sums of those at the `start`.

    An exact sum goes all the way back. One with an error, or a limit that is passed with room to
    spare, keeps the share of its change that a Kalman filter would leave. The cells nearby move
    too, or an observed one would stand out as a spike.

    The rows of `seen` after the first `equalities` are limits.
    """

    def __init__(
        self,
        texture: Texture,
        margins: Margins,
        seen: LinearObservations,
        equalities: int,
        start: np.ndarray,
    ) -> None:
        is_limit, steps = np.arange(len(seen)) >= equalities, len(margins.steps)
        is_pinned = seen.is_cell & (seen.errors == 0) & ~is_limit
        self._texture, self._margins = texture, margins
        self._sums, self._cells = seen[~is_pinned], seen.first_sites[is_pinned]
        self._start = start.reshape(-1, steps * seen.cells)
        weights = self._sums.over(steps)
        totals = abs(weights).sum(axis=0)
        self._sharing = weights @ sparse.diags_array(1 / np.where(totals > 0, totals, 1))
        totals[self._cells] = 1
        self._known = np.tile(totals > 0, len(self._start)).reshape(start.shape)
        self._wanted = self._shifts(self._start)
        errors = self._sums.errors / (abs(weights) @ margins.slopes(weights.shape[1]))
        room = np.where(is_limit[~is_pinned], self._wanted / 2, errors) ** 2
        self._left = room / (room + _CHANGE**2)

    def __call__(self, anomalies: np.ndarray) -> np.ndarray:
        """After each step of the flow, in turn."""
        if self._left.any():
            self._wanted += self._left * (self._shifts(anomalies) - self._wanted)
        for _ in range(_SMOOTH_ROUNDS):
            anomalies = anomalies + self._texture.spread_out(self._change(anomalies), self._known)
        return anomalies + self._change(anomalies)

    def _change(self, anomalies: np.ndarray) -> np.ndarray:
        """A cell that enters several sums takes the mean of their shifts."""
        change = (self._shifts(anomalies) - self._wanted) @ self._sharing
        change[:, self._cells] = (self._start - anomalies.reshape(change.shape))[:, self._cells]
        return change.reshape(anomalies.shape)

    def _shifts(self, anomalies: np.ndarray) -> np.ndarray:
        sums, margins, runs = self._sums, self._margins, anomalies.reshape(self._start.shape)
        if not len(sums):
            return np.empty((len(runs), 0))
        return margins.shifts(sums, sums.values, margins.linearized(runs))
