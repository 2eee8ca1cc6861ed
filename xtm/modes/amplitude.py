"""Fields that are rough or calm as a whole ⇄ fields whose size varies as the map's does."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps


@dataclass(frozen=True)
class Amplitude(Layer):
    """y = x exp[(γ − 1) u − offset], where u is the log roughness of x less its `center`.

    So the log roughness varies γ times as much. Beyond ± `reach`, u acts no further.

    Attributes
    ----------
    pairs : (2, pairs)
        Adjacent cells. The roughness is the mean size of their differences.
    power : float
        γ.
    """

    kind = "amplitude"
    mixes_cells = True

    pairs: Annotated[np.ndarray, Saved(("side", "pair"), np.int32)]
    power: float
    center: float
    reach: float
    offset: float = 0.0

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        u = (log_roughness(values, self.pairs) - self.center + self.offset) / self.power
        log_scale = self._log_scale(u)
        of_radius = np.log(self.power) * (abs(u) < self.reach) / values.shape[1]
        return values * np.exp(-log_scale), -log_scale - of_radius

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values * np.exp(self._log_scale(log_roughness(values, self.pairs) - self.center))

    def summary(self) -> dict[str, str]:
        return {"whole fields": "some are rough and others calm"}

    def check(self) -> None:
        require(len(self.pairs) == 2 and self.pairs.min() >= 0, "'pairs' does not index the cells")
        require(self.power > 0 and self.reach > 0, "the amplitude cannot be inverted")

    def _log_scale(self, u: np.ndarray) -> np.ndarray:
        return (self.power - 1) * u.clip(-self.reach, self.reach) - self.offset


def log_roughness(fields: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """(fields, 1)."""
    first, second = (fields.take(cells, axis=1) for cells in pairs)
    return np.log(abs(first - second).mean(axis=1, keepdims=True) + 1e-300)
