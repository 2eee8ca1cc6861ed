"""The chain from a cell's values to the innovations that the map learns."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.margins.climate import Climate, changing_climate, steady_climate
from xtm.margins.persistence import Persistence, fit_persistence
from xtm.margins.steps import Design, Steps
from xtm.margins.swing import Swing, fit_swing
from xtm.margins.warp import Warp


@dataclass(frozen=True)
class Margins:
    """Values ⇄ latent ⇄ anomalies ⇄ innovations, all shaped (fields, cells)."""

    climate: Climate
    persistence: Persistence
    warp: Warp | None = None
    swing: Swing | None = None

    def training_innovations(self, latent: np.ndarray, steps: Steps) -> np.ndarray:
        return self._whiten(self.climate.standardize(latent, steps), steps)

    def with_swing(self, latent: np.ndarray, steps: Steps, areas: np.ndarray) -> "Margins":
        """Add the memory of the area mean, if the training runs show any."""
        weights = areas * np.exp(self.climate.log_sd[0]) / self.persistence.filters[-1, 0]
        swing = fit_swing(self.training_innovations(latent, steps), steps.history, weights)
        return replace(self, swing=swing)

    def to_anomalies(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        mean, sd = self.climate.at(steps)
        return ((values if self.warp is None else self.warp.to_latent(values)) - mean) / sd

    def to_innovations(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._whiten(self.to_anomalies(values, steps), steps)

    def log_slope(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """The log Jacobian of `to_innovations`, value by value."""
        slope = self.persistence.log_slope(steps.history) - np.log(self.climate.at(steps)[1])
        if self.warp is not None:
            slope = slope + self.warp.log_slope(values)
        return np.broadcast_to(slope, values.shape)

    def from_anomalies(self, anomalies: np.ndarray, steps: Steps) -> np.ndarray:
        mean, sd = self.climate.at(steps)
        latent = mean + sd * anomalies
        return latent if self.warp is None else self.warp.to_values(latent)

    def from_innovations(self, innovations: np.ndarray, steps: Steps) -> np.ndarray:
        if self.swing is not None:
            innovations = self.swing.restore(innovations, steps.history)
        return self.from_anomalies(self.persistence.color(innovations, steps.history), steps)

    def _whiten(self, anomalies: np.ndarray, steps: Steps) -> np.ndarray:
        fields = self.persistence.whiten(anomalies, steps.history)
        return fields if self.swing is None else self.swing.remove(fields, steps.history)


def fit_margins(
    latent: np.ndarray,
    steps: Steps,
    design: Design | None,
    pools: Pools,
    known: Climate | None = None,
) -> Margins:
    """Without a `design`, the fields are independent."""
    if design is None:
        return Margins(known or steady_climate(latent, pools), Persistence(latent[:0].copy()))
    climate = known or changing_climate(latent, steps, design, pools)
    terms = 0 if known else 1 + len(design.center)
    return Margins(
        climate, fit_persistence(climate.standardize(latent, steps), steps.history, terms, pools)
    )
