"""The share of each cell in the cells of a coarser grid."""

from itertools import product

import numpy as np
from scipy import sparse

from xtm.geometry.area import cell_sizes
from xtm.geometry.space import EARTH_RADIUS
from xtm.labels.observed.axes import Axis, axes_of
from xtm.labels.place.coordinates import Positions
from xtm.notices import option, warn

_SLIVER = 1e-3  # of a cell: round-off in the coordinates
_COVERED = 0.9  # of a coarse cell's width, that must lie on the map
_FILLED = 0.6  # of its area, if cells count wholly or not at all
_FINER = 0.9


def overlaps(grid: Positions, coarse: Positions, what: str) -> sparse.csr_array:
    """Areas (coarse cells, grid), in any unit. A coarse cell that leaves the map has none."""
    ours, theirs = axes_of(grid), axes_of(coarse)
    if ours is None or theirs is None:
        return _by_centers(grid, coarse, theirs, what)
    x, y = (_along(*pair, what) for pair in zip(ours, theirs, strict=True))
    found = sparse.kron(x, y, format="coo")
    rows, cells = (np.add.outer(a.offsets, b.offsets).ravel() for a, b in (theirs, ours))
    entries = found.data, (rows[found.row], cells[found.col])
    return sparse.csr_array(entries, shape=(coarse.x.size, grid.x.size))


def _along(fine: Axis, coarse: Axis, what: str) -> sparse.csr_array:
    """(coarse, fine)."""
    if len(fine.centers) == 1 or len(coarse.centers) == 1:
        middle, width = fine.centers.mean(), np.ptp(fine.edges)
        whole = abs(fine.wrapped(coarse.centers) - middle) <= 0.05 * width + 1e-6 * abs(middle)
        if len(coarse.centers) == 1 and not whole[0]:
            raise ValueError(
                f"{what} is one cell wide, so its cells have no known size. Give {option('over')} "
                "as weights."
            )
        return sparse.csr_array(np.outer(whole, fine.sizes))
    if np.median(np.diff(coarse.centers)) < _FINER * np.median(np.diff(fine.centers)):
        raise _finer(what)
    edges, starts, widths = _of_blocks(fine, coarse), fine.edges[:-1], np.diff(fine.edges)
    shares = np.zeros((len(coarse.centers), len(widths)))
    for turn in 360.0 * np.arange(-2, 3) if fine.is_longitude else (0.0,):
        shares += np.diff(((edges[:, None] + turn - starts) / widths).clip(0, 1), axis=0)
    shares = np.where(abs(shares - shares.round()) < _SLIVER, shares.round(), shares)
    inside = shares @ widths >= _COVERED * np.diff(edges)
    return sparse.csr_array(shares * fine.sizes * inside[:, None])


def _of_blocks(fine: Axis, coarse: Axis) -> np.ndarray:
    """The edges of `coarse`: those of blocks of cells, if that is how it was made."""
    centers, wanted = fine.centers, fine.wrapped(coarse.centers)
    places = np.interp(wanted[:2], centers, np.arange(len(centers)))
    size = round(places[1] - places[0])
    starts = round(places[0] - (size - 1) / 2) + size * np.arange(len(wanted) + 1)
    if size < 1 or starts[0] < 0 or starts[-2] >= len(centers):
        return coarse.edges
    starts = starts.clip(max=len(centers))
    means = np.add.reduceat(centers[: starts[-1]], starts[:-1]) / np.diff(starts)
    alike = abs(means - wanted).max() < 0.01 * np.median(np.diff(centers))
    return fine.edges[starts] if alike else coarse.edges


def _by_centers(
    grid: Positions, coarse: Positions, axes: tuple[Axis, Axis] | None, what: str
) -> sparse.csr_array:
    """Each cell lies wholly in the coarse cell that holds its centre."""
    locations, placed = grid.locations, np.flatnonzero(grid.placed)
    sizes = (cell_sizes(locations.tree.data) / np.bincount(locations.number))[locations.number]
    owner = _block_of(grid, coarse)
    if owner is None and axes is not None:
        owner = _box_of(grid, axes, sizes)
    elif owner is None:
        owner = _nearest(grid, coarse, what)
    owner, held = owner[placed], owner[placed] >= 0
    if held.any() and len(np.unique(owner[held])) > 0.9 * held.sum():
        raise _finer(what)
    entries = sizes[held], (owner[held], placed[held])
    return sparse.csr_array(entries, shape=(coarse.x.size, grid.x.size))


