"""Which cells of a grid are modelled: not the masked, the constant, or the repeated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xtm.geometry.area import areas
from xtm.geometry.locations import Locations
from xtm.geometry.space import EARTH_RADIUS, compass
from xtm.labels.place.coordinates import Positions
from xtm.tables.table import Table
from xtm.texture.raster import NARROWEST, Raster

_NEGLIGIBLE = 1e-10  # of the largest range of any cell
_SAME_VALUES = 3e-3  # RMS difference over a cell's range; models' pole rows agree about so well
_SURROUNDINGS = 24


@dataclass(frozen=True)
class Cells:
    """Grid ⇄ modelled cells, which are sorted by place so that the layout does not matter.

    Attributes
    ----------
    source : (grid,)
        The modelled cell that each grid cell shows, or −1.
    fill : (grid,)
        What the others show: their constant, or NaN.
    points : (cells, axes)
    grid_areas : (grid,), or None
        Each one's share of the area that is not masked. Formats 1 and 2 have none.
    """

    source: np.ndarray
    fill: np.ndarray
    points: np.ndarray
    grid_areas: np.ndarray | None = None

    @cached_property
    def home(self) -> np.ndarray:
        """(cells,): a grid cell of each."""
        return np.unique(self.source, return_index=True)[1][-len(self.points) :]

    @property
    def constant(self) -> np.ndarray:
        return ~np.isnan(self.fill)

    @property
    def masked(self) -> np.ndarray:
        return (self.source < 0) & np.isnan(self.fill)

    @cached_property
    def areas(self) -> np.ndarray:
        """(cells,): each one's share of their area."""
        if self.grid_areas is None:
            return areas(self.points)
        own = np.bincount(self.source + 1, self.grid_areas)[1:]
        return own / own.sum()

    def with_constants(self, means: np.ndarray) -> np.ndarray:
        """Area means over the whole map, from those over the modelled cells."""
        if self.grid_areas is None:
            return means
        areas, values = self.grid_areas[self.constant], self.fill[self.constant]
        return (1 - areas.sum()) * means + areas @ values

    def raster(self, positions: Positions) -> Raster | None:
        """If they lie on a grid with two dimensions, and are in order of place along both."""
        shape = [size for size in positions.x.shape if size > 1]
        if len(shape) != 2 or min(shape) < NARROWEST:
            return None
        return Raster.of(self.source.reshape(shape), positions.points.reshape(*shape, -1))

    def spread(self, values: np.ndarray, fill: np.ndarray | None = None) -> np.ndarray:
        """(..., grid) from (..., cells)."""
        on_grid = values.take(self.source, axis=-1, mode="clip")
        others = np.flatnonzero(self.source < 0)
        on_grid[..., others] = (self.fill if fill is None else fill)[others]
        return on_grid


def select_cells(
    table: Table, positions: Positions, complete: np.ndarray, constant: np.ndarray
) -> Cells:
    """From a `table` (fields, grid) and masks (grid,)."""
    values, varying = table.sample(), np.flatnonzero(complete & ~constant)
    if not len(varying):
        raise ValueError(
            "Every cell is constant, so there is nothing to learn. Check that the fields differ, "
            "and that no member was given twice."
        )
    varying = varying[_by_place(positions, varying, values)]
    locations = Locations(positions.points[varying])
    twin = _twins(values, varying, locations.number)
    own = twin == np.arange(len(twin))
    source = np.full(len(complete), -1)
    source[varying] = (np.cumsum(own) - 1)[twin]
    points = _separated(locations, own, values, positions, varying[own])
    return Cells(source, np.where(complete & constant, values[0], np.nan), points)


