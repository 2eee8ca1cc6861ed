"""A generalized Pareto tail, fitted by L-moments (Hosking and Wallis 1997)."""

from typing import NamedTuple

import numpy as np
from scipy import special

EXPONENTIAL, NORMAL = 0.0, -0.17  # shapes; a normal's is that of its highest few percent
_MOST_SHAPE = 0.25
_FEWEST = 10
_TRUST = 0.35  # the highest values come from a few storms, and say little of the shape


class Tail(NamedTuple):
    """Of the `share` of values that exceed `threshold`."""

    threshold: float
    share: float
    scale: float
    shape: float

    @classmethod
    def fit(
        cls, ordered: np.ndarray, share: float, usual: float, trust: float = _TRUST
    ) -> "Tail | None":
        """The shape is drawn toward `usual`. Values that are few, or pile up, have no tail."""
        count = round(share * len(ordered))
        if count < _FEWEST:
            return None
        threshold = ordered[-count - 1]
        excess = ordered[-count:] - threshold
        if excess[-count // 4] == excess[-1]:
            return None
        own = 2 - excess.mean() / np.mean(excess * np.linspace(-1, 1, count))
        shape = np.clip(usual + trust * (own - usual), -_MOST_SHAPE, _MOST_SHAPE)
        return cls(threshold, share, excess.mean() * (1 - shape), shape)

    def exceeded_with(self, chances: np.ndarray) -> np.ndarray:
        return self.threshold + self.scale * special.boxcox(self.share / chances, self.shape)
