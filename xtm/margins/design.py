"""The regressors that follow from each field's season and forcing."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.layers.contract import require
from xtm.layers.covariates import cycles
from xtm.layers.steps import Steps

BENDS = 2  # of a new fit
_MOST_TERMS = 100  # of any kind


@dataclass(frozen=True)
class Design:
    """The regressors of the mean and of the log spread. With none, each is a constant.

    The columns of `Steps.forcing` are the predictors, then the trend, and then the lags.

    Attributes
    ----------
    harmonics : (int, int)
        Of the year, and of the day.
    center, scale : (predictors,)
        They take each predictor's fitted range to u from −1 to 1.
    bends : int
        How many of 1 − u² and u (1 − u²) each predictor has. They are 0 beyond that range.
        Formats 1 and 2 have none; their u is a standard score, and they have a term in u².
    trend : bool
        Whether there is a trend in time besides the predictors.
    lags : int
        Of each predictor.
    """

    harmonics: tuple[int, int] = (0, 0)
    center: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()
    bends: int = 0
    trend: bool = False
    lags: int = 0

    @property
    def columns(self) -> int:
        """Of `Steps.forcing`."""
        return len(self.center) * (1 + self.lags) + self.trend

    @property
    def ends(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Each predictor's lowest fitted value, and its highest."""
        low, high = np.add(self.center, np.outer([-1, 1], self.scale)).tolist()
        return tuple(low), tuple(high)

    def cycles(self, steps: Steps) -> np.ndarray:
        """(fields, terms), starting with the constant."""
        return cycles(steps.phases, self.harmonics)

    def linear(self, steps: Steps) -> np.ndarray:
        """(fields, terms): the cycles, and the response of pattern scaling."""
        return np.column_stack([self.cycles(steps), self._scaled(steps)])

    def response(self, steps: Steps) -> np.ndarray:
        """(fields, terms): the slopes, the trend, the bends, slopes by season, and the lags."""
        u, count = self._scaled(steps), len(self.center)
        inside = u.clip(-1, 1)
        bends = [inside**k * (1 - inside**2) for k in range(self.bends)] or [u**2]
        annual = cycles(steps.phases, (min(self.harmonics[0], 1), 0))[:, 1:]
        seasonal = (u[:, :, None] * annual[:, None]).reshape(len(steps), -1)
        trend, lags = np.split(steps.forcing[:, count : self.columns], [self.trend], axis=1)
        return np.column_stack([u, trend, *bends, seasonal, lags / np.tile(self.scale, self.lags)])

    def of_mean(self, steps: Steps) -> np.ndarray:
        return np.column_stack([self.cycles(steps), self.response(steps)])

    def of_spread(self, steps: Steps) -> np.ndarray:
        return cycles(steps.phases, (min(self.harmonics[0], 3), min(self.harmonics[1], 1)))

    def within_range(self, steps: Steps) -> Steps:
        """With each predictor held to its fitted range; the very same, if none leaves that."""
        u, forcing = self._scaled(steps), steps.forcing.copy()
        excess = (u - u.clip(-1, 1)) * (abs(u) > 1 + 1e-9)
        forcing[:, : len(self.center)] -= excess * self.scale
        return replace(steps, forcing=forcing) if excess.any() else steps

    def check(self) -> None:
        """Of one that was loaded."""
        counts = *self.harmonics, self.bends, self.lags
        require(
            all(0 <= count <= _MOST_TERMS for count in counts), "its design has the wrong terms"
        )
        has_scale = len(self.center) == len(self.scale) and all(x > 0 for x in self.scale)
        require(has_scale, "its forcing has no scale")

    def _scaled(self, steps: Steps) -> np.ndarray:
        return (steps.forcing[:, : len(self.center)] - self.center) / self.scale


def solver(regressors: np.ndarray) -> np.ndarray:
    """The least-squares operator (terms, fields). Terms that the times cannot tell apart share."""
    return np.linalg.pinv(regressors, rcond=1e-6)
