"""Observations as the anomalies see them: each is linear, with a normal error, perhaps censored.

A sum of values is not a sum of anomalies, where the margins bend. So its *miss* is measured
exactly, as the shift of all its anomalies that would meet it, and is asked of their weighted mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.margins.warp import Warp
from xtm.model.model import Model
from xtm.observations.propagation import Likelihoods
from xtm.observations.seen import Seen
from xtm.system.compiled import compiled

_NEAR_A_BOUND = 1.0  # errors; nearer than this, an observation says only that a value is small
_SQUARES = -2 * np.log([0.84, 0.5, 0.16])  # where its likelihood has fallen to those shares
_PIECES, _BENT = np.linspace(-4.5, 4.5, 19), 0.1  # in errors; the asymmetry that counts
_NUDGE, _WIDE = 0.2, 2.0  # in sd, for slopes
_FARTHEST = 1e6  # shift


@dataclass(frozen=True)
class Margins:
    """A model's, over some steps. Tables are (runs, steps × cells)."""

    warp: Warp
    inner: tuple[Layer, ...]
    steps: Steps

    @classmethod
    def of(cls, model: Model, steps: Steps) -> "Margins":
        first, *rest = model.margins
        if isinstance(first, Warp):
            return cls(first, tuple(rest), steps)
        return cls(Warp.straight(), model.margins, steps)

    def latent(self, anomalies: np.ndarray) -> np.ndarray:
        steps = self.steps.repeated(len(anomalies))
        fields = inverse(self.inner, anomalies.reshape(len(steps), -1), steps)
        return fields.reshape(anomalies.shape)

    def values(self, anomalies: np.ndarray) -> np.ndarray:
        return self.warp.inverse(self.latent(anomalies), self.steps)

    def slopes(self, sites: int) -> np.ndarray:
        """(sites,): how much a value moves with its anomaly, all in all."""
        levels = np.outer([-_WIDE, _WIDE], np.ones(sites))
        latent, slopes = (np.diff(x(levels), axis=0)[0] for x in (self.latent, self.values))
        usual = np.ptp(self.warp.values) / np.ptp(self.warp.latent) * latent
        return np.where(slopes > 0, slopes, 1e-3 * usual) / (2 * _WIDE)

    def shifts(self, seen: Seen, values: np.ndarray, anomalies: np.ndarray) -> np.ndarray:
        """(runs, rows): what the `anomalies` in each sum lack, for it to have its value."""
        latent, warp = self.latent(anomalies), self.warp
        slopes = (self.latent(anomalies + _NUDGE) - latent) / _NUDGE
        weights = seen.weights.indptr.astype(np.int64), seen.sites, seen.weights.data
        knots = warp.latent, warp.values, float(warp.low), float(warp.high)
        least, most = seen.limits(warp.low, warp.high)
        inward = 1e-9 * np.ptp(warp.values) * abs(seen.weights).sum(axis=1)
        values = values.clip(least + inward, most - inward)
        return _shifts(*map(np.ascontiguousarray, (latent, slopes)), weights, knots, values)

    def levels(self, seen: Seen, values: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """(rows,): the anomalies that give the `values`; only roughly, for rows not `plain`."""
        found, own = np.empty(len(seen)), seen[plain]
        table = own.table(len(self.steps), values[plain].clip(self.warp.low, self.warp.high))
        if plain.any():
            anomalies = forward((self.warp, *self.inner), table, self.steps)[0]
            found[plain] = anomalies.flat[own.first_sites]
        if not plain.all():
            found[~plain] = self.shifts(seen[~plain], values[~plain], np.zeros((1, table.size)))[0]
        return found


@dataclass(frozen=True)
class Latent:
    """`seen`.weights @ anomalies + an error of sd `seen`.errors = `seen`.values, of one quantity.

    Attributes
    ----------
    sides : (rows,)
        As from `Bounds.sides`. Where it is not 0, the value is only a limit.
    sums, of_sums
        The rows whose value depends on the rest of a draw; and those, in the user's units.
    levels : (rows,)
        The values as they were observed, before any change by `with_errors`.
    bent
        Of the rows whose errors are far from normal here.
    """

    margins: Margins
    seen: Seen
    sides: np.ndarray
    sums: np.ndarray
    of_sums: Seen
    levels: np.ndarray
    bent: Likelihoods | None

    @classmethod
    def of(cls, model: Model, seen: Seen, steps: Steps) -> "Latent":
        margins, errors = Margins.of(model, steps), seen.errors
        least, most = seen.limits(margins.warp.low, margins.warp.high)
        near = _NEAR_A_BOUND * errors
        sides = (seen.values >= most - near).astype(np.int8) - (seen.values <= least + near)
        inside = np.where(sides < 0, seen.values - least, most - seen.values)
        reach = np.sqrt(np.where(sides, inside, 0) ** 2 + _SQUARES[:, None] * errors**2)
        inner, values, outer = (seen.values - sides * reach).clip(least, most)
        inner, outer = np.where(sides, [inner, outer], values + 2 * np.outer([-1, 1], errors))
        plain = np.zeros(len(seen), bool)  # a table has room for one observation of each cell
        cells = np.flatnonzero(seen.is_cell)
        plain[cells[np.unique(seen.first_sites[cells], return_index=True)[1]]] = True
        levels, sd = margins.levels(seen, values, plain), np.zeros(len(seen))
        bent = None
        if errors.any():
            below, above = (margins.levels(seen, x, plain) - levels for x in (inner, outer))
            sd = abs(above - below) / np.where(sides, 2, 4)
            if (rows := np.flatnonzero((errors > 0) & (abs(above + below) > _BENT * sd))).size:
                bent = _likelihoods(
                    margins, seen, np.union1d(rows, np.flatnonzero(sides * errors)), plain
                )
        weights = seen.weights.copy()
        if not plain.all():
            weights.data *= margins.slopes(len(steps) * weights.shape[1])[seen.sites]
            weights = sparse.csr_array(sparse.diags_array(1 / abs(weights).sum(axis=1)) @ weights)
        sums = np.flatnonzero(~plain)
        of_sums = Seen(seen.weights[sums], seen.step[sums], values[sums], errors[sums])
        return cls(
            margins, Seen(weights, seen.step, levels, sd), sides, sums, of_sums, levels, bent
        )

    def with_errors(self, rows: np.ndarray, values: np.ndarray, errors: np.ndarray) -> "Latent":
        """With other normal errors in those `rows`, unless they are censored."""
        both, free = np.array([self.seen.values, self.seen.errors]), self.sides[rows] == 0
        both[:, rows[free]] = values[free], errors[free]
        return replace(self, seen=replace(self.seen, values=both[0], errors=both[1]))

    def wanted(self, anomalies: np.ndarray, found: np.ndarray) -> np.ndarray:
        """(runs, rows): the values, for runs whose `anomalies` now give the values `found`."""
        wanted = np.tile(self.seen.values, (len(found), 1))
        if len(self.sums):
            shifts = self.margins.shifts(self.of_sums, self.of_sums.values, anomalies)
            wanted[:, self.sums] += (found - self.levels)[:, self.sums] + shifts
        return wanted


def _likelihoods(margins: Margins, seen: Seen, rows: np.ndarray, plain: np.ndarray) -> Likelihoods:
    """All anomalies beyond that of a bound give the bound, and so have its likelihood."""
    own = seen[rows]
    least, most = own.limits(margins.warp.low, margins.warp.high)
    values = (own.values.clip(least, most) + np.outer(_PIECES, own.errors)).clip(least, most)
    edges = np.sort([margins.levels(own, each, plain[rows]) for each in values], axis=0)
    middles = np.vstack([least, (values[1:] + values[:-1]) / 2, most])
    squares = ((middles - own.values) / own.errors) ** 2
    heights = np.exp((squares.min(axis=0) - squares) / 2)
    return Likelihoods(
        rows, np.pad(edges.T, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf)), heights.T
    )


