"""Which points coincide, and which distinct location is nearest to another point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xtm.geometry.space import extent, is_planar


@dataclass(frozen=True)
class Locations:
    """Of `points` (cells, axes). One k-d tree serves every question, unless some coincide."""

    points: np.ndarray

    @cached_property
    def coincidence(self) -> float:
        """Points closer than this are at one location. 5 m covers a longitude in float32."""
        size = extent(self.points)
        return 1e-7 * size if is_planar(self.points) else float(np.clip(1e-5 * size, 1e-6, 5e-3))

    @cached_property
    def number(self) -> np.ndarray:
        """(cells,): each one's location."""
        pairs = self._of_all.query_pairs(self.coincidence, output_type="ndarray")
        shape = (len(self.points),) * 2
        graph = sparse.coo_array((np.ones(len(pairs), dtype=bool), pairs.T), shape=shape)
        return connected_components(graph, directed=False)[1]

    @cached_property
    def firsts(self) -> np.ndarray:
        """(locations,): the first cell at each."""
        return np.unique(self.number, return_index=True)[1]

    @cached_property
    def tree(self) -> KDTree:
        """Of the locations."""
        if len(self.firsts) == len(self.points):
            return self._of_all
        return KDTree(self.points[self.firsts], balanced_tree=False)

    @cached_property
    def _of_all(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)
