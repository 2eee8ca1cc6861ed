"""Observations in terms of the anomalies: linear, with normal errors, and perhaps censored."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xtm.observations.limits import Limits
from xtm.observations.linear import LinearObservations
from xtm.observations.propagation import Curves
from xtm.observations.shifts import Margins

_NEAR_A_BOUND = 1.0  # errors; nearer than this, an observation says only that a value is small
_SQUARES = -2 * np.log([0.84, 0.5, 0.16])  # where its likelihood has fallen to those shares
_ASYMMETRIC, _WIDE = 0.1, 0.3  # of an error in the anomalies: beyond either, it is not normal there
_ERRORS, _ANOMALIES = np.linspace(-4.5, 4.5, 10), np.linspace(-5, 5, 11)  # the knots of its curve
_DAMPING = 0.5  # of how much the level of a sum differs from draw to draw


@dataclass(frozen=True)
class Latent:
    """One quantity's `observations`, as weights @ anomalies + normal errors = values.

    Attributes
    ----------
    sides : (rows,)
        As from `Bounds.sides`. Where it is not 0, the value is only a limit.
    widths : (rows,)
        How far beyond that limit the anomaly may lie, which is finite if the value was rounded.
    sums, of_sums, levels
        The rows whose value depends on the rest of a draw; those, in the user's units; and their
        values here in a usual draw.
    damping : (rows,)
        An sd below which the residuals of a sum are not to be trusted in one step.
    marginal_z : (rows,)
        Each observation's z-score under the model, ignoring the others.
    non_gaussian
        The error curves of the rows whose errors are far from normal in the anomalies.
    """

    margins: Margins
    observations: LinearObservations
    sides: np.ndarray
    widths: np.ndarray
    sums: np.ndarray
    of_sums: LinearObservations
    levels: np.ndarray
    damping: np.ndarray
    marginal_z: np.ndarray
    non_gaussian: Curves | None

    @classmethod
    def of(
        cls,
        margins: Margins,
        observations: LinearObservations,
        unconditional: np.ndarray,
        limits: Limits | None = None,
    ) -> "Latent":
        """`unconditional` (runs, sites) holds the anomalies of a few draws without observations.

        The last rows of the `observations` are those of the `limits`.
        """
        observed, errors = observations.values, observations.errors
        least, most = observations.limits(margins.warp.low, margins.warp.high)
        near = _NEAR_A_BOUND * errors
        sides = (observed >= most - near).astype(np.int8) - (observed <= least + near)
        inside = np.where(sides < 0, observed - least, most - observed)
        reach = np.sqrt(np.where(sides, inside, 0) ** 2 + _SQUARES[:, None] * errors**2)
        inner, values, outer = (observed - sides * reach).clip(least, most)
        inner, outer = np.where(sides, [inner, outer], values + 2 * np.outer([-1, 1], errors))
        levels_of = _Levels.of(margins, observations, unconditional)
        levels, sd, non_gaussian = levels_of(values), np.zeros(len(observations)), None
        if errors.any():
            below, above = levels_of(inner) - levels, levels_of(outer) - levels
            sd = abs(above - below) / np.where(sides, 2, 4)
            odd = (abs(above + below) > _ASYMMETRIC * sd) | (sd > _WIDE) | (sides != 0)
            if margins.are_nonlinear and (rows := np.flatnonzero(odd & (errors > 0))).size:
                usual = _sums_at(margins, observations, _ANOMALIES)
                non_gaussian = _curves(levels_of, usual, rows)
                # A sum is measured from a value that draws can have, if its error allows.
                values = np.where(
                    odd,
                    values.clip(*usual[[1, -2]]).clip(values - 5 * errors, values + 5 * errors),
                    values,
                )
        widths = np.full(len(observations), np.inf)
        limited = np.arange(len(observations)) >= len(observations) - len(
            limits.rows if limits else ()
        )
        if limits is not None:
            far, sides[limited] = values.copy(), limits.sides
            is_between = np.isfinite(limits.upper - limits.lower)
            far[limited] = np.where(is_between, limits.upper, values[limited])
            widths[limited] = np.where(is_between, (levels_of(far) - levels)[limited], np.inf)
        exact = levels_of.plain & (errors == 0) & ~limited
        if margins.lattice is not None and exact.any():
            sides[exact], levels[exact], widths[exact] = _before_rounding(
                margins, observations[exact], levels[exact], margins.lattice.step
            )
        sums, damping = np.flatnonzero(~levels_of.plain), np.zeros(len(observations))
        by_draw = levels_of.by_draw(values)
        if len(sums):
            differences = by_draw.std(axis=0, ddof=1)
            damping[sums] = _DAMPING * np.maximum(differences, np.median(differences))
        marginal_z = levels / np.hypot(max(unconditional.std(), 1), sd) * (sides * levels >= 0)
        linear, of_sums = (
            replace(observations, weights=levels_of.weights, values=levels, errors=sd),
            replace(observations[sums], values=values[sums]),
        )
        return cls(
            margins,
            linear,
            sides,
            widths,
            sums,
            of_sums,
            by_draw.mean(axis=0),
            damping,
            marginal_z,
            non_gaussian,
        )

    def with_errors(
        self, rows: np.ndarray, values: np.ndarray, errors: np.ndarray, sharp: np.ndarray
    ) -> "Latent":
        """With other normal errors in those `rows`, unless they are `sharp` limits."""
        both = np.array([self.observations.values, self.observations.errors])
        sides = self.sides.copy()
        normal = (sides[rows] == 0) | ~sharp
        both[:, rows[normal]], sides[rows[normal]] = (values[normal], errors[normal]), 0
        observations = replace(self.observations, values=both[0], errors=both[1])
        return replace(self, observations=observations, sides=sides)

    def targets(self, anomalies: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The values to meet, (runs, rows), in runs whose `anomalies` now give those `found`."""
        targets, margins, sums = (
            np.tile(self.observations.values, (len(found), 1)),
            self.margins,
            self.of_sums,
        )
        if len(sums):
            shifts = margins.shifts(sums, sums.values, margins.linearized(anomalies))
            targets[:, self.sums] += found[:, self.sums] + shifts - self.levels
        return targets


