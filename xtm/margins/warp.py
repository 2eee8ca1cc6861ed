"""Bounded, skewed values ⇄ an unbounded latent field, by one rising curve for all cells."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import special

from xtm.layers.bounds import Bounds
from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps

_KNOTS = 400
_TAIL_VALUES = 15  # quantiles are matched while at least this many values lie beyond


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
    def power(cls, data: np.ndarray, low: float, high: float, exponent: float) -> "Warp":
        """The distance from the lower bound to that power, less that from the upper."""
        start = low if np.isfinite(low) else data.min()
        stop = high if np.isfinite(high) else data.max()
        even = np.linspace(0, 1, _KNOTS)
        crowded = even ** (1 / exponent)
        values = [start + (stop - start) * crowded] if np.isfinite(low) else []
        values += [stop - (stop - start) * crowded] if np.isfinite(high) else []
        share = np.unique(((np.concatenate(values) - start) / (stop - start)).clip(0, 1).round(13))
        latent = np.isfinite(low) * share**exponent - np.isfinite(high) * (1 - share) ** exponent
        return _rising(low, high, np.append(start + (stop - start) * share[:-1], stop), latent)

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.low, self.high, np.ptp(self.values))

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        return self.to_latent(values), self.log_slope(values)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _through(values, self.latent, self.values).clip(self.low, self.high)

    def summary(self) -> dict[str, str]:
        limits = (("below", self.low), ("above", self.high))
        return {
            "bounds": " and ".join(f"none {side} {x:g}" for side, x in limits if np.isfinite(x))
        }

    def check(self) -> None:
        rises = np.diff([self.values, self.latent])
        require(rises.size and (rises > 0).all(), "the warp does not rise")
        inside = self.low <= self.values[0] and self.values[-1] <= self.high
        require(inside, "the warp passes its bounds")

    def to_latent(self, values: np.ndarray) -> np.ndarray:
        return _through(values, self.values, self.latent)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log Jacobian of `to_latent`."""
        slopes = np.log(np.diff(self.latent) / np.diff(self.values))
        return slopes[np.searchsorted(self.values[1:-1], values)]

    def matched(self, drawn: np.ndarray, data: np.ndarray) -> "Warp":
        """The warp that gives latent draws the quantiles of `data`, and its shares on bounds."""
        below, above = np.mean(data <= self.low), np.mean(data >= self.high)
        reach = -special.ndtri(min(_TAIL_VALUES / data.size, 0.25))
        levels = special.ndtr(np.linspace(-reach, reach, round(data.size ** (1 / 3)) + 2))
        levels = levels[(levels > below + 1 / data.size) & (levels < 1 - above - 1 / data.size)]
        targets = np.quantile(data, levels)
        # Rounded data repeat a quantile; its middle level stands for it.
        targets, group = np.unique(targets, return_inverse=True)
        levels = np.bincount(group, levels) / np.bincount(group)
        if below:
            levels, targets = np.append(below, levels), np.append(self.low, targets)
        if above:
            levels, targets = np.append(levels, 1 - above), np.append(targets, self.high)
        if not len(targets):  # a handful of values
            return self
        old = self.to_latent(targets)
        latent = self.latent + np.interp(self.latent, old, np.quantile(drawn, levels) - old)
        return _rising(self.low, self.high, self.values, latent)


def _rising(low: float, high: float, values: np.ndarray, latent: np.ndarray) -> Warp:
    """Without the knots that round-off has merged."""
    keep = np.append(True, (np.diff(values) > 0) & (np.diff(np.maximum.accumulate(latent)) > 0))
    return Warp(low, high, values[keep], latent[keep])


def _through(x: np.ndarray, knots: np.ndarray, images: np.ndarray) -> np.ndarray:
    result = np.interp(x, knots, images)
    for beyond, end, inner in ((x < knots[0], 0, 1), (x > knots[-1], -1, -2)):
        slope = (images[end] - images[inner]) / (knots[end] - knots[inner])
        result[beyond] += slope * (x[beyond] - knots[end])
    return result
