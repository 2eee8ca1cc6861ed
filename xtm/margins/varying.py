"""Each cell's spread and skew, where they change with the forcing or the season."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.geometry.pooling import Average
from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates, Search
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece

_MOST_SKEW = 0.6
_MEAN_HYPERBOLA = 1.3545  # of √(1 + u²), for a standard normal u
_GRID = np.linspace(-6, 6, 241)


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
        unskewed = _unskewed(values, skew)
        return unskewed, np.log(_sd(skew) / (1 + skew * unskewed / np.hypot(1, unskewed)))

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _skewed(values, self._skew(steps))

    def summary(self) -> dict[str, str]:
        return {"shape": f"the skew changes with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        require(self.covariates.fits(self.effects), "the varying skew has the wrong terms")

    def _skew(self, steps: Steps) -> np.ndarray:
        return product(self.covariates.at(steps), self.effects).clip(-_MOST_SKEW, _MOST_SKEW)


def _sd(skew: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1 + skew**2 * (2 - _MEAN_HYPERBOLA**2))


def _skewed(unskewed: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    return (unskewed + skew * (np.sqrt(1 + unskewed**2) - _MEAN_HYPERBOLA)) / _sd(skew)


def _unskewed(values: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    lifted = _sd(skew) * values + skew * _MEAN_HYPERBOLA
    return (lifted - skew * np.sqrt(lifted**2 + 1 - skew**2)) / (1 - skew**2)


def _parts(anomalies: Training) -> list[Average]:
    return [*[*anomalies.pools][::-1], lambda x: x]


def fit_spread(anomalies: Training, covariates: Covariates, seasonal: bool) -> VaryingSpread | None:
    """`seasonal` says that the spread is known to have a cycle, of which some may be left."""
    search = Search.of(covariates, anomalies.steps, _parts(anomalies), shown=seasonal)
    effects = search.on_log_sd(anomalies.values)
    return None if effects is None else VaryingSpread(covariates, rounded(effects))


def fit_skew(anomalies: Training, covariates: Covariates) -> VaryingSkew | None:
    def tilt(u: np.ndarray) -> np.ndarray:
        """Bounded, and blind to small changes in a normal's mean and spread."""
        return u * (0.5 - np.exp(-(u**2) * 0.2937))

    response = np.average(tilt(_skewed(_GRID, 0.1)), weights=np.exp(-(_GRID**2) / 2)) / 0.1

    def score(piece: Piece, skew: np.ndarray | float) -> np.ndarray:
        values = piece.values
        if isinstance(skew, np.ndarray):
            values = _unskewed(values, skew.clip(-_MOST_SKEW, _MOST_SKEW))
        return tilt(values) / response

    search = Search.of(covariates, anomalies.steps, _parts(anomalies))
    effects = search.effects(anomalies.values, score)
    return None if effects is None else VaryingSkew(covariates, rounded(effects))
