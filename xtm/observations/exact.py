"""Meet exact observations to round-off, in the user's units and within the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from xtm.layers.bounds import Bounds
from xtm.observations.linear import LinearObservations

# A ridge keeps the round-off in sums that repeat one another from counting as knowledge. The
# second is for misses that are still more than that after a few rounds.
_RIDGES, _FEW_ROUNDS = (1e-8, 1e-12), 3
_ROUNDS, _HALVINGS, _ROUND_OFF, _NEAR_ENOUGH = 150, 30, 1e-13, 3e-7
_DEPTH, _AT_REST = 0.5, 1e-6  # how far beyond its bound a value on it starts; its weight in a step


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
    def of(cls, seen: LinearObservations, bounds: Bounds | None, steps: int) -> "Exact":
        """From the rows of `seen` that have no error, as from `LinearObservations.reduced`."""
        cells, sums = (seen[(seen.errors == 0) & kind] for kind in (seen.is_cell, ~seen.is_cell))
        sites = np.unique(sums.sites)
        return cls(
            bounds, cells.first_sites, cells.values, sites, sums.over(steps)[:, sites], sums.values
        )

    def impose(self, table: np.ndarray, slopes: np.ndarray) -> None:
        """In place. Each value moves as its slope allows, and less when it is near a bound.

        One that is on a bound leaves it only if the others cannot do the work.
        """
        table[:, self.pinned] = self.pins
        if len(self.sites):
            # Far from any bound, every round of every run has the same equations.
            factored, slopes = lru_cache(1)(self._factored), slopes[self.sites, None]
            for runs in [table] if self.bounds is None else table[:, None]:
                runs[:, self.sites] = self._met(runs[:, self.sites].T, slopes, factored).T

    @cached_property
    def _magnitudes(self) -> sparse.csr_array:
        return abs(self.weights)

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return sparse.csr_array(self.weights.T)

    @cached_property
    def _groups(self) -> np.ndarray:
        """(sums,): those that share cells, if only through others, have one number."""
        return connected_components(self._magnitudes @ self._magnitudes.T, directed=False)[1]

    def _factored(self, ease: bytes, ridge: float) -> SuperLU:
        """The normal equations. `ease` comes as bytes, which a cache can compare."""
        normal = self.weights * np.frombuffer(ease) @ self._transposed
        return splu(sparse.csc_array(normal + sparse.diags_array(ridge * normal.diagonal())))

    def _met(
        self, values: np.ndarray, slopes: np.ndarray, factored: Callable[[bytes, float], SuperLU]
    ) -> np.ndarray:
        """The nearest that meet the sums, by Newton's method on the dual problem.

        The `values` are (sites, runs), and within bounds of one run.
        """
        low, high = (-np.inf, np.inf) if self.bounds is None else self.bounds[:2]
        weights, room, worst = self.weights, np.minimum(values - low, high - values)[:, :1], np.inf
        ease = np.where(room > 0, room.clip(1e-3 * slopes, 10 * slopes), slopes)
        unclipped = values + _DEPTH * slopes * ((values >= high) * 1 - (values <= low))
        sizes = self._magnitudes @ (abs(values) + 1e-3 * slopes)
        for done in range(_ROUNDS):
            values = unclipped.clip(low, high)
            misses, before = self.values[:, None] - weights @ values, worst
            worst = np.max(abs(misses) / sizes)
            if worst < _ROUND_OFF or _NEAR_ENOUGH > worst > before / 2:
                break
            ridge = _RIDGES[bool(done >= _FEW_ROUNDS and worst > _NEAR_ENOUGH)]
            free = np.where(values[:, :1] == unclipped[:, :1], ease, _AT_REST * ease).astype(float)
            pulls = factored(free.tobytes(), ridge).solve(misses)
            if self.bounds is not None:
                pulls *= self._lengths(unclipped[:, 0], ease[:, 0], pulls[:, 0])[self._groups, None]
            unclipped = unclipped + ease * (self._transposed @ pulls)
        return values

    def _lengths(self, unclipped: np.ndarray, ease: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """(groups,): how much of a step to take, if values leave a bound on the way."""
        assert self.bounds is not None
        groups, (low, high, _) = self._groups, self.bounds

        def overshoot(lengths: np.ndarray) -> np.ndarray:
            moved = unclipped + ease * (self._transposed @ (pulls * lengths[groups]))
            return np.bincount(groups, pulls * (self.weights @ moved.clip(low, high) - self.values))

        upper = np.ones(groups.max() + 1)
        lower = np.where(overshoot(upper) <= -1e-3 * overshoot(0 * upper), 1, 1e-12)
        for _ in range(_HALVINGS * (lower < 1).any()):
            middle = np.sqrt(lower * upper)
            lower, upper = np.where(overshoot(middle) > 0, [lower, middle], [middle, upper])
        return upper
