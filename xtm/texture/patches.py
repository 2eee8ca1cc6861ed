"""Square patches of real and drawn anomalies, to train on or to hold out."""

from typing import NamedTuple

import numpy as np

from xtm.texture.raster import Raster

_PATCH, _TILE = 32, 12  # their sides, in pixels
_PIXELS, _MOST_PATCHES = 2**14, 64  # of a batch
_HELD_OUT, _FOR_VALIDATION = 1 / 8, 256  # of the tiles; the most of those, and their patches
_CHANCES = 0.5, 0.5, 0.3, 0.3  # of each flip, of transposing and of negating


class Patches(NamedTuple):
    """Where each patch is cut, and how it is turned.

    Attributes
    ----------
    pixels : (patches, side, side)
    real, drawn, time : (patches,)
        The two fields, and how far it is from the drawn toward the real one.
    turned : (patches, 2)
        Whether it is transposed, and negated. The network is told, as neither is a symmetry.
    counts : (patches, side, side)
        Whether a pixel enters the loss.
    """

    pixels: np.ndarray
    real: np.ndarray
    drawn: np.ndarray
    time: np.ndarray
    turned: np.ndarray
    counts: np.ndarray


class Split:
    """Each real field is cut into tiles, and some of those are held out.

    `known` (fields, cells) is False in gaps. There are so many `draws` to pair the fields with.
    """

    def __init__(
        self, raster: Raster, known: np.ndarray, draws: int, generator: np.random.Generator
    ) -> None:
        self._raster, self._draws, self._generator = raster, draws, generator
        rows, columns = raster.cell.shape
        self._side = min(_PATCH, rows, columns)
        down, along = (np.arange(n) * max(round(n / _TILE), 1) // n for n in (rows, columns))
        self._tile = (down[:, None] * (along[-1] + 1) + along).ravel()
        self._known = known[:, raster.nearest.ravel()] & (raster.cell.ravel() >= 0)
        sizes = np.array([np.bincount(self._tile, own) for own in self._known])
        usable = np.argwhere(sizes > sizes.max() / 4)
        count = min(int(_HELD_OUT * len(usable)), _FOR_VALIDATION)
        self.held_out = generator.permutation(usable)[:count]
        is_held = np.zeros(sizes.shape, bool)
        is_held[*self.held_out.T] = True
        self._trained = self._known & ~is_held[:, self._tile]
        self._centers = np.flatnonzero(self._trained)

    def batch(self) -> Patches:
        count = min(_PIXELS // self._side**2, _MOST_PATCHES)
        real, centers = np.divmod(self._generator.choice(self._centers, count), len(self._tile))
        patches = self._around(centers, real, _CHANCES)
        return patches._replace(counts=self._trained[real[:, None, None], patches.pixels])

    def validation(self) -> tuple[Patches, np.ndarray]:
        """And the number of the held-out tile that each scores."""
        number = np.arange(_FOR_VALIDATION) % len(self.held_out)
        real, tile = self.held_out[number].T
        places, sizes = np.indices(self._raster.cell.shape), np.bincount(self._tile)
        middles = [(np.bincount(self._tile, x.ravel()) // sizes).astype(int)[tile] for x in places]
        centers = np.ravel_multi_index(middles, self._raster.cell.shape)
        patches = self._around(centers, real, (0, 0, 0, 0))
        is_own = self._tile[patches.pixels] == tile[:, None, None]
        counts = is_own & self._known[real[:, None, None], patches.pixels]
        return patches._replace(counts=counts), number

    def _around(self, centers: np.ndarray, real: np.ndarray, chances: tuple[float, ...]) -> Patches:
        generator, side, count = self._generator, self._side, len(centers)
        rows, columns = self._raster.cell.shape
        top, left = (x[:, None] - side // 2 for x in np.divmod(centers, columns))
        left = left if self._raster.wraps else left.clip(0, columns - side)
        turns = generator.random((4, count, 1)) < np.reshape(chances, (4, 1, 1))
        down, along = np.where(turns[:2], np.arange(side)[::-1], np.arange(side))
        down, along = top.clip(0, rows - side) + down, (left + along) % columns
        pixels = down[:, :, None] * columns + along[:, None]
        pixels = np.where(turns[2, :, None], pixels.swapaxes(1, 2), pixels)
        time = (generator.permutation(count) + generator.random(count)) / count * np.pi / 2
        drawn = generator.integers(self._draws, size=count)
        return Patches(pixels, real, drawn, time, turns[2:, :, 0].T, np.ones(pixels.shape, bool))
