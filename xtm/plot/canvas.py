"""Where each cell falls in a picture.

Every pixel shows its nearest cell. Unlike a mesh of polygons, that cannot smear across a
dateline, a pole or the seam of an ocean grid, and it serves all kinds of grid alike.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cartopy.crs as ccrs
import numpy as np
from scipy.spatial import KDTree

from xtm.geometry.space import on_sphere
from xtm.labels.place.coordinates import Positions

_PIXELS = 600_000
_MOST_STATIONS = 400
_LON_LAT = ccrs.PlateCarree()


def fitting_projection(lon: np.ndarray, lat: np.ndarray) -> ccrs.Projection:
    around = np.unique(np.mod(lon, 360))
    gaps = np.diff(around, append=around[0] + 360)
    span = 360 - gaps.max()
    middle = (around[gaps.argmax()] - span / 2 + 180) % 360 - 180
    if span < 300:
        if abs(lat).min() < 45 and abs(lat).max() < 80:
            return ccrs.PlateCarree(middle)
        x, y, z = on_sphere(lat, lon).mean(axis=0)
        if np.ptp(lat) < 75:
            return ccrs.LambertAzimuthalEqualArea(
                *np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
            )
        return ccrs.PlateCarree(middle)
    if lat.min() > 15:
        return ccrs.NorthPolarStereo()
    if lat.max() < -15:
        return ccrs.SouthPolarStereo()
    center = middle if span < 340 else 0
    return ccrs.Robinson(center) if np.ptp(lat) > 120 else ccrs.PlateCarree(center)


@dataclass(frozen=True)
class Canvas:
    """`shown` (grid,) marks the cells to frame. `projection` is None on a plane."""

    positions: Positions
    shown: np.ndarray
    projection: ccrs.Projection | None

    @property
    def stations(self) -> bool:
        """Whether the cells are few and scattered, and so drawn as dots."""
        lengths = [size for size in self.positions.x.shape if size > 1]
        if len(lengths) > 1:
            return False
        x, y = (len(np.unique(v.values)) for v in (self.positions.x, self.positions.y))
        stacked = min(x, y) > 2 and x * y <= 3 * self.shown.size
        return min(x, y) == 1 or (self.shown.size <= _MOST_STATIONS and not (stacked and x > 3))

    @cached_property
    def places(self) -> np.ndarray:
        """(grid, 2), in the picture's coordinates."""
        x, y = self.positions.x.values.ravel(), self.positions.y.values.ravel()
        if self.projection is None:
            return np.column_stack([x, y])
        return self.projection.transform_points(_LON_LAT, x, y)[:, :2]

    @cached_property
    def extent(self) -> tuple[float, float, float, float]:
        places = self.places[self.shown & np.isfinite(self.places).all(axis=1)]
        if not len(places):
            raise ValueError(
                "No cell is visible in this projection. Leave projection= and ax= out."
            )
        low, high = places.min(axis=0), places.max(axis=0)
        size = high - low
        pad = np.full(2, np.sqrt(size.prod() / len(places)) * 0.6)
        if self.stations or not pad.all():
            whole = 360.0 if self.projection is None else np.ptp(self.projection.x_limits)
            pad[:] = 0.15 * size.max() or whole / 50
        low, high = low - pad, high + pad
        if self.projection is not None:
            limits = np.array([self.projection.x_limits, self.projection.y_limits])
            low, high = np.maximum(low, limits[:, 0]), np.minimum(high, limits[:, 1])
            if (
                isinstance(self.projection, ccrs.Robinson)
                and (size > 0.7 * np.ptp(limits, axis=1)).all()
            ):
                low, high = limits.T
        return low[0], high[0], low[1], high[1]

    @property
    def aspect(self) -> float:
        """Height over width."""
        left, right, bottom, top = self.extent
        return (top - bottom) / (right - left)

    @cached_property
    def pixels(self) -> np.ndarray:
        """(rows, columns): the grid cell at each pixel, or −1."""
        left, right, bottom, top = self.extent
        columns = int(np.clip(np.sqrt(_PIXELS / self.aspect), 50, 4000))
        rows = _PIXELS // columns
        x, y = np.meshgrid(_centers(left, right, columns), _centers(bottom, top, rows))
        at = np.column_stack([x.ravel(), y.ravel()])
        if self.projection is not None:
            lon, lat = _LON_LAT.transform_points(self.projection, *at.T)[:, :2].T
            at = on_sphere(*np.where(np.isfinite(lon + lat), [lat, lon], np.nan))
        points = self.positions.points
        placed, on_map = (np.flatnonzero(np.isfinite(p).all(axis=1)) for p in (points, at))
        tree = KDTree(points[placed], balanced_tree=False, compact_nodes=False)
        nearest = placed[tree.query(at[on_map])[1]]
        covered = self._covers(nearest, at[on_map] - points[nearest], tree)
        pixels = np.full(len(at), -1)
        pixels[on_map[covered]] = nearest[covered]
        return pixels.reshape(rows, columns)

    def _covers(self, cells: np.ndarray, offsets: np.ndarray, tree: KDTree) -> np.ndarray:
        """Whether each offset from a cell is still on the grid, rather than beyond its edge."""
        points, distance = self.positions.points, np.linalg.norm(offsets, axis=1)
        shape = [size for size in self.positions.x.shape if size > 1]
        if len(shape) != 2:
            used, which = np.unique(cells, return_inverse=True)
            return distance <= 0.8 * tree.query(points[used], k=[min(5, tree.n)])[0][which, 0]
        steps = np.nan_to_num(np.gradient(points.reshape(*shape, -1), axis=(0, 1)))
        steps = steps.reshape(2, len(points), -1)[:, cells]
        lengths = np.linalg.norm(steps, axis=2)
        covered = distance <= 1.5 * np.hypot(*lengths)
        at_pole = lengths.min(axis=0) < 0.1 * lengths.max(axis=0)
        for step, length, index, size in zip(
            steps, lengths, np.unravel_index(cells, shape), shape, strict=True
        ):
            along = index + (offsets * step).sum(axis=1) / (length**2 + 1e-30)
            covered &= at_pole | (abs(along - (size - 1) / 2) <= size / 2 + 0.02)
        return covered

    def draw(self, ax: Any, field: np.ndarray, **style: Any) -> Any:
        """Draw `field` (grid,), and return what the colour bar needs."""
        if self.stations:
            artist = ax.scatter(
                *self.places.T,
                c=field,
                **{"s": 60, "edgecolors": "k", "linewidths": 0.4, "zorder": 3, **style},
            )
        else:
            image = np.where(self.pixels >= 0, field[self.pixels], np.nan).astype(np.float32)
            artist = ax.imshow(
                image, origin="lower", extent=self.extent, **{"interpolation": "nearest", **style}
            )
        ax.set(xlim=self.extent[:2], ylim=self.extent[2:], aspect="equal")
        return artist


def _centers(start: float, stop: float, count: int) -> np.ndarray:
    return start + (np.arange(count) + 0.5) * (stop - start) / count
