"""Each cell's spread and skew, where they change with the forcing or the season."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.system.products import product

MOST_SKEW = 0.6
_MEAN_HYPERBOLA = 1.3545  # of √(1 + u²), for a standard normal u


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
class VaryingSkew(Layer):
    """An anomaly is u + skew √(1 + u²), standardized. `effects` are on the skew."""

    kind = "varying_skew"

    covariates: Covariates
    effects: Annotated[np.ndarray, Saved(("term", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        skew = self._skew(steps)
        plain = unskewed(values, skew)
        return plain, np.log(_sd(skew) / (1 + skew * plain / np.hypot(1, plain)))

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return skewed(values, self._skew(steps))

    def summary(self) -> dict[str, str]:
        return {"shape": f"the skew changes with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        require(self.covariates.fits(self.effects), "the varying skew has the wrong terms")

    def _skew(self, steps: Steps) -> np.ndarray:
        return product(self.covariates.at(steps), self.effects).clip(-MOST_SKEW, MOST_SKEW)


def _sd(skew: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1 + skew**2 * (2 - _MEAN_HYPERBOLA**2))


def skewed(plain: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    return (plain + skew * (np.sqrt(1 + plain**2) - _MEAN_HYPERBOLA)) / _sd(skew)


def unskewed(values: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    lifted = _sd(skew) * values + skew * _MEAN_HYPERBOLA
    return (lifted - skew * np.sqrt(lifted**2 + 1 - skew**2)) / (1 - skew**2)
