"""A sum of values is not a sum of anomalies, where the margins are nonlinear.

So its residual is measured exactly, as the *shift* of all its anomalies that would meet it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.margins.lattice import Lattice
from xtm.margins.warp import Warp
from xtm.model.model import Model
from xtm.observations.linear import LinearObservations
from xtm.system.compiled import compiled

_NUDGE, _WIDE = 0.2, 2.0  # in sd, for slopes
_FARTHEST, _LAST_STEP = 1e6, 1e-4  # of a shift; the error after that step is about its square
_BINS = 4096


@dataclass(frozen=True)
class Margins:
    """A model's marginal transforms, over some steps. Tables are (runs, steps × cells)."""

    warp: Warp
    inner: tuple[Layer, ...]
    steps: Steps
    lattice: Lattice | None

    @classmethod
    def of(cls, model: Model, steps: Steps) -> "Margins":
        first, *rest = model.margins
        if isinstance(first, Warp):
            return cls(first, tuple(rest), steps, model.lattice)
        return cls(Warp.straight(), model.margins, steps, model.lattice)

    @property
    def are_nonlinear(self) -> bool:
        """Whether they do more than subtract a mean and divide by an sd."""
        return len(self.inner) > 1 or len(self.warp.values) > 2 or self.warp.bounds is not None

    @cached_property
    def _pieces(self) -> np.ndarray:
        """The warp's piece at the start of each of some equal bins between its inner knots."""
        knots = self.warp.latent
        return np.searchsorted(knots[1:-1], np.linspace(knots[1], knots[-2], _BINS + 1))

    def latent(self, anomalies: np.ndarray) -> np.ndarray:
        steps = self.steps.repeated(len(anomalies))
        fields = inverse(self.inner, anomalies.reshape(len(steps), -1), steps)
        return fields.reshape(anomalies.shape)

    def values(self, anomalies: np.ndarray) -> np.ndarray:
        return self.warp.inverse(self.latent(anomalies), self.steps)

    def slopes(self, sites: int) -> np.ndarray:
        """(sites,): the secant slope of each value against its anomaly, over ±2 sd."""
        levels = np.outer([-_WIDE, _WIDE], np.ones(sites))
        latent, slopes = (np.diff(x(levels), axis=0)[0] for x in (self.latent, self.values))
        usual = np.ptp(self.warp.values) / np.ptp(self.warp.latent) * latent
        return np.where(slopes > 0, slopes, 1e-3 * usual) / (2 * _WIDE)

    def anomalies(self, cells: LinearObservations, values: np.ndarray) -> np.ndarray:
        """(rows,): of distinct `cells`, if they had those `values`."""
        table = cells.table(len(self.steps), values.clip(self.warp.low, self.warp.high))
        return forward((self.warp, *self.inner), table, self.steps)[0].flat[cells.first_sites]

    def linearized(self, anomalies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latent values, and their slopes."""
        latent = self.latent(anomalies)
        slopes = (self.latent(anomalies + _NUDGE) - latent) / _NUDGE
        return np.ascontiguousarray(latent), np.ascontiguousarray(slopes)

    def shifts(
        self,
        observations: LinearObservations,
        values: np.ndarray,
        at: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """(runs, rows): the shift that meets each sum, `at` some `linearized` anomalies."""
        warp = self.warp
        weights = (
            observations.weights.indptr.astype(np.int64),
            observations.sites,
            observations.weights.data,
        )
        knots = warp.latent, warp.values, self._pieces, float(warp.low), float(warp.high)
        least, most = observations.limits(warp.low, warp.high)
        inward = 1e-9 * np.ptp(warp.values) * abs(observations.weights).sum(axis=1)
        values = values.clip(least + inward, most - inward)
        return _shifts(*at, weights, knots, values)


@compiled(nogil=True, error_model="numpy")
def _shifts(
    latent: np.ndarray,
    slopes: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    warp: tuple[np.ndarray, np.ndarray, np.ndarray, float, float],
    values: np.ndarray,
) -> np.ndarray:
    """Newton's method within a bracket. A cell with a negative weight shifts the other way."""
    (starts, sites, entries), (knots, images, pieces, low, high) = weights, warp
    found, rises = np.empty((len(latent), len(values))), np.diff(images) / np.diff(knots)
    last, per_bin = len(rises) - 1, _BINS / max(knots[-2] - knots[1], 1e-300)
    for run in range(len(latent)):
        for row in range(len(values)):
            shift, below, above = 0.0, -_FARTHEST, _FARTHEST
            for _ in range(100):
                residual, rise = values[row], 0.0
                for entry in range(starts[row], starts[row + 1]):
                    weight, slope = entries[entry], slopes[run, sites[entry]]
                    x = latent[run, sites[entry]] + np.sign(weight) * slope * shift
                    place = (x - knots[1]) * per_bin
                    k = pieces[int(min(place, _BINS))] if place > 0 else 0
                    while k < last and x > knots[k + 1]:
                        k += 1
                    value = images[k] + rises[k] * (x - knots[k])
                    residual -= weight * min(max(value, low), high)
                    rise += abs(weight) * slope * rises[k] * (low < value < high)
                below, above = (shift, above) if residual > 0 else (below, shift)
                longest = 1 + abs(shift)
                step = (
                    min(max(residual / rise, -longest), longest)
                    if rise
                    else np.sign(residual) * longest
                )
                if abs(step) < _LAST_STEP or above - below < 1e-6:
                    shift = min(max(shift + step, below), above)
                    break
                shift = shift + step if below < shift + step < above else (below + above) / 2
            found[run, row] = shift
    return found
