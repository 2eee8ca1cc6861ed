"""How long it stays wet or dry, and how long heavy rain lasts."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from xtm.layers.contract import Linear, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled
from xtm.system.products import product

WINDOWS = ((1, 1), (2, 5), (6, 30))  # of lags
_LAGS = WINDOWS[-1][-1]
_MOST_FEEDBACK = 0.8  # summed over the lags, at any level; under 1, so that runs are stable
# The excess of a standard normal over the first has this mean and this slope.
_HIGH, _MEAN, _SLOPE = 0.5, 0.198, 0.309


@dataclass(frozen=True)
class Persistence(Linear):
    """`scale` × z, where z(t) = x(t) + Σ_l α_l z(t − l) + β_l heavy(z(t − l)), cell by cell.

    heavy(z) is the excess of z over ½, less its regression on z.

    Attributes
    ----------
    effects : (terms, 6)
        On the sums of α and of β over each of the `WINDOWS`.
    """

    kind = "persistence"

    covariates: Covariates
    scale: Annotated[np.ndarray, Saved(("cell",))]
    effects: Annotated[np.ndarray, Saved(("term", "effect"))]

    @property
    def memory(self) -> int:
        return _LAGS

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        plain = np.ascontiguousarray(values / self.scale)
        _filter(plain.copy(), self._weights(steps), -1.0, plain)
        return plain, -np.log(self.scale)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self.resumed(values, steps, None)[0]

    def resumed(self, values: np.ndarray, steps: Steps, past: Any) -> tuple[np.ndarray, Any]:
        """The `past` is the last of z."""
        found = np.vstack([values[:0] if past is None else past, values], dtype=float)
        known, found = len(found) - len(values), np.ascontiguousarray(found)
        _filter(found, np.pad(self._weights(steps), [(known, 0), (0, 0), (0, 0)]), 1.0, found)
        return found[known:] * self.scale, found[-_LAGS:].copy()

    def linearized(self) -> "Persistence":
        return replace(self, effects=self.effects * np.tile([1, 0], len(WINDOWS)))

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        found = np.ascontiguousarray(values * self.scale)
        _filter_transposed(found, self._weights(steps))
        return found

    def summary(self) -> dict[str, str]:
        return {"occurrence and amount": "each has its own persistence"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == 2 * len(WINDOWS)
        require(fits and (self.scale > 0).all(), "the persistence has the wrong terms")

    def _weights(self, steps: Steps) -> np.ndarray:
        """(steps, lags, 2): α and β, which are 0 beyond each step's history."""
        sums = product(self.covariates.at(steps), self.effects).reshape(len(steps), -1, 2)
        slopes = sums[..., :1] + sums[..., 1:] * [-_SLOPE, 1 - _SLOPE]
        sums /= np.maximum(abs(slopes).max(axis=2).sum(axis=1) / _MOST_FEEDBACK, 1)[:, None, None]
        lengths = np.array([last + 1 - first for first, last in WINDOWS])
        weights = np.repeat(sums / lengths[:, None], lengths, axis=1)
        return weights * (np.arange(_LAGS) < steps.history[:, None])[..., None]


@compiled(nogil=True)
def _filter(read: np.ndarray, weights: np.ndarray, sign: float, found: np.ndarray) -> None:
    """Add to `found`, or take from it, what the past of `read` predicts. They may be one array."""
    total = np.empty(found.shape[1])
    for step in range(len(found)):
        total[:] = 0
        for lag in range(1, min(step, weights.shape[1]) + 1):
            plain, heavy, past = (
                weights[step, lag - 1, 0],
                weights[step, lag - 1, 1],
                read[step - lag],
            )
            plain -= _SLOPE * heavy
            for cell in range(len(total) if plain or heavy else 0):
                total[cell] += plain * past[cell] + heavy * (max(past[cell] - _HIGH, 0) - _MEAN)
        for cell in range(len(total)):
            found[step, cell] += sign * total[cell]


@compiled(nogil=True)
def _filter_transposed(values: np.ndarray, weights: np.ndarray) -> None:
    for step in range(len(values) - 1, 0, -1):
        for lag in range(1, min(step, weights.shape[1]) + 1):
            for cell in range(values.shape[1]):
                values[step - lag, cell] += weights[step, lag - 1, 0] * values[step, cell]
