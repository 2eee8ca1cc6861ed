"""Skewed or bounded values ⇄ an unbounded latent field, by one rising curve for all cells."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.bounds import Bounds
from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps


@dataclass(frozen=True)
class Warp(Layer):
    """Straight pieces between knots, continued straight beyond them as far as the bounds.

    Every latent value past a bound's own stands for that bound. The straight continuation lets
    samples pass the training maximum without a power's explosion.

    Attributes
    ----------
    low, high : float
        The bounds, infinite where there is none.
    values, latent
        The knots.
    """

    kind = "warp"

    low: float
    high: float
    values: Annotated[np.ndarray, Saved(("knot",))]
    latent: Annotated[np.ndarray, Saved(("knot",))]

    @classmethod
    def through(cls, low: float, high: float, values: np.ndarray, latent: np.ndarray) -> "Warp":
        """Without the knots that round-off has merged."""
        rises = (np.diff(values) > 0) & (np.diff(np.maximum.accumulate(latent)) > 0)
        keep = np.append(True, rises)
        return cls(low, high, values[keep], latent[keep])

    @classmethod
    def straight(cls) -> "Warp":
        return cls(-np.inf, np.inf, np.arange(2.0), np.arange(2.0))

    @property
    def bounds(self) -> Bounds | None:
        if np.isinf(self.low) and np.isinf(self.high):
            return None
        return Bounds(self.low, self.high, np.ptp(self.values))

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        return self.to_latent(values), self.log_slope(values)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self.to_values(values)

    def summary(self) -> dict[str, str]:
        if self.bounds is None:
            return {"scale": "the values are straightened by one curve for all cells"}
        limits = (("below", self.low), ("above", self.high))
        return {
            "bounds": " and ".join(f"none {side} {x:g}" for side, x in limits if np.isfinite(x))
        }

    def check(self) -> None:
        rises = np.diff([self.values, self.latent])
        require(rises.size and (rises > 0).all(), "the warp does not rise")
        inside = self.low <= self.values[0] and self.values[-1] <= self.high
        require(inside, "the warp passes its bounds")

    @property
    def latent_bounds(self) -> np.ndarray:
        return self.to_latent(np.array([self.low, self.high], float))

    def to_values(self, latent: np.ndarray) -> np.ndarray:
        return _through(latent, self.latent, self.values).clip(self.low, self.high)

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return _through(values, self.values, self.latent)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log Jacobian of `to_latent`."""
        slopes = np.log(np.diff(self.latent) / np.diff(self.values))
        return slopes[np.searchsorted(self.values[1:-1], values)]


def _through(x: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    result = np.interp(x, knots, images)
    for beyond, end, inner in ((x < knots[0], 0, 1), (x > knots[-1], -1, -2)):
        slope = (images[end] - images[inner]) / (knots[end] - knots[inner])
        result[beyond] += slope * (x[beyond] - knots[end])
    return result
