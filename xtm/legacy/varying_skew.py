"""Format 2's skew that changes with the season and the forcing."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.skew import log_slope_of_skewed, skewed, unskewed
from xtm.layers.steps import Steps
from xtm.system.products import product

_MOST_SKEW = 0.6


@dataclass(frozen=True)
class VaryingSkew(Layer):
    """An anomaly is u + skew √(1 + u²), standardized. `effects` are on the skew."""

    kind = "varying_skew"

    covariates: Covariates
    effects: Annotated[np.ndarray, Saved(("term", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        skew = self._skew(steps)
        plain = unskewed(values, skew)
        return plain, -log_slope_of_skewed(plain, skew)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return skewed(values, self._skew(steps))

    def summary(self) -> dict[str, str]:
        return {"shape": f"the skew changes with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        require(self.covariates.fits(self.effects), "the varying skew has the wrong terms")

    def _skew(self, steps: Steps) -> np.ndarray:
        return product(self.covariates.at(steps), self.effects).clip(-_MOST_SKEW, _MOST_SKEW)