def constant_cells(
    table: Table,
    positions: Positions,
    complete: np.ndarray,
    precision: float,
    bounds: tuple[float, float] | None,
) -> np.ndarray:
    """The mask (grid,) of cells that do not vary, judged relative to the data.

    A cell can be the same in a few fields by chance, and is then modelled. That is so if near
    misses are as common, because values are coarsely rounded or pile up on a limit; and for a
    cell on a bound among cells that vary.
    """
    values, survey, count = table[np.arange(min(len(table), 8))], table.survey, len(table)
    if count == 1:
        return complete & (np.ptp(values[0, complete]) == 0)
    span = np.where(complete, survey.high - survey.low, 0)
    tied = complete & (span <= np.maximum(_NEGLIGIBLE * span.max(), precision * abs(values[0]) / 2))
    if not tied.any() or tied.sum() == complete.sum():
        return tied
    points, cells = positions.points, np.flatnonzero(tied)
    ranks = np.arange(1, min(_SURROUNDINGS, complete.sum()) + 1)
    nearby = KDTree(points[complete]).query(points[cells], k=ranks)[1]
    isolated = cells[tied[complete][nearby].mean(axis=1) < 0.5]
    moving = complete & ~tied
    resolution = np.diff(np.unique(values[:, moving])).min(initial=np.inf)
    if np.count_nonzero(span[moving] <= 1.5 * resolution) >= max(len(isolated), 2):
        tied[isolated] = False
    ends, slack = survey.ends, _NEGLIGIBLE * span.max()
    for on_limit in table.total(
        lambda x: np.array([np.sum(abs(x.values - end) <= slack, axis=0) for end in ends])
    ):
        always = tied & (on_limit == count)
        if np.count_nonzero(moving & (on_limit == count - 1)) >= max(always.sum(), 3):
            tied &= ~always
    tied[isolated[np.isin(values[0, isolated], bounds or ())]] = False
    return tied


def _by_place(positions: Positions, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    x, y = positions.x.values.ravel()[cells], positions.y.values.ravel()[cells]
    if not positions.planar:
        x = np.mod(x + 1e-4, 360.0)  # the nudge keeps −1e-9 beside 0
    return np.lexsort([values[-1, cells], values[0, cells], _rungs(x), _rungs(y)])


def _rungs(coordinate: np.ndarray) -> np.ndarray:
    """Ranks, in which values that differ by float64 round-off are equal."""
    distinct, which = np.unique(coordinate, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(distinct) > 1e-11 * np.ptp(distinct)))[which]


def _shared_locations(location: np.ndarray) -> list[np.ndarray]:
    shared = np.flatnonzero(np.bincount(location)[location] > 1)
    shared = shared[np.argsort(location[shared], kind="stable")]
    return np.split(shared, np.flatnonzero(np.diff(location[shared])) + 1) if len(shared) else []


def _twins(values: np.ndarray, cells: np.ndarray, location: np.ndarray) -> np.ndarray:
    """For each cell, the first at its location that has the same values."""
    twin = np.arange(len(cells))
    overall = np.ptp(values[0, cells])
    for group in _shared_locations(location):
        while len(group) > 1:
            here = values[:, cells[group]]
            span = np.ptp(here[:, 0]) if len(here) > 1 else overall / 100
            same = np.sqrt(np.mean((here - here[:, :1]) ** 2, axis=0)) <= _SAME_VALUES * span
            twin[group[same]] = group[0]
            group = group[~same]
    return twin


def _separated(
    locations: Locations,
    own: np.ndarray,
    values: np.ndarray,
    positions: Positions,
    cells: np.ndarray,
) -> np.ndarray:
    """Move apart `own` cells that share a location, by a distance that reflects their difference.

    They go on a ring about the location; at a pole, each toward its own longitude.
    """
    points, location = locations.points[own], locations.number[own]
    groups = _shared_locations(location)
    if not groups:
        return points
    firsts, values = np.unique(location, return_index=True)[1], values[:, cells]
    anomalies = values - values.mean(axis=0) if len(values) > 1 else values
    for group in groups:
        center, here = points[group[0]].copy(), anomalies[:, group]
        radius = 1.0
        if len(firsts) > 1:
            (distance,), other = locations.tree.query(center, k=[2])
            between = np.mean((here - anomalies[:, firsts[other]]) ** 2)
            ratio = np.mean(here.var(axis=1)) / between if between else 1.0
            radius = distance * np.clip(np.sqrt(ratio), 0.01, 0.4)
        angles, axes = 2 * np.pi * np.arange(len(group)) / len(group), compass(center[None])[0, :2]
        if not positions.planar and np.hypot(*center[:2]) < 1e-6 * EARTH_RADIUS:
            angles, axes = np.radians(positions.x.values.ravel()[cells[group]]), np.eye(3)[:2]
            radius = radius * (1 + 1e-3 * np.arange(len(group)) / len(group))  # for 0° and 360°
        points[group] = center + (radius * np.stack([np.cos(angles), np.sin(angles)])).T @ axes
    return points