def _block_of(grid: Positions, coarse: Positions) -> np.ndarray | None:
    """(grid,), if `coarse` is blocks of cells along the same dimensions."""
    if grid.dims != coarse.dims or not (grid.placed.all() and coarse.placed.all()):
        return None
    locations, shape = grid.locations, np.array(coarse.x.shape)[:, None]
    nearest = locations.firsts[locations.tree.query(coarse.points)[1]].reshape(coarse.x.shape)
    sizes, starts = [], []
    for axis, places in enumerate(np.unravel_index(nearest, grid.x.shape)):
        middles = np.median(np.moveaxis(places, axis, 0).reshape(shape[axis, 0], -1), axis=1)
        whole = middles[: max(len(middles) - 1, 2)]  # the last block may be cut short
        size = round(np.ptp(whole) / (len(whole) - 1)) if len(whole) > 1 else grid.x.shape[axis]
        start = round(middles[0] - (size - 1) / 2)
        sizes.append([max(size, 1)])
        starts.append(range(max(start - 1, 0), max(start + 2, 1)))
    for first in product(*starts):
        index = (np.indices(grid.x.shape).reshape(len(shape), -1) - np.c_[[*first]]) // sizes
        held = ((index >= 0) & (index < shape)).all(axis=0)
        owner = np.where(held, np.ravel_multi_index(tuple(index), coarse.x.shape, mode="clip"), -1)
        offsets = grid.points[held] - coarse.points[owner[held]]
        drift = np.linalg.norm([np.bincount(owner[held], x) for x in offsets.T], axis=0) / np.prod(
            sizes
        )
        if (
            held.any()
            and np.median(drift) < 0.25 / np.max(sizes) * np.linalg.norm(offsets, axis=1).mean()
        ):
            return owner
    return None


def _box_of(grid: Positions, axes: tuple[Axis, Axis], sizes: np.ndarray) -> np.ndarray:
    """`sizes` are those of the placed cells. A box that they do not fill has none."""
    owner, inside, boxes = np.zeros(grid.x.size, int), grid.placed, np.ones(grid.x.size)
    for axis, coordinate in zip(axes, (grid.x, grid.y), strict=True):
        index = np.searchsorted(axis.edges, axis.wrapped(coordinate.values.ravel()), "right") - 1
        inside &= (index >= 0) & (index < len(axis.centers))
        owner += axis.offsets.take(index, mode="clip")
        widths = np.diff(np.sin(np.radians(axis.edges)) if axis.is_latitude else axis.edges)
        boxes *= widths.take(index, mode="clip")
    boxes *= 1 if grid.planar else np.radians(EARTH_RADIUS**2)
    filled = np.bincount(owner[grid.placed], sizes * inside[grid.placed], owner.max() + 1)[owner]
    return np.where(inside & (filled > _FILLED * boxes), owner, -1)


def _nearest(grid: Positions, coarse: Positions, what: str) -> np.ndarray:
    tree, owner = coarse.locations.tree, np.full(grid.x.size, -1)
    if tree.n < 4:
        raise ValueError(
            f"{what} has too few cells to tell their size. Give {option('over')} as weights."
        )
    distance, nearest = tree.query(grid.points[grid.placed])
    spacing = tree.query(tree.data, k=[4])[0][:, 0]
    cells = np.flatnonzero(coarse.placed)[coarse.locations.firsts[nearest]]
    owner[grid.placed] = np.where(distance <= 0.71 * spacing[nearest], cells, -1)
    warn(
        f"{what} is neither rectilinear nor made of blocks of the model's cells, so its edges are "
        f"guessed. For means over exactly the right cells, give {option('over')} as weights."
    )
    return owner


def _finer(what: str) -> ValueError:
    return ValueError(
        f"{what} is on a grid no coarser than the model's, so {option('over', 'cells')} does not "
        "apply. Average it to the model's grid or a coarser one; or, to take it as points, give "
        f"{option('error')}."
    )
