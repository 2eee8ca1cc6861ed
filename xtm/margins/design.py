"""The regressors that follow from each field's season and forcing."""

from dataclasses import dataclass

import numpy as np

from xtm.layers.covariates import cycles
from xtm.layers.steps import Steps


@dataclass(frozen=True)
class Design:
    """The regressors of the mean and of the log spread. With none, each is a constant.

    Attributes
    ----------
    harmonics : (int, int)
        Of the year, and of the day.
    center, scale : (predictors,)
        Of the forcing.
    """

    harmonics: tuple[int, int] = (0, 0)
    center: tuple[float, ...] = ()
    scale: tuple[float, ...] = ()

    def required(self, steps: Steps) -> np.ndarray:
        """(fields, terms): the constant, the cycles and the linear response."""
        return np.column_stack([cycles(steps.phases, self.harmonics), self._forcing(steps)])

    def optional(self, steps: Steps) -> np.ndarray:
        """(fields, terms): a bend in the response, and a response that differs by season."""
        forcing = self._forcing(steps)
        annual = cycles(steps.phases, (min(self.harmonics[0], 1), 0))[:, 1:]
        seasonal = (forcing[:, :, None] * annual[:, None]).reshape(len(steps), -1)
        return np.column_stack([forcing**2, seasonal])

    def of_mean(self, steps: Steps) -> np.ndarray:
        return np.column_stack([self.required(steps), self.optional(steps)])

    def of_spread(self, steps: Steps) -> np.ndarray:
        return cycles(steps.phases, (min(self.harmonics[0], 3), min(self.harmonics[1], 1)))

    def _forcing(self, steps: Steps) -> np.ndarray:
        return (steps.forcing[:, : len(self.center)] - self.center) / self.scale


def solver(regressors: np.ndarray) -> np.ndarray:
    """The least-squares operator (terms, fields). Terms that the times cannot tell apart share."""
    return np.linalg.pinv(regressors, rcond=1e-6)
