"""The map's mean and the leading EOFs of a record, found on a coarse version of the map."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xtm.estimation.eofs import eofs
from xtm.geometry.pooling import Pools
from xtm.layers.projection import Tiled, tile_sums

_TILES = 1024
_NEGLIGIBLE = 1e-3  # of the variance of all the EOFs


@dataclass(frozen=True)
class Tiles:
    """Each is the cells nearest to one at the start of the order.

    Attributes
    ----------
    tile, shares : (cells,)
        Each cell's, and its weight in that one's average.
    areas, mean : (tiles,)
        Their shares of the map, and the weights of the map's mean in the data's own units.
    """

    tile: np.ndarray
    shares: np.ndarray
    areas: np.ndarray
    mean: np.ndarray
    pools: Pools

    @classmethod
    def of(cls, pools: Pools, areas: np.ndarray, sd: np.ndarray) -> "Tiles":
        """`sd` is that of each cell's values, before they were standardized."""
        centers = pools.points[pools.order[:_TILES]]
        tile = KDTree(centers).query(pools.nudged(pools.points))[1]
        tile[pools.order[:_TILES]] = np.arange(len(centers))
        mean = np.bincount(tile, areas * sd)
        shares = (areas * sd / mean[tile]).astype(np.float32)
        coarse = Pools(centers, np.arange(len(centers)))
        return cls(
            tile.astype(np.int32), shares, np.bincount(tile, areas), mean / mean.sum(), coarse
        )

    def averages(self, fields: np.ndarray) -> np.ndarray:
        """(fields, tiles)."""
        return tile_sums(fields, self.tile, self.shares, len(self.areas))

    def on_cells(self, weights: np.ndarray) -> Tiled:
        """From those (modes, tiles) on the averages."""
        return Tiled(weights, self.tile, self.shares)

    def leading(self, coarse: np.ndarray, count: int) -> np.ndarray:
        """Weights (up to `count`, tiles) of the mean, then of the EOFs of what that leaves.

        In `coarse` (steps, tiles) the amplitudes are uncorrelated, with a mean square of 1. A
        regridded or filtered record has EOFs that are next to nothing, and those are left out: a
        regression on them would magnify whatever a draw gave them.
        """
        level, root = coarse @ self.mean, np.sqrt(self.areas)
        pattern = level @ coarse / (level @ level + 1e-300)
        rest = (coarse - np.outer(level, pattern)) * root
        others = eofs(rest, count - 1)
        squares = np.sum((rest @ others) ** 2, axis=0)
        others = others[:, squares > _NEGLIGIBLE * squares.sum()].T * root
        weights = np.vstack([self.mean, others - np.outer(others @ pattern, self.mean)])
        sizes = np.sqrt(np.mean((coarse @ weights.T) ** 2, axis=0))
        real = sizes > 1e-5 * sizes.max()
        return weights[real] / sizes[real, None]
