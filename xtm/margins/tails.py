"""A generalized Pareto tail, fitted by L-moments (Hosking and Wallis 1997)."""

from typing import NamedTuple

import numpy as np
from scipy import special

EXPONENTIAL, NORMAL = 0.0, -0.17  # shapes: of amounts, and of a normal's highest few percent
_SHAPES = (-0.25, 0.4)
_FEWEST, _LONE = 10, 2.0
_WEIGHT = 0.35  # the highest values come from a few storms, and say little of the shape
_MOST_ERROR = 0.2  # but so much is the most by which it errs


class Tail(NamedTuple):
    """Of the `share` of values that exceed `threshold`, on average by `excess`."""

    threshold: float
    share: float
    excess: float
    shape: float

    @classmethod
    def fit(cls, ordered: np.ndarray, share: float) -> "Tail | None":
        """Values that are few, or pile up at the top, have none."""
        count = round(share * len(ordered))
        if count < _FEWEST:
            return None
        threshold = ordered[-count - 1]
        excess = ordered[-count:] - threshold
        if excess[-count // 4] == excess[-1]:
            return None
        # One wild value, far past the next and past the heaviest tail, must not set every cell's.
        farthest, middle = special.boxcox(np.array([count, 2]), _SHAPES[1])
        if most := max(_LONE * excess[-2], excess[count // 2] * farthest / middle):
            excess[-1] = min(excess[-1], most)
        shape = 2 - excess.mean() / np.mean(excess * np.linspace(-1, 1, count))
        return cls(threshold, share, excess.mean(), shape)

    def moderated(self, heaviest: "Tail", usual: float) -> "Tail":
        """With its shape drawn toward the `usual` one, and no heavier than that of `heaviest`."""
        shape = max(usual + _WEIGHT * (self.shape - usual), self.shape - _MOST_ERROR)
        return self._replace(shape=min(shape, heaviest.shape))

    def exceeded_with(self, chances: np.ndarray) -> np.ndarray:
        shape = np.clip(self.shape, *_SHAPES)
        scale = self.excess * (1 - shape)
        return self.threshold + scale * special.boxcox(self.share / chances, shape)
