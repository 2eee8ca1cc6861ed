"""Each cell's spread and shape, where they change with the forcing or the season."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.quadratic import PARAMETERS, inverse_spline, spline
from xtm.layers.steps import Steps
from xtm.system.products import product


@dataclass(frozen=True)
class VaryingSpread(Layer):
    """Anomalies ⇄ anomalies of one spread at all steps. `effects` are on the log sd."""

    kind = "varying_spread"

    covariates: Covariates
    effects: Annotated[np.ndarray, Saved(("term", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        log_sd = product(self.covariates.at(steps), self.effects)
        return values * np.exp(-log_sd), -log_sd

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values * np.exp(product(self.covariates.at(steps), self.effects))

    def summary(self) -> dict[str, str]:
        return {"spread": f"it changes with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        require(self.covariates.fits(self.effects), "the varying spread has the wrong terms")


@dataclass(frozen=True)
class VaryingShape(Layer):
    """Anomalies ⇄ anomalies of one shape at all steps, by a spline of `layers.quadratic`."""

    kind = "varying_shape"

    covariates: Covariates
    effects: Annotated[np.ndarray, Saved(("term", "parameter", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        plain, slopes = inverse_spline(values, self.covariates.at(steps), self.effects)
        return plain, -np.log(slopes)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return spline(values, self.covariates.at(steps), self.effects)

    def summary(self) -> dict[str, str]:
        words = self.covariates.in_words(self.effects)
        return {"shape": f"its tails change with {words}" if words else "it has tails of its own"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == PARAMETERS
        require(fits, "the varying shape has the wrong terms")
