"""The amplitudes of a few large patterns, measured on a coarse version of the map."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Saved, require
from xtm.system.compiled import compiled
from xtm.system.products import product


@dataclass(frozen=True)
class Tiled:
    """Weights (modes, cells): those of each cell's `tile`, times the cell's share in it."""

    of_tiles: Annotated[np.ndarray, Saved(("mode", "tile"))]
    tile: Annotated[np.ndarray, Saved(("cell",), np.int32)]
    shares: Annotated[np.ndarray, Saved(("cell",), np.float32)]

    def __len__(self) -> int:
        return len(self.of_tiles)

    def __getitem__(self, modes: slice) -> "Tiled":
        return replace(self, of_tiles=self.of_tiles[modes])

    def __call__(self, fields: np.ndarray) -> np.ndarray:
        """The amplitudes (fields, modes)."""
        if not len(self):
            return np.empty((len(fields), 0))
        sums = tile_sums(fields, self.tile, self.shares, self.of_tiles.shape[1])
        return product(sums, self.of_tiles.T)

    def transposed(self, amplitudes: np.ndarray) -> np.ndarray:
        return product(amplitudes, self.of_tiles).take(self.tile, axis=1) * self.shares

    def scaled(self, factors: np.ndarray) -> "Tiled":
        """By cell."""
        return replace(self, shares=(self.shares * factors).astype(np.float32))

    def unmixed(self, mixing: np.ndarray) -> "Tiled":
        """Weights whose amplitudes, times the matrix `mixing`, are the present ones."""
        return replace(self, of_tiles=np.linalg.solve(mixing, self.of_tiles))

    def check(self) -> None:
        tiles = self.of_tiles.shape[1]
        require(self.tile.min() >= 0 and self.tile.max() < tiles, "'tile' does not index the tiles")


@dataclass(frozen=True)
class Projection:
    """Weights W, and `patterns` (modes, cells) that are P transposed, with W P = I."""

    weights: Tiled
    patterns: Annotated[np.ndarray, Saved(("mode", "cell"), np.float32)]

    @classmethod
    def onto(cls, patterns: np.ndarray, weights: Tiled) -> "Projection":
        """The weights make up for the rounding of the `patterns`."""
        patterns = np.ascontiguousarray(patterns, np.float32)
        return cls(weights.unmixed(weights(patterns).T), patterns)

    @classmethod
    def empty(cls, cells: int) -> "Projection":
        weights = Tiled(np.empty((0, 1)), np.zeros(cells, np.int32), np.zeros(cells, np.float32))
        return cls(weights, np.empty((0, cells), np.float32))

    def __len__(self) -> int:
        return len(self.patterns)

    def split(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes, and a new array of the rest."""
        amplitudes = self.weights(fields)
        return amplitudes, product(-amplitudes, self.patterns, plus=fields)

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """For `take_away` and its transpose."""
        weights = self.weights
        return np.ascontiguousarray(weights.of_tiles), weights.tile, weights.shares, self.patterns

    def check(self) -> None:
        self.weights.check()
        fits = len(self.weights) == len(self)
        fits = fits and np.allclose(self.weights(self.patterns), np.eye(len(self)))
        require(fits, "its modes do not fit together")


def tile_sums(fields: np.ndarray, tile: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """(fields, tiles), of which there are `count`."""
    sums = np.zeros((len(fields), count))
    _sum_tiles(np.ascontiguousarray(fields, float), tile, shares, sums)
    return sums


@compiled(nogil=True)
def _sum_tiles(fields: np.ndarray, tile: np.ndarray, shares: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(fields)):
        for cell in range(len(tile)):
            sums[row, np.uint32(tile[cell])] += shares[cell] * fields[row, cell]


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def take_away(target: np.ndarray, field: np.ndarray, arrays: tuple[np.ndarray, ...]) -> None:
    """From `target`, P W `field`."""
    of_tiles, tile, shares, patterns = arrays
    sums = np.zeros(of_tiles.shape[1])
    for cell in range(len(field) * (len(patterns) > 0)):
        sums[np.uint32(tile[cell])] += shares[cell] * field[cell]
    for mode in range(len(patterns)):
        amplitude = 0.0
        for k in range(len(sums)):
            amplitude += of_tiles[mode, k] * sums[k]
        for cell in range(len(field)):
            target[cell] -= amplitude * patterns[mode, cell]


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def take_away_transposed(
    target: np.ndarray, field: np.ndarray, arrays: tuple[np.ndarray, ...]
) -> None:
    of_tiles, tile, shares, patterns = arrays
    sums = np.zeros(of_tiles.shape[1])
    for mode in range(len(patterns)):
        amplitude = 0.0
        for cell in range(len(field)):
            amplitude += patterns[mode, cell] * field[cell]
        for k in range(len(sums)):
            sums[k] += amplitude * of_tiles[mode, k]
    for cell in range(len(field)):
        target[cell] -= shares[cell] * sums[np.uint32(tile[cell])]
