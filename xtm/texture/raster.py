"""The modelled cells as the pixels of an image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline

from xtm.layers.contract import Saved

NARROWEST = 6  # pixels; a narrower grid shows no texture
_JUMP = 3.0  # times the steps beside it: a step that is an edge of the map
_LEAST_GROWTH = 1.3  # of the distance, from the next pixel to the one after
_REPEATED = 2  # the most columns that a global grid has twice


@dataclass(frozen=True)
class Raster:
    """`cell` (rows, columns) is the one that each pixel shows, or −1.

    If it `wraps`, the last column is beside the first.
    """

    cell: Annotated[np.ndarray, Saved(("row", "column"), np.int32)]
    wraps: bool

    @classmethod
    def of(cls, cell: np.ndarray, points: np.ndarray) -> "Raster | None":
        """From a grid's `points` (rows, columns, axes); None if it is not in order of place.

        However the grid is stored, the rows then go north and the columns east.
        """
        number = np.where(cell < 0, np.nan, cell)
        if _typical(abs(np.diff(number, axis=1))) > _typical(abs(np.diff(number, axis=0))):
            cell, number, points = cell.T, number.T, points.swapaxes(0, 1)
        rows, columns = _in_order(points.swapaxes(0, 1), number.T), _in_order(points, number)
        if rows is None or columns is None:
            return None
        return cls(cell[np.ix_(rows[0], columns[0])].astype(np.int32), columns[1])

    @cached_property
    def nearest(self) -> np.ndarray:
        """As `cell`, with the nearest one in place of −1."""
        places = ndimage.distance_transform_edt(self.cell < 0, None, False, True)
        return self.cell[tuple(places)]

    def averaging(self, cells: int) -> sparse.csr_array:
        """(cells, pixels): the mean of each one's pixels. A pole has several."""
        pixels = np.flatnonzero(self.cell >= 0)
        shown = self.cell.flat[pixels]
        entries = 1 / np.bincount(shown)[shown], (shown, pixels)
        return sparse.csr_array(entries, (cells, self.cell.size), np.float32)

    def splines(self, spacing: float) -> sparse.csr_array:
        """(pixels, any): quadratic B-splines, whose knots are about so many pixels apart."""
        each = zip(self.cell.shape, (False, self.wraps), strict=True)
        return sparse.kron(*(_splines(count, spacing, wraps) for count, wraps in each), "csr")

    def blurred(self, images: np.ndarray, width: float) -> np.ndarray:
        """Of (any, rows, columns), by a Gaussian with that sd."""
        edges = "constant", "wrap" if self.wraps else "constant"
        return ndimage.gaussian_filter(images, width, mode=edges, axes=(1, 2))


def _typical(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _in_order(points: np.ndarray, number: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """The columns from one edge of the map to the other, and whether they go all round."""

    def steps(columns: np.ndarray, lag: int) -> np.ndarray:
        apart = np.linalg.norm(points[:, np.roll(columns, -lag)] - points[:, columns], axis=-1)
        return np.array([*map(_typical, apart.T)])

    columns = np.arange(points.shape[1])
    for count in range(1, _REPEATED + 1):
        if (steps(columns, count)[-count:] < 0.01 * _typical(steps(columns, 1))).all():
            columns = columns[:-count]
            break
    if _typical(np.diff(number, axis=1)) < 0:
        columns = columns[::-1]
    near = steps(columns, 1)
    jumps = np.flatnonzero(near > _JUMP * np.fmax(np.roll(near, 1), np.roll(near, -1)))
    if len(jumps) > 1 or _typical(steps(columns, 2)) < _LEAST_GROWTH * _typical(near):
        return None
    if len(jumps):
        return np.roll(columns, -1 - jumps[0]), False
    if np.isnan(near).any():  # an edge may lie among cells that have no position
        return columns, False
    return np.roll(columns, -(np.nanargmin(number[:, columns]) % len(columns))), True


def _splines(count: int, spacing: float, wraps: bool) -> sparse.csr_array:
    pieces = max(round(count / spacing), 1)
    places, knots = (np.arange(count) + 0.5) * pieces / count, np.arange(-2.0, pieces + 3)
    found = BSpline.design_matrix(places, knots, 2).tocoo()
    size = pieces if wraps else pieces + 2
    return sparse.csr_array((found.data, (found.row, found.col % size)), (count, size))
