"""How much of the map each cell stands for."""

import numpy as np
from scipy.spatial import KDTree

_NEARBY, _SMOOTHING, _BLOCK = 16, 5, 2**15
_FILLED = 0.25  # of the places on a lattice, as land fills a map; stations fill fewer
_HOLE = 1.75  # times the gap on a cell's other side


def areas(points: np.ndarray) -> np.ndarray:
    """Each of the distinct `points`' share of their area."""
    sizes = cell_sizes(points)
    return sizes / sizes.sum()


def cell_sizes(points: np.ndarray) -> np.ndarray:
    """The area that each stands for, from their places alone.

    It is the distance to the nearest point, times the height above that line of the nearest point
    off it, which is exact on a flat lattice. A mean over a few neighbours steadies it for stations.
    """
    count = min(_NEARBY, len(points) - 1)
    if count < 2:
        return np.ones(len(points))
    tree, own = KDTree(points, balanced_tree=False), np.empty(len(points))
    around = np.empty((len(points), min(_SMOOTHING, count)), np.int32)
    for start in range(0, len(points), _BLOCK):
        some = slice(start, start + _BLOCK)
        distance, nearest = tree.query(points[some], k=count + 1)
        offsets, distance = points[nearest[:, 1:]] - points[some, None], distance[:, 1:]
        along = np.einsum("ijk,ik->ij", offsets, offsets[:, 0]) / distance[:, :1]
        height = np.sqrt(np.maximum(distance**2 - along**2, 0))
        off_line = np.where(height > 0.55 * distance, height, distance[:, -1:])
        own[some], around[some] = (
            distance[:, 0] * off_line.min(axis=1),
            nearest[:, : around.shape[1]],
        )
    return own[around].mean(axis=1)


def gathered(areas: np.ndarray, points: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """(probes, ...): the sum of the `areas` of the `points` that are nearest to each of some."""
    if len(probes) == len(points):
        return areas[probes]
    sums = np.zeros((len(probes), *areas.shape[1:]))
    np.add.at(sums, KDTree(points[probes]).query(points)[1], areas)
    return sums


def round_regions(
    points: np.ndarray, areas: np.ndarray, centers: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """(regions, points): the weights of means over given shares of the area, about given points."""
    weights = np.zeros((len(centers), len(points)))
    for row, center, share in zip(weights, points[centers], shares, strict=True):
        by_distance = np.argsort(np.linalg.norm(points - center, axis=1), kind="stable")
        inside = by_distance[: np.searchsorted(areas[by_distance].cumsum(), share - 1e-9) + 1]
        row[inside] = areas[inside] / areas[inside].sum()
    return weights


def lattice_sizes(x: np.ndarray, y: np.ndarray, planar: bool) -> np.ndarray | None:
    """The areas of cells that lie in rows and columns, with edges midway; None if they do not.

    `x` and `y` (cells,) are longitude and latitude in degrees, unless the grid is `planar`.
    """
    columns, column = np.unique(x if planar else np.round(x, 6) % 360, return_inverse=True)
    rows, row = np.unique(y, return_inverse=True)
    shorter, longer = sorted([len(rows), len(columns)])
    if len(x) < _FILLED * shorter * longer or (shorter > 1 and len(x) < 1.5 * longer):
        return None
    west, east = _half_widths(columns, None if planar else 360.0)
    south, north = _half_widths(rows, None)
    heights = north + south if planar else zone_areas(rows - south, rows + north)
    return (west + east)[column] * heights[row]


def zone_areas(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Between two latitudes, up to a factor."""
    return abs(np.subtract(*np.sin(np.radians(np.clip([one, other], -90, 90)))))


def polygon_areas(corners: np.ndarray) -> np.ndarray:
    """Of small polygons whose `corners` (cells, corners, 3) are in order. NaN may pad those."""
    sides = np.nan_to_num(corners - corners[:, :1])
    return np.linalg.norm(np.cross(sides[:, :-1], sides[:, 1:]).sum(axis=1), axis=-1) / 2


def _half_widths(centers: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """To each side. At the edge of the map or of a hole, that of the other side serves."""
    if len(centers) == 1:
        return np.full(1, 0.5), np.full(1, 0.5)
    after = np.diff(centers, append=np.inf if period is None else centers[0] + period)
    before = np.roll(after, 1)
    nearer = np.minimum(before, after)
    before, after = (np.where(gap > _HOLE * nearer, nearer, gap) / 2 for gap in (before, after))
    return before, after
