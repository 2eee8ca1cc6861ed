"""Every kind of observation in one form: a weighted sum of cells and steps, with an error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from xtm.layers.bounds import Bounds

_AGREEMENT = 1e-6  # of a sum's size: that of observations that were once float32


@dataclass(frozen=True)
class LinearObservations:
    """The observations of one quantity, in its own units, a row each.

    Attributes
    ----------
    weights : (rows, span × cells)
        Over the `span` steps that end with the row's `step`.
    step, values : (rows,)
    errors : (rows,)
        The sd of each one's error; 0 if it is exact.
    """

    weights: sparse.csr_array
    step: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    span: int = 1

    def __post_init__(self) -> None:
        self.weights.sum_duplicates()  # or scipy would sort them later, under `sites`

    @classmethod
    def of_cells(cls, table: np.ndarray) -> "LinearObservations":
        """The exact values of a `table` (steps, cells), where it is not NaN."""
        step, cells = np.nonzero(~np.isnan(table))
        weights = sparse.eye_array(table.shape[1], format="csr")[cells]
        return cls(weights, step, table[step, cells], np.zeros(len(step)))

    @classmethod
    def joined(cls, parts: Sequence["LinearObservations"]) -> "LinearObservations":
        columns = zip(*((part.step, part.values, part.errors) for part in parts), strict=True)
        span = max(part.span for part in parts)
        weights = sparse.vstack([part._within(part.step, span) for part in parts], format="csr")
        step, values, errors = map(np.concatenate, columns)
        return cls(sparse.csr_array(weights), step, values, errors, span)

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray) -> "LinearObservations":
        return LinearObservations(
            self.weights[rows], self.step[rows], self.values[rows], self.errors[rows], self.span
        )

    @property
    def cells(self) -> int:
        return self.weights.shape[1] // self.span

    @cached_property
    def sites(self) -> np.ndarray:
        """Of each entry of `weights`: its place in a flat table (steps, cells)."""
        starts = self.step.astype(np.int64) + 1 - self.span
        return np.repeat(starts, np.diff(self.weights.indptr)) * self.cells + self.weights.indices

    def at(self, steps: np.ndarray) -> "LinearObservations":
        """With each step moved to that of `steps`. A sum of one step that goes to −1 is dropped."""
        if self.span > 1:
            rows = np.flatnonzero(steps >= 0)
            shape = len(steps), steps.max() + 1
            return self.spread(sparse.csr_array((np.ones(len(rows)), (rows, steps[rows])), shape))
        moved = replace(self, step=steps[self.step])
        return moved[moved.step >= 0] if (moved.step < 0).any() else moved

    def spread(self, shares: sparse.csr_array) -> "LinearObservations":
        """With each step's weights shared out among new steps. `shares` is (steps, new steps)."""
        if not len(self):
            return self
        own = self.over(shares.shape[0])
        flat = sparse.csr_array(own @ sparse.kron(shares, sparse.eye_array(self.cells), "csr"))
        flat.sort_indices()
        first, last = flat.indices[[flat.indptr[:-1], flat.indptr[1:] - 1]] // self.cells
        ends = np.full(len(self), shares.shape[1] - 1)
        whole = LinearObservations(flat, ends, self.values, self.errors, shares.shape[1])
        span = int(np.max(last - first)) + 1
        return LinearObservations(whole._within(last, span), last, self.values, self.errors, span)

    def _within(self, ends: np.ndarray, span: int) -> sparse.csr_array:
        """The weights over the `span` steps up to those `ends` (rows,)."""
        if span == self.span and ends is self.step:
            return self.weights
        starts = np.repeat(ends.astype(np.int64) + 1 - span, np.diff(self.weights.indptr))
        entries = self.weights.data, self.sites - starts * self.cells, self.weights.indptr
        return sparse.csr_array(entries, shape=(len(self), span * self.cells))

    @property
    def first_sites(self) -> np.ndarray:
        """(rows,)."""
        return self.sites[self.weights.indptr[:-1]]

    @cached_property
    def is_cell(self) -> np.ndarray:
        """(rows,): whether it is the value of one cell."""
        starts = self.weights.indptr
        return (np.diff(starts) == 1) & (self.weights.data[starts[:-1]] == 1)

    @property
    def are_exact_cells(self) -> bool:
        return bool(self.is_cell.all() and not self.errors.any())

    def over(self, steps: int) -> sparse.csr_array:
        """The weights (rows, steps × cells)."""
        entries = self.weights.data, self.sites, self.weights.indptr
        return sparse.csr_array(entries, shape=(len(self), steps * self.cells))

    def table(self, steps: int, values: np.ndarray | None = None) -> np.ndarray:
        """(steps, cells), from rows that are all cells; NaN elsewhere."""
        found = np.full((steps, self.cells), np.nan)
        found.flat[self.first_sites] = self.values if values is None else values
        return found

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each sum can be, if its cells lie within those bounds."""
        data, rows = self.weights.data, np.arange(len(self)).repeat(np.diff(self.weights.indptr))
        least, most = np.sort([data * low, data * high], axis=0)
        return np.bincount(rows, least, len(self)), np.bincount(rows, most, len(self))

    def reduced(self, bounds: Bounds | None) -> "LinearObservations":
        """Equivalent observations, with each known cell given once and taken out of the others."""
        exact, cells = self[self.errors == 0], self.cells
        table = np.full((self.step.max() + 1) * cells, np.nan)
        if bounds is not None:
            ends = bounds[:2]
            for limit, values in zip(exact.limits(*ends), (ends, ends[::-1]), strict=True):
                at_limit = exact[exact.values == limit]  # a dry region is dry in every cell
                table[at_limit.sites] = np.where(at_limit.weights.data > 0, *values)
        table[exact.first_sites[exact.is_cell]] = exact.values[exact.is_cell]
        weights, known = self.weights.copy(), table[self.sites]
        weights.data *= np.isnan(known)
        weights.eliminate_zeros()
        values = self.values - self.over(len(table) // cells) @ np.nan_to_num(table)
        others = replace(self, weights=weights, values=values)[np.diff(weights.indptr) > 0]
        return LinearObservations.joined(
            [LinearObservations.of_cells(table.reshape(-1, cells)), others]
        )

    def unmet(self, table: np.ndarray) -> np.ndarray:
        """The exact rows that some run of `table` (runs, steps × cells) misses, the worst first."""
        weights = self.over(table.shape[1] // self.cells)
        sizes = abs(table) @ abs(weights).T
        residuals = abs(table @ weights.T - self.values) / (sizes + sizes.mean() + 1e-300)
        worst = residuals.max(axis=0) * (self.errors == 0)
        rows = np.flatnonzero(worst > _AGREEMENT)
        return rows[np.argsort(-worst[rows], stable=True)]
