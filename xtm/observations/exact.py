"""Meet exact observations to round-off, in the user's units and within the bounds."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from xtm.layers.bounds import Bounds
from xtm.observations.seen import Seen

# The ridge keeps the round-off in sums that repeat one another from counting as knowledge.
_ROUNDS, _RIDGE, _ROUND_OFF = 40, 1e-8, 1e-13


@dataclass(frozen=True)
class Exact:
    """Tables are (runs, steps × cells).

    Attributes
    ----------
    pinned, pins
        The sites whose values are known, and those.
    sites, weights, values
        The other sites that enter a sum; the sums' weights (sums, sites); and what they add up to.
    """

    bounds: Bounds | None
    pinned: np.ndarray
    pins: np.ndarray
    sites: np.ndarray
    weights: sparse.csr_array
    values: np.ndarray

    @classmethod
    def of(cls, seen: Seen, bounds: Bounds | None, steps: int) -> "Exact":
        """From the rows of `seen` that have no error. It is as from `Seen.reduced`."""
        cells, sums = (seen[(seen.errors == 0) & kind] for kind in (seen.is_cell, ~seen.is_cell))
        sites = np.unique(sums.sites)
        return cls(
            bounds, cells.first_sites, cells.values, sites, sums.over(steps)[:, sites], sums.values
        )

    def impose(self, table: np.ndarray, slopes: np.ndarray) -> None:
        """In place. Each value moves as its slope allows, and less when it is near a bound."""
        table[:, self.pinned] = self.pins
        if len(self.sites):
            for runs in [table] if self.bounds is None else table[:, None]:
                runs[:, self.sites] = self._met(runs[:, self.sites].T, slopes[self.sites]).T

    def _met(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """`values` is (sites, runs), and one run if there are bounds."""
        (low, high), weights, worst = _ends(self.bounds), self.weights, np.inf
        for _ in range(_ROUNDS):
            misses, before = self.values[:, None] - weights @ values, worst
            worst = np.max(abs(misses) / (abs(weights) @ (abs(values) + slopes[:, None])))
            if worst < _ROUND_OFF or abs(worst / before - 1) < 1e-3:
                break
            room = np.minimum(values[:, 0] - low, high - values[:, 0]) + 1e-7 * slopes
            spread = sparse.diags_array(np.minimum(room, 10 * slopes)) @ weights.T
            normal = weights @ spread
            factor = splu((normal + sparse.diags_array(_RIDGE * normal.diagonal())).tocsc())
            values = (values + spread @ factor.solve(misses)).clip(low, high)
        return values


def _ends(bounds: Bounds | None) -> tuple[float, float]:
    return (-np.inf, np.inf) if bounds is None else (bounds.low, bounds.high)
