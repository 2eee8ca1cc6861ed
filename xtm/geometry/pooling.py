"""Averages over nearby cells at several widths, each in time linear in the cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xtm.geometry.space import extent

Average = Callable[[np.ndarray], np.ndarray]  # of (cells, ...), as a pool is

_KNOTS_PER_CELL = 9
_WIDTH_RATIO = 4


@dataclass(frozen=True)
class Pool:
    """Smooths by averaging cells onto knots and interpolating back."""

    to_knots: sparse.csc_array  # (knots, cells); rows sum to 1
    to_cells: sparse.csr_array  # (cells, knots); rows sum to 1

    @classmethod
    def of(cls, weights: sparse.csr_array) -> "Pool":
        """From `weights` (cells, knots). Both ways go cell by cell, as tables lie in memory."""
        weights = weights.sorted_indices()  # or scipy would later sort what the two share
        data, knots, starts = weights.data, weights.indices, weights.indptr
        of_cells = weights.sum(axis=1).repeat(np.diff(starts))
        return cls(
            sparse.csc_array((data / weights.sum(axis=0)[knots], knots, starts), weights.T.shape),
            sparse.csr_array((data / of_cells, knots, starts), weights.shape),
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The local average of `values`, shaped (cells, ...)."""
        return self.from_knots(self.at_knots(values))

    def at_knots(self, values: np.ndarray) -> np.ndarray:
        return (self.to_knots @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def from_knots(self, values: np.ndarray) -> np.ndarray:
        return (self.to_cells @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    @property
    def stencil(self) -> tuple[np.ndarray, np.ndarray]:
        """(cells, knots of each): those that a cell reads, padded with its first, and weights."""
        starts, counts = self.to_cells.indptr[:-1, None], np.diff(self.to_cells.indptr)[:, None]
        real = np.arange(counts.max()) < counts
        entries = starts + np.arange(counts.max()) * real
        return self.to_cells.indices[entries], self.to_cells.data[entries] * real

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """For gradients; `values` is (cells,)."""
        return values @ self.to_cells @ self.to_knots

    @property
    def size(self) -> float:
        """Cells per knot; the average reaches about six times as many."""
        return self.to_cells.shape[0] / self.to_cells.shape[1]


@dataclass(frozen=True)
class Pools:
    """Pools from the narrowest to the whole map. The start of a maximin order gives the knots."""

    points: np.ndarray
    order: np.ndarray

    def __iter__(self) -> Iterator[Pool]:
        return iter(self._pools)

    def nearest(self, size: float) -> Pool:
        """The pool with about `size` cells per knot."""
        return min(self, key=lambda pool: abs(np.log(pool.size / size)))

    def around(self, cells: np.ndarray, count: int) -> np.ndarray:
        """(cells, up to count): each of `cells`, then its nearest."""
        return self.nearest_to(self.points[cells], count)

    def nearest_to(self, places: np.ndarray, count: int) -> np.ndarray:
        """(places, up to count): cells, the nearest first."""
        ranks = np.arange(1, min(count, len(self.points)) + 1)
        return self.order[self._tree.query(self.nudged(places), k=ranks)[1]]

    def nudged(self, points: np.ndarray) -> np.ndarray:
        """So that a regular grid's ties fall the same way whatever the round-off."""
        return points + 1e-7 * extent(self.points) * np.array([1.0, 0.618, 0.27])[: points.shape[1]]

    @cached_property
    def _tree(self) -> KDTree:
        """Of all cells, by rank."""
        return KDTree(self.points[self.order])

    @cached_property
    def _pools(self) -> list[Pool]:
        counts = [len(self.order)]
        while counts[-1] // _WIDTH_RATIO > _KNOTS_PER_CELL and len(counts) < 5:
            counts.append(counts[-1] // _WIDTH_RATIO)
        whole = sparse.csr_array(np.ones((len(self.order), 1)))
        local = [self._weights(count) for count in counts if count > _KNOTS_PER_CELL]
        return [*map(Pool.of, [*local, whole])]

    def _weights(self, count: int) -> sparse.csr_array:
        tree = self._tree if count == len(self.order) else KDTree(self.points[self.order[:count]])
        distance, knot = tree.query(self.points, k=_KNOTS_PER_CELL)
        # Weights fall to zero at the last knot found, so it does not matter how ties fell.
        reach = distance[:, -1:] * (1 + 1e-9)
        weight = np.maximum(1 - (distance / reach) ** 2, 0) ** 2
        starts = np.arange(0, weight.size + 1, weight.shape[1], dtype=np.int32)
        columns = knot.ravel().astype(np.int32)
        return sparse.csr_array((weight.ravel(), columns, starts), shape=(len(weight), count))
