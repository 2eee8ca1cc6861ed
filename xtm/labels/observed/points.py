"""The value at a point between cells: bilinear on a rectilinear grid, and else from a triangle."""

from itertools import combinations

import numpy as np
from scipy import sparse

from xtm.geometry.space import local_offsets
from xtm.labels.matching import targets
from xtm.labels.observed.axes import Axis, axes_of
from xtm.labels.place.coordinates import Positions

_CORNERS_AMONG, _AT_ONCE = 10, 2048
_REACH = 0.75  # of the distance between cells: how far outside their triangles a point may lie
_SLIGHT = 1e-9


def interpolation(grid: Positions, points: Positions) -> sparse.csr_array:
    """The weights (points, grid). A point outside the map has none."""
    locations, target = grid.locations, targets(grid, points)
    near = np.linalg.norm(points.points - grid.points[target], axis=1) <= locations.coincidence
    # Many points that all nearly meet cells are those cells, with rounded coordinates.
    on_cell = (target >= 0) & (near | (len(target) > 2 and (target[points.placed] >= 0).all()))
    between, axes = np.flatnonzero(points.placed & ~on_cell), axes_of(grid)
    if axes is None:
        cells, weights = _triangles(grid, points.points[between])
    else:
        x, y = (v.values.ravel()[between] for v in (points.x, points.y))
        (columns, across), (rows, along) = _linear(axes[0], x), _linear(axes[1], y)
        cells = (columns[:, None] + rows[..., None]).reshape(-1, 4)
        weights = (across[:, None] * along[..., None]).reshape(-1, 4)
    real = weights > _SLIGHT
    entries = np.r_[weights[real], np.ones(on_cell.sum())]
    of_points = np.r_[between.repeat(real.sum(axis=1)), np.flatnonzero(on_cell)]
    places = of_points, np.r_[cells[real], target[on_cell]]
    return sparse.csr_array((entries, places), shape=(len(target), grid.x.size))


def _linear(axis: Axis, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Offsets and weights (values, 2). The outer half of an end cell has that cell's value."""
    values, centers, offsets = axis.wrapped(values), axis.centers, axis.offsets
    slack = 1e-6 * abs(axis.edges).max()
    inside = (values >= axis.edges[0] - slack) & (values <= axis.edges[-1] + slack)
    if axis.is_cyclic:
        centers = np.r_[centers[-1] - 360, centers, centers[0] + 360]
        offsets = np.r_[offsets[-1], offsets, offsets[0]]
    before, share = np.divmod(np.interp(values, centers, np.arange(len(centers))), 1)
    pairs = offsets.take(before.astype(int)[:, None] + [0, 1], mode="clip")
    return pairs, np.column_stack([1 - share, share]) * inside[:, None]


def _triangles(grid: Positions, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells and weights (points, 3): of Delaunay's triangle, or else of a cell close by."""
    tree, weights = grid.locations.tree, np.zeros((len(points), 3))
    distance, nearest = tree.query(points, k=np.arange(1, min(_CORNERS_AMONG, tree.n) + 1))
    corners = np.repeat(nearest[:, :1], 3, axis=1)
    if tree.n > 1:
        spacing = tree.query(tree.data[nearest[:, 0]], k=[min(4, tree.n)])[0][:, 0]
        weights[:, 0] = distance[:, 0] <= _REACH * spacing
    triples = np.array([*combinations(range(nearest.shape[1]), 3)])
    for start in range(0, len(points) * bool(len(triples)), _AT_ONCE):
        rows = np.arange(start, min(start + _AT_ONCE, len(points)))
        offsets = local_offsets(points[rows], tree.data[nearest[rows]])
        corner = (offsets[..., 0] + 1j * offsets[..., 1])[:, triples]
        opposite = (np.roll(corner, -1, axis=2).conj() * np.roll(corner, -2, axis=2)).imag
        area = opposite.sum(axis=2, keepdims=True)
        shares = opposite / np.where(abs(area) > _SLIGHT * abs(corner).max() ** 2, area, np.nan)
        holds = (shares > -_SLIGHT).all(axis=2)
        best = np.where(holds, np.sum(shares * abs(corner) ** 2, axis=2), np.inf).argmin(axis=1)
        inside = np.flatnonzero(holds.any(axis=1))
        weights[rows[inside]] = shares[inside, best[inside]]
        corners[rows[inside]] = nearest[rows[inside, None], triples[best[inside]]]
    return np.flatnonzero(grid.placed)[grid.locations.firsts[corners]], weights