@dataclass(frozen=True)
class _Levels:
    """From the values of observations to those of `weights` @ anomalies.

    `plain` rows are distinct cells. The others have the values `found` in unconditional draws.
    """

    margins: Margins
    observations: LinearObservations
    weights: sparse.csr_array
    plain: np.ndarray
    found: np.ndarray
    unconditional: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(
        cls, margins: Margins, observations: LinearObservations, unconditional: np.ndarray
    ) -> "_Levels":
        plain, cells = np.zeros(len(observations), bool), np.flatnonzero(observations.is_cell)
        plain[cells[np.unique(observations.first_sites[cells], return_index=True)[1]]] = True
        if plain.all():
            found, unused = unconditional[:, :0], (unconditional, unconditional)
            return cls(margins, observations, observations.weights, plain, found, unused)
        weights = observations.weights.copy()
        weights.data *= margins.slopes(unconditional.shape[1])[observations.sites]
        weights = sparse.csr_array(sparse.diags_array(1 / abs(weights).sum(axis=1)) @ weights)
        sums = replace(observations, weights=weights)[~plain]
        found = unconditional @ sums.over(len(margins.steps)).T
        return cls(margins, observations, weights, plain, found, margins.linearized(unconditional))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        levels, plain = np.empty(len(values)), self.plain
        if plain.any():
            levels[plain] = self.margins.anomalies(self.observations[plain], values[plain])
        levels[~plain] = self.by_draw(values).mean(axis=0)
        return levels

    def by_draw(self, values: np.ndarray) -> np.ndarray:
        """(draws, rows that are not plain)."""
        if (sums := ~self.plain).any():
            return self.found + self.margins.shifts(
                self.observations[sums], values[sums], self.unconditional
            )
        return self.found


def _before_rounding(
    margins: Margins, cells: LinearObservations, levels: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The side, limit and width of the anomalies that round to each of these values.

    The limit is the end that is nearer to the mean, unless the other is beyond a bound.
    """
    low, high = margins.warp.low, margins.warp.high
    ends = cells.values + step * np.array([[-0.5], [0.5]])
    lower, upper = (margins.anomalies(cells, end.clip(low, high)) for end in ends)
    below, above = ends[0] <= low, ends[1] >= high
    sides = np.where(below | ((levels < 0) & ~above), -1, 1)
    return sides, np.where(sides < 0, upper, lower), np.where(below | above, np.inf, upper - lower)


def _sums_at(
    margins: Margins, observations: LinearObservations, anomalies: np.ndarray
) -> np.ndarray:
    """(anomalies, rows): if all cells had each, or its opposite where their weight is negative."""
    weights = observations.over(len(margins.steps))
    rising, ones = weights.maximum(0), np.ones((1, weights.shape[1]))
    values = (margins.values(anomaly * ones)[0] for anomaly in anomalies)
    up, down = np.array([(rising @ x, (weights - rising) @ x) for x in values]).swapaxes(0, 1)
    return up + down[::-1]


def _curves(levels_of: _Levels, usual: np.ndarray, rows: np.ndarray) -> Curves:
    """With knots at the `usual` values, and about the observed one."""
    observations, warp = levels_of.observations, levels_of.margins.warp
    limits = observations.limits(warp.low, warp.high)
    about = observations.values.clip(*limits) + np.outer(_ERRORS, observations.errors)
    values = np.sort(np.vstack([usual, about]).clip(*limits), axis=0)
    knots = np.maximum.accumulate([levels_of(each)[rows] for each in values])
    residuals = (values - observations.values)[:, rows] / observations.errors[rows]
    return Curves(rows, knots.T, residuals.T)
