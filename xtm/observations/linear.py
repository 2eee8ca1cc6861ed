"""Every kind of observation in one form: a weighted sum of the cells of one step, with an error."""

from collections.abc import Sequence
from dataclasses import dataclass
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
    weights : (rows, cells)
    step, values : (rows,)
    errors : (rows,)
        The sd of each one's error; 0 if it is exact.
    """

    weights: sparse.csr_array
    step: np.ndarray
    values: np.ndarray
    errors: np.ndarray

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
        weights = sparse.csr_array(sparse.vstack([part.weights for part in parts], format="csr"))
        return cls(weights, *map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray) -> "LinearObservations":
        return LinearObservations(
            self.weights[rows], self.step[rows], self.values[rows], self.errors[rows]
        )

    @cached_property
    def sites(self) -> np.ndarray:
        """Of each entry of `weights`: its place in a flat table (steps, cells)."""
        steps = np.repeat(self.step.astype(np.int64), np.diff(self.weights.indptr))
        return steps * self.weights.shape[1] + self.weights.indices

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
        return sparse.csr_array(entries, shape=(len(self), steps * self.weights.shape[1]))

    def table(self, steps: int, values: np.ndarray | None = None) -> np.ndarray:
        """(steps, cells), from rows that are all cells; NaN elsewhere."""
        found = np.full((steps, self.weights.shape[1]), np.nan)
        found.flat[self.first_sites] = self.values if values is None else values
        return found

    def limits(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each sum can be, if its cells lie within those bounds."""
        data, rows = self.weights.data, np.arange(len(self)).repeat(np.diff(self.weights.indptr))
        least, most = np.sort([data * low, data * high], axis=0)
        return np.bincount(rows, least, len(self)), np.bincount(rows, most, len(self))

    def reduced(self, bounds: Bounds | None) -> "LinearObservations":
        """Equivalent observations, with each known cell given once and taken out of the others."""
        exact, cells = self[self.errors == 0], self.weights.shape[1]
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
        others = LinearObservations(weights, self.step, values, self.errors)[
            np.diff(weights.indptr) > 0
        ]
        return LinearObservations.joined(
            [LinearObservations.of_cells(table.reshape(-1, cells)), others]
        )

    def unmet(self, table: np.ndarray) -> np.ndarray:
        """The exact rows that some run of `table` (runs, steps × cells) misses, the worst first."""
        weights = self.over(table.shape[1] // self.weights.shape[1])
        sizes = abs(table) @ abs(weights).T
        residuals = abs(table @ weights.T - self.values) / (sizes + sizes.mean() + 1e-300)
        worst = residuals.max(axis=0) * (self.errors == 0)
        rows = np.flatnonzero(worst > _AGREEMENT)
        return rows[np.argsort(-worst[rows], stable=True)]
