"""The maximin order of the cells, and each cell's nearest earlier neighbours."""

from dataclasses import dataclass

import numpy as np

from xtm.geometry import tree
from xtm.geometry.space import extent, surface_distance


@dataclass(frozen=True)
class Ordering:
    """Cells from coarse to fine.

    Attributes
    ----------
    order : (cells,)
        Indices of the cells, first to last.
    neighbors : (cells, m)
        By position in the order: the positions of the nearest earlier cells, nearest first.
        -1 pads.
    """

    order: np.ndarray
    neighbors: np.ndarray

    @property
    def rank(self) -> np.ndarray:
        """Each cell's position in the order."""
        rank = np.empty_like(self.order)
        rank[self.order] = np.arange(len(rank))
        return rank

    def distance(self, points: np.ndarray) -> np.ndarray:
        """ℓ by position: the distance to the nearest earlier cell.

        The first cell has none and gets ℓ₁² / ℓ₅, with the last cell for the sixth in small sets.
        """
        ordered = points[self.order]
        distance = surface_distance(ordered, ordered[self.neighbors[:, 0]])
        distance[0] = distance[1] ** 2 / distance[:6][-1] if len(distance) > 1 else extent(points)
        return distance

    def led_by(self, first: np.ndarray, points: np.ndarray) -> "Ordering":
        """With the cells in the mask `first` moved to the front."""
        order, steps = (
            self.order[np.argsort(~first[self.order], stable=True)],
            tree.in_steps(points),
        )
        count = self.neighbors.shape[1]
        return Ordering(
            order, tree.nearest_earlier(tree.build(steps), steps, np.argsort(order), count)
        )

    def levels(self, start: int = 0) -> list[np.ndarray]:
        """Positions from `start` on, in groups whose neighbours all lie in earlier groups."""
        depth = tree.depths(self.neighbors, start)[start:]
        by_depth = start + np.argsort(depth, kind="stable")
        return np.split(by_depth, np.cumsum(np.bincount(depth)))[:-1]


def are_earlier(neighbors: np.ndarray) -> bool:
    """Whether they are as an `Ordering` must have them."""
    position = np.arange(len(neighbors))[:, None]
    earlier, real = (
        (neighbors >= 0) & (neighbors < position),
        np.arange(neighbors.shape[1]) < position,
    )
    return bool(np.where(real, earlier, neighbors == -1).all())


def maximin(points: np.ndarray, neighbors: int, first: np.ndarray | None = None) -> Ordering:
    """Start at the centre, then always take the cell farthest from all those taken.

    Parameters
    ----------
    points : (cells, axes)
        Distinct locations.
    neighbors : int
        The size of the conditioning sets.
    first : (cells,) of bool, optional
        Cells to order, among themselves, before all others.
    """
    steps = tree.in_steps(points)
    index = tree.build(steps)
    cells = np.arange(len(points))
    if first is None or not first.any():
        first = np.ones(len(points), dtype=bool)

    leading = cells[first]
    from_mean = np.linalg.norm(steps[leading] - steps[leading].mean(axis=0), axis=1)
    centre = leading[tree.keys(from_mean, leading).argmin()]
    from_centre = tree.keys(np.linalg.norm(steps - steps[centre], axis=1), cells)
    from_centre[centre] = -1
    order = tree.farthest_first(index, steps, np.where(first, from_centre, -1), centre[None])
    if not first.all():
        order = tree.farthest_first(index, steps, np.where(first, -1, from_centre), order)

    count = max(1, min(neighbors, len(points) - 1))
    return Ordering(order, tree.nearest_earlier(index, steps, np.argsort(order), count))
