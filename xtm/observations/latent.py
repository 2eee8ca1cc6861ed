"""Observations as the anomalies see them: each is linear, with a normal error, perhaps censored."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xtm.observations.propagation import Curves
from xtm.observations.seen import Seen
from xtm.observations.shifts import Margins

_NEAR_A_BOUND = 1.0  # errors; nearer than this, an observation says only that a value is small
_SQUARES = -2 * np.log([0.84, 0.5, 0.16])  # where its likelihood has fallen to those shares
_ASYMMETRIC, _WIDE = 0.1, 0.3  # of an error in the anomalies: beyond either, it is not normal there
_ERRORS, _ANOMALIES = np.linspace(-4.5, 4.5, 10), np.linspace(-5, 5, 11)  # the knots of its curve
_DAMPING = 0.5  # of how much the level of a sum differs from draw to draw


@dataclass(frozen=True)
class Latent:
    """`seen`.weights @ anomalies + an error of sd `seen`.errors = `seen`.values, of one quantity.

    Attributes
    ----------
    sides : (rows,)
        As from `Bounds.sides`. Where it is not 0, the value is only a limit.
    sums, of_sums, levels
        The rows whose value depends on the rest of a draw; those, in the user's units; and their
        values here in a usual draw.
    damping : (rows,)
        An sd below which the misses of a sum are not to be trusted in one step.
    alone : (rows,)
        How many sd out each observation lies.
    bent
        Of the rows whose errors are far from normal here.
    """

    margins: Margins
    seen: Seen
    sides: np.ndarray
    sums: np.ndarray
    of_sums: Seen
    levels: np.ndarray
    damping: np.ndarray
    alone: np.ndarray
    bent: Curves | None

    @classmethod
    def of(cls, margins: Margins, seen: Seen, free: np.ndarray) -> "Latent":
        """`free` (runs, sites) holds the anomalies of a few draws that know no observation."""
        errors, (least, most) = seen.errors, seen.limits(margins.warp.low, margins.warp.high)
        near = _NEAR_A_BOUND * errors
        sides = (seen.values >= most - near).astype(np.int8) - (seen.values <= least + near)
        inside = np.where(sides < 0, seen.values - least, most - seen.values)
        reach = np.sqrt(np.where(sides, inside, 0) ** 2 + _SQUARES[:, None] * errors**2)
        inner, values, outer = (seen.values - sides * reach).clip(least, most)
        inner, outer = np.where(sides, [inner, outer], values + 2 * np.outer([-1, 1], errors))
        levels_of = _Levels.of(margins, seen, free)
        levels, sd, bent = levels_of(values), np.zeros(len(seen)), None
        if errors.any():
            below, above = levels_of(inner) - levels, levels_of(outer) - levels
            sd = abs(above - below) / np.where(sides, 2, 4)
            odd = (abs(above + below) > _ASYMMETRIC * sd) | (sd > _WIDE) | (sides != 0)
            if margins.bend and (rows := np.flatnonzero(odd & (errors > 0))).size:
                usual = _sums_at(margins, seen, _ANOMALIES)
                bent = _curves(levels_of, usual, rows)
                # A sum is measured from a value that draws can have, if its error allows.
                values = np.where(
                    odd,
                    values.clip(*usual[[1, -2]]).clip(values - 5 * errors, values + 5 * errors),
                    values,
                )
        sums, damping = np.flatnonzero(~levels_of.plain), np.zeros(len(seen))
        by_draw = levels_of.by_draw(values)
        if len(sums):
            differences = by_draw.std(axis=0, ddof=1)
            damping[sums] = _DAMPING * np.maximum(differences, np.median(differences))
        alone = levels / np.hypot(max(free.std(), 1), sd) * (sides * levels >= 0)
        linear, of_sums = (
            Seen(levels_of.weights, seen.step, levels, sd),
            replace(seen[sums], values=values[sums]),
        )
        return cls(
            margins, linear, sides, sums, of_sums, by_draw.mean(axis=0), damping, alone, bent
        )

    def with_errors(
        self, rows: np.ndarray, values: np.ndarray, errors: np.ndarray, sharp: np.ndarray
    ) -> "Latent":
        """With other normal errors in those `rows`, unless they are `sharp` limits."""
        both, sides = np.array([self.seen.values, self.seen.errors]), self.sides.copy()
        normal = (sides[rows] == 0) | ~sharp
        both[:, rows[normal]], sides[rows[normal]] = (values[normal], errors[normal]), 0
        return replace(self, seen=replace(self.seen, values=both[0], errors=both[1]), sides=sides)

    def wanted(self, anomalies: np.ndarray, found: np.ndarray) -> np.ndarray:
        """(runs, rows): the values, for runs whose `anomalies` now give the values `found`."""
        wanted, margins, sums = (
            np.tile(self.seen.values, (len(found), 1)),
            self.margins,
            self.of_sums,
        )
        if len(sums):
            shifts = margins.shifts(sums, sums.values, margins.straightened(anomalies))
            wanted[:, self.sums] += found[:, self.sums] + shifts - self.levels
        return wanted


@dataclass(frozen=True)
class _Levels:
    """From the values of observations to those of `weights` @ anomalies.

    `plain` rows are distinct cells. The others are measured in free draws, which give them `found`.
    """

    margins: Margins
    seen: Seen
    weights: sparse.csr_array
    plain: np.ndarray
    found: np.ndarray
    free: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, margins: Margins, seen: Seen, free: np.ndarray) -> "_Levels":
        plain, cells = np.zeros(len(seen), bool), np.flatnonzero(seen.is_cell)
        plain[cells[np.unique(seen.first_sites[cells], return_index=True)[1]]] = True
        if plain.all():
            return cls(margins, seen, seen.weights, plain, free[:, :0], (free, free))
        weights = seen.weights.copy()
        weights.data *= margins.slopes(free.shape[1])[seen.sites]
        weights = sparse.csr_array(sparse.diags_array(1 / abs(weights).sum(axis=1)) @ weights)
        found = free @ replace(seen, weights=weights)[~plain].over(len(margins.steps)).T
        return cls(margins, seen, weights, plain, found, margins.straightened(free))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        levels, plain = np.empty(len(values)), self.plain
        if plain.any():
            levels[plain] = self.margins.anomalies(self.seen[plain], values[plain])
        levels[~plain] = self.by_draw(values).mean(axis=0)
        return levels

    def by_draw(self, values: np.ndarray) -> np.ndarray:
        """(draws, rows that are not plain)."""
        if (sums := ~self.plain).any():
            return self.found + self.margins.shifts(self.seen[sums], values[sums], self.free)
        return self.found


def _sums_at(margins: Margins, seen: Seen, anomalies: np.ndarray) -> np.ndarray:
    """(anomalies, rows): if all cells had each, or its opposite where their weight is negative."""
    weights = seen.over(len(margins.steps))
    rising, ones = weights.maximum(0), np.ones((1, weights.shape[1]))
    values = (margins.values(anomaly * ones)[0] for anomaly in anomalies)
    up, down = np.array([(rising @ x, (weights - rising) @ x) for x in values]).swapaxes(0, 1)
    return up + down[::-1]


def _curves(levels_of: _Levels, usual: np.ndarray, rows: np.ndarray) -> Curves:
    """With knots at the `usual` values, and about the observed one."""
    seen, warp = levels_of.seen, levels_of.margins.warp
    limits = seen.limits(warp.low, warp.high)
    about = seen.values.clip(*limits) + np.outer(_ERRORS, seen.errors)
    values = np.sort(np.vstack([usual, about]).clip(*limits), axis=0)
    knots = np.maximum.accumulate([levels_of(each)[rows] for each in values])
    residuals = (values - seen.values)[:, rows] / seen.errors[rows]
    return Curves(rows, knots.T, residuals.T)