@compiled(nogil=True, error_model="numpy")
def _shifts(
    latent: np.ndarray,
    slopes: np.ndarray,
    weights: tuple[np.ndarray, np.ndarray, np.ndarray],
    warp: tuple[np.ndarray, np.ndarray, float, float],
    values: np.ndarray,
) -> np.ndarray:
    """Newton's method within a bracket. A cell with a negative weight shifts the other way."""
    (starts, sites, entries), (knots, images, low, high) = weights, warp
    found, rises = np.empty((len(latent), len(values))), np.diff(images) / np.diff(knots)
    for run in range(len(latent)):
        for row in range(len(values)):
            shift, below, above = 0.0, -_FARTHEST, _FARTHEST
            for _ in range(100):
                miss, rise = values[row], 0.0
                for entry in range(starts[row], starts[row + 1]):
                    weight, slope = entries[entry], slopes[run, sites[entry]]
                    x = latent[run, sites[entry]] + np.sign(weight) * slope * shift
                    k = np.searchsorted(knots[1:-1], x)
                    value = images[k] + rises[k] * (x - knots[k])
                    miss -= weight * min(max(value, low), high)
                    rise += abs(weight) * slope * rises[k] * (low < value < high)
                below, above = (shift, above) if miss > 0 else (below, shift)
                longest = 1 + abs(shift)
                step = min(max(miss / rise, -longest), longest) if rise else np.sign(miss) * longest
                if abs(step) < 1e-7 or above - below < 1e-6:
                    break
                shift = shift + step if below < shift + step < above else (below + above) / 2
            found[run, row] = shift
    return found
