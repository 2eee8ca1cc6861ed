"""The observations of one quantity, from the grid to the modelled cells, and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xtm.labels.observed.readings import Readings
from xtm.labels.screening import within_bounds
from xtm.labels.time.clock import Axis
from xtm.model.inputs import in_cells, warn_of_ignored
from xtm.model.model import Model
from xtm.notices import counted, option, warn
from xtm.observations.linear import LinearObservations
from xtm.tables.table import Table

_ERRORS_OUT = 6  # how far an error can take a value
_SINGLE_PRECISION = 2e-7
_NO_ROWS = np.empty(0, int)


@dataclass(frozen=True)
class Observed:
    """`pinned` are the exact values of cells of the grid, to which its weights refer.

    The sums of `above` and `below` are only known to lie on that side of their values.
    """

    seen: LinearObservations
    pinned: LinearObservations
    above: LinearObservations
    below: LinearObservations
    count: int

    @classmethod
    def of_equalities(
        cls, seen: LinearObservations, pinned: LinearObservations, count: int
    ) -> "Observed":
        return cls(seen, pinned, seen[_NO_ROWS], seen[_NO_ROWS], count)

    @classmethod
    def of(cls, model: Model, readings: Readings, what: str, packing: float) -> "Observed":
        """Their steps count the fields of `readings`."""
        table, weights = readings.matched.values, readings.weights
        field, place = np.nonzero(~np.isnan(table))
        weights = weights[(field * table.shape[1] + place) % weights.shape[0]]
        errors = np.broadcast_to(readings.errors, table.shape)[field, place]
        weights = _as_means(weights) if readings.are_means else weights
        on_grid = LinearObservations(weights, field, table[field, place], errors, readings.span)
        exact = on_grid.is_cell & (errors == 0)
        pinned, cells = _of_cells(model, on_grid[exact], len(table), what, packing)
        others = _of_sums(model, on_grid[~exact], readings.are_means, what)
        return cls.of_equalities(
            LinearObservations.joined([cells, _within_bounds(model, others, what)]),
            pinned,
            len(on_grid),
        )

    @classmethod
    def joined(cls, parts: Sequence["Observed"]) -> "Observed":
        kinds = zip(*(part._kinds for part in parts), strict=True)
        seen, pinned, above, below = map(LinearObservations.joined, kinds)
        return cls(seen, pinned, above, below, sum(part.count for part in parts))

    @property
    def _kinds(self) -> tuple[LinearObservations, ...]:
        return self.seen, self.pinned, self.above, self.below

    @property
    def has_limits(self) -> bool:
        return bool(len(self.above) or len(self.below))

    def at(self, steps: np.ndarray) -> "Observed":
        """With its fields at those `steps`, and without those at −1."""
        seen, pinned, above, below = (x.at(steps) for x in self._kinds)
        return Observed(seen, pinned, above, below, self.count)

    def averaged(self, means: sparse.csr_array) -> "Observed":
        """With each of its fields as a mean over steps, by the weights (fields, steps)."""
        seen, above, below = (x.spread(means) for x in (self.seen, self.above, self.below))
        return Observed(seen, self.pinned[_NO_ROWS], above, below, self.count)

    def as_limits(self, model: Model, side: int) -> "Observed":
        """As lower limits if the `side` is 1, and else as upper ones.

        One on the far bound, as when rain is below 0, says that its cells sit there.
        """
        seen, none = self.seen, self.seen[_NO_ROWS]
        ends = seen.limits(*(model.bounds or (-np.inf, np.inf))[:2])
        on_bound = seen.values == ends[side > 0]
        above, below = (seen[~on_bound], none)[::side]
        return Observed(seen[on_bound], self.pinned[_NO_ROWS], above, below, self.count)

    def in_cells(self, steps: int) -> np.ndarray:
        """(steps, cells), roughly: each has the mean of the sums that it enters, or NaN."""
        weights = abs(self.seen.over(steps))
        shares, means = weights.sum(axis=0), self.seen.values / weights.sum(axis=1)
        return (means @ weights / np.where(shares > 0, shares, np.nan)).reshape(steps, -1)

    def on_grid(self, model: Model) -> np.ndarray:
        """(grid,): the same of one field, for a picture."""
        shown = model.cells.spread(self.in_cells(1)[0], np.nan * model.cells.fill)
        shown[self.pinned.weights.indices] = self.pinned.values
        return shown


def described(
    model: Model, observations: LinearObservations, rows: np.ndarray, axis: Axis | None = None
) -> str:
    """The first few `rows`, for a message. `axis` has the times of the steps."""

    def one(row: LinearObservations) -> str:
        cells, weights = row.weights.indices % row.cells, abs(row.weights.data)
        points = model.cells.points[cells]
        apart = np.linalg.norm(points - np.average(points, axis=0, weights=weights), axis=1)
        where = model.frame.positions.describe(model.cells.home[cells[[apart.argmin()]]])
        when = "" if axis is None else f" in {axis.label(row.step[0])}"
        return f"{row.values[0]:.6g} {'at' if row.is_cell[0] else 'around'} {where}{when}"

    return "; ".join(one(observations[rows[[k]]]) for k in range(len(rows[:3]))) + "; ..." * (
        len(rows) > 3
    )


def _as_means(weights: sparse.csr_array) -> sparse.csr_array:
    shares = weights.data / weights.sum(axis=1).repeat(np.diff(weights.indptr))
    return sparse.csr_array((shares, weights.indices, weights.indptr), shape=weights.shape)


def _of_cells(
    model: Model, exact: LinearObservations, fields: int, what: str, packing: float
) -> tuple[LinearObservations, LinearObservations]:
    """On the grid, and in the modelled cells."""
    table, positions = exact.table(fields), model.frame.positions
    gaps = abs(table.flat[exact.first_sites] - exact.values)
    if gaps.any() and (clash := gaps > 1e-5 * np.ptp(exact.values)).any():
        raise ValueError(
            f"{what} gives different values for one cell, at "
            f"{positions.describe(exact[clash].weights.indices % exact.cells)}. Average them, keep "
            f"one, or give them an {option('error')}."
        )
    if model.bounds is not None:
        table = within_bounds(Table.of(table), model.bounds, positions, what, packing).whole
    values = in_cells(model, table)
    warn_of_ignored(model, table, values, what)
    return LinearObservations.of_cells(table), LinearObservations.of_cells(values)


def _of_sums(
    model: Model, on_grid: LinearObservations, are_means: bool, what: str
) -> LinearObservations:
    """Constant cells are taken out of each sum, and masked ones are left out of it."""
    cells, weights, positions = model.cells, on_grid.weights, model.frame.positions
    is_masked, fill = (np.tile(x, on_grid.span) for x in (cells.masked, cells.fill))
    masked = abs(weights) @ is_masked > 0
    if masked.any():
        weights = sparse.csr_array(weights @ sparse.diags_array(1.0 * ~is_masked))
        weights.eliminate_zeros()
        weights = _as_means(weights) if are_means else weights
    shown = np.flatnonzero(cells.source >= 0)
    entries, shape = (
        (np.ones(len(shown)), (shown, cells.source[shown])),
        (len(cells.source), len(cells.points)),
    )
    values = on_grid.values - weights @ np.nan_to_num(fill)
    to_cells = sparse.kron(sparse.eye_array(on_grid.span), sparse.csr_array(entries, shape), "csr")
    observations = replace(on_grid, weights=sparse.csr_array(weights @ to_cells), values=values)
    idle, nowhere = np.diff(observations.weights.indptr) == 0, np.diff(weights.indptr) == 0
    unmet = abs(values) > _ERRORS_OUT * observations.errors + 5 * _SINGLE_PRECISION * abs(
        on_grid.values
    )
    if (ignored := nowhere | (idle & unmet)).any():
        first = on_grid.weights.indices[on_grid.weights.indptr[:-1][ignored]] % on_grid.cells
        warn(
            f"{what} has {counted(ignored.sum(), 'value')} where the model's cells are masked or "
            f"constant, at {positions.describe(np.unique(first))}. The model says nothing of those "
            "cells, and leaves the values out of account."
        )
    if not are_means and (partly := masked & ~idle).any():
        warn(
            f"{option('over')} puts weight on masked cells in {counted(partly.sum(), 'sum')}. "
            "Those count as 0. For a mean of the others, mask the weights and then divide them by "
            "their sum."
        )
    return _snapped(model, observations, _SINGLE_PRECISION * abs(on_grid.values))[~idle]


def _snapped(
    model: Model, observations: LinearObservations, round_off: np.ndarray
) -> LinearObservations:
    """Sums that are at their limit but for `round_off` are put on it."""
    if (bounds := model.bounds) is None:
        return observations
    values, slack = observations.values, 1e-6 * bounds.span * abs(observations.weights).sum(axis=1)
    for limit, side in zip(observations.limits(bounds.low, bounds.high), (-1, 1), strict=True):
        beyond = side * (values - limit)
        values = np.where((beyond >= -round_off) & (beyond <= round_off + slack), limit, values)
    return replace(observations, values=values)


def _within_bounds(model: Model, observations: LinearObservations, what: str) -> LinearObservations:
    if (bounds := model.bounds) is not None:
        beyond = abs(
            observations.values
            - observations.values.clip(*observations.limits(bounds.low, bounds.high))
        )
        if (rows := np.flatnonzero(beyond > _ERRORS_OUT * observations.errors)).size:
            raise ValueError(
                f"{what} has {counted(len(rows), 'value')} that no field within "
                f"{option('bounds', bounds[:2])} could give: "
                f"{described(model, observations, rows)}. Check their units and their "
                f"{option('error')}."
            )
    return observations
