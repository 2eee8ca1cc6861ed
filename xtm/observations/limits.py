"""Inequalities: cells or sums that lie above a lower limit, below an upper one, or between."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from xtm.model.model import Model
from xtm.notices import option
from xtm.observations.exact import Exact
from xtm.observations.linear import LinearObservations
from xtm.observations.observed import Observed, described

_MARGIN = 1e-6  # of a sum's size, so that single precision keeps it inside its limits
_ROUNDS = 50


@dataclass(frozen=True)
class Limits:
    """Each of the `rows` lies between its `lower` and `upper` (rows,). One may be infinite.

    The rows' own values are the lower limits, where those are finite.
    """

    rows: LinearObservations
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, model: Model, observed: Observed) -> "Limits":
        """With one row for each sum, however often it is limited."""
        rows = LinearObservations.joined([observed.above, observed.below])
        weights = rows.over(steps := rows.step.max() + 1)
        keys = weights @ np.random.default_rng(0).random(steps * rows.cells)
        _, first, same = np.unique(keys, return_index=True, return_inverse=True)
        lower, upper = np.full(len(first), -np.inf), np.full(len(first), np.inf)
        np.maximum.at(lower, same[: len(observed.above)], observed.above.values)
        np.minimum.at(upper, same[len(observed.above) :], observed.below.values)
        rows = rows[first]
        if (lattice := model.lattice) is not None:  # halfway to the nearest value that is inside
            places = (np.array([lower, upper]) - lattice.origin) / lattice.step
            halves = np.array([np.floor(places[0] + 1e-6) + 0.5, np.ceil(places[1] - 1e-6) - 0.5])
            lower, upper = np.where(
                rows.is_cell, lattice.origin + lattice.step * halves, [lower, upper]
            )
        found = cls(replace(rows, values=np.where(np.isfinite(lower), lower, upper)), lower, upper)
        if (empty := np.flatnonzero(lower >= upper)).size:
            raise found._impossible(
                model, empty, f"{option('above')} is not less than {option('below')}"
            )
        return found

    @property
    def sides(self) -> np.ndarray:
        """1 where the sum lies above its row's value, and −1 where it lies below."""
        return np.where(np.isfinite(self.lower), 1, -1)

    def are_met(self, table: np.ndarray) -> np.ndarray:
        """(runs, rows), by the draws in `table` (runs, steps × cells)."""
        found = table @ self.rows.over(table.shape[1] // self.rows.cells).T
        return (found > self.lower) & (found < self.upper)

    def require_possible(self, model: Model, seen: LinearObservations) -> None:
        """Raise unless some fields within the bounds meet them, and the exact observations."""
        exact = seen[seen.errors == 0]
        if len(self.rows) + len(exact) < 2 or (self.rows.is_cell.all() and not len(exact)):
            return
        both, count = LinearObservations.joined([self.rows, exact]), len(self.rows)
        weights, sites = both.over(both.step.max() + 1), np.unique(self.rows.sites)
        # Observations that share no cell with a limit have been checked among themselves.
        used = np.flatnonzero(abs(weights[:, sites]).sum(axis=1))
        weights, scale = weights[used], np.abs(both.values).max() or 1.0
        ends = (np.append(x, exact.values)[used] / scale for x in (self.lower, self.upper))
        matrix = sparse.csr_array(weights[:, np.unique(weights.indices)])
        bounds = np.divide((model.bounds or (-np.inf, np.inf))[:2], scale)
        found = optimize.milp(
            np.zeros(matrix.shape[1]),
            constraints=optimize.LinearConstraint(matrix, *ends),
            bounds=optimize.Bounds(*bounds),
        )
        if found.status == 2:
            why = "they contradict each other, or the exact observations"
            raise self._impossible(model, np.arange(count), why)

    def impose(
        self, model: Model, seen: LinearObservations, table: np.ndarray, slopes: np.ndarray
    ) -> None:
        """In place, on `table` (runs, steps × cells). A sum that strays is put just inside."""
        steps, exact = table.shape[1] // self.rows.cells, seen[seen.errors == 0]
        weights, lattice = self.rows.over(steps), model.lattice
        margin = _MARGIN * (abs(weights) @ (abs(table).max(axis=0) + slopes))
        margin = np.where(
            self.rows.is_cell & bool(lattice), lattice.step / 2 if lattice else 0, margin
        )
        margin = np.minimum(margin, (self.upper - self.lower) / 2)
        for run in np.flatnonzero(~self.are_met(table).all(axis=1)):
            own, targets = table[run : run + 1], np.full(len(self.rows), np.nan)
            for _ in range(_ROUNDS):
                if not (astray := ~self.are_met(own)[0] & np.isnan(targets)).any():
                    break
                inside = (weights @ own[0]).clip(self.lower + margin, self.upper - margin)
                targets[astray] = inside[astray]
                held = replace(self.rows, values=targets)[~np.isnan(targets)]
                both = LinearObservations.joined([exact, held]).reduced(model.bounds)
                Exact.of(both, model.bounds, steps).impose(own, slopes)
            if (astray := ~self.are_met(own)[0]).any():
                why = "the bounds and the other conditions leave no room"
                raise self._impossible(model, np.flatnonzero(astray), why)

    def _impossible(self, model: Model, rows: np.ndarray, why: str) -> ValueError:
        return ValueError(
            f"The limits are impossible, since {why}: {described(model, self.rows, rows)}. Check "
            "their units, and which is the lower one."
        )
