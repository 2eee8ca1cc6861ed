"""Put a second input on the model's grid, matching cells by position."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xtm.geometry.space import on_sphere
from xtm.labels.agreement import require_same_level, require_same_projection
from xtm.labels.attributes import carried_coordinate
from xtm.labels.frame import Frame, holds_tuple
from xtm.labels.place.coordinates import Positions, locate
from xtm.labels.place.detection import says_radians
from xtm.labels.place.drift import JITTER
from xtm.labels.place.projections import is_grid_mapping
from xtm.labels.screening import require_decoded, warn_of_invalid
from xtm.labels.time.dates import warn_of_own_times
from xtm.labels.units import conversion, require_units
from xtm.labels.values import in_units, require_array, table
from xtm.notices import counted, option, phrase, xarray_note
from xtm.tables.table import Table

Holding = Literal["values", "spread", "scores"]

_TOLERANCE = 0.02  # of the distance to the next cell


@dataclass(frozen=True)
class Matched:
    """A second input as a table (fields, grid), NaN where it says nothing.

    Attributes
    ----------
    sizes, coords
        Of its own dimensions, along which its fields lie.
    labels
        Its scalar coordinates, and those along the model's dimensions of length 1.
    given
        All its coordinates, as they came.
    """

    values: np.ndarray
    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    labels: dict[Hashable, xr.Variable]
    given: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        da: xr.DataArray,
        leading: Sequence[Hashable],
        places: Collection[Hashable],
        of_grid: Collection[Hashable],
    ) -> "Matched":
        """`places` are the dimensions of the table's columns; `of_grid` names labels to leave."""
        own = {
            name: carried_coordinate(variable)
            for name, variable in da.coords.variables.items()
            if set(variable.dims).isdisjoint(places)
            and name not in {*places, *of_grid}
            and not (_is_stacked(da, name) or holds_tuple(variable) or is_grid_mapping(variable))
        }
        return cls(
            values,
            {dim: da.sizes[dim] for dim in leading},
            {name: v for name, v in own.items() if v.ndim and set(v.dims) <= set(leading)},
            {name: v for name, v in own.items() if set(v.dims).isdisjoint(leading)},
            da.coords.variables,
        )


def match(
    frame: Frame,
    da: xr.DataArray,
    what: str,
    *,
    holds: Holding = "values",
    last: Hashable | None = None,
) -> Matched:
    """`what` names the input in messages; the dimension `last` varies fastest among the fields."""
    matched, positions, _ = tabulate(frame, da, what, holds=holds, last=last)
    return replace(matched, values=_regridded(frame.positions, positions, matched.values, what))


def tabulate(
    frame: Frame,
    da: xr.DataArray,
    what: str,
    *,
    holds: Holding = "values",
    last: Hashable | None = None,
) -> tuple[Matched, Positions, xr.DataArray]:
    """As `match`, but on the input's own cells. With their places, and the input in that order."""
    units = {} if holds == "scores" else frame.attrs
    da = require_array(in_units(da, units.get("units"), what, holds == "spread"), what)
    require_units(units, da.attrs, what, holds == "spread")
    require_same_level(frame, da, what)
    require_same_projection(frame, da, what)
    da, positions = _located(frame, _by_station_label(frame, da), what)
    leading = [
        dim
        for dim in sorted(da.dims, key=lambda dim: dim == last)
        if dim not in positions.dims and not (dim in frame.sizes and da.sizes[dim] == 1)
    ]
    values = table(da, leading)
    require_decoded(whole := Table.of(values), da.attrs, positions, what)
    if holds == "values":
        warn_of_invalid(whole, da, positions, what)
        warn_of_own_times(da, positions, what)
    of_grid = {*positions.coords, *frame.positions.coords, *frame.positions.dims}
    return Matched.of(values, da, leading, positions.dims, of_grid), positions, da


def _is_stacked(da: xr.DataArray, name: Hashable) -> bool:
    return name in da.dims and isinstance(da.indexes.get(name), pd.MultiIndex)


def _by_station_label(frame: Frame, da: xr.DataArray) -> xr.DataArray:
    """In the model's order, if both name the same stations: that tells apart two at one place."""
    if len(frame.positions.dims) != 1 or (dim := frame.positions.dims[0]) not in da.indexes:
        return da
    if dim not in frame.coords or not da.indexes[dim].is_unique or _is_stacked(da, dim):
        return da
    places = da.indexes[dim].get_indexer(frame.coords[dim].values)
    return (
        da.isel({dim: places}) if np.array_equal(np.sort(places), np.arange(da.sizes[dim])) else da
    )


def _located(frame: Frame, da: xr.DataArray, what: str) -> tuple[xr.DataArray, Positions]:
    ours = frame.positions
    x, y = ours.coords
    if x in da.coords and y in da.coords:
        if ours.planar:
            return da, _in_our_lengths(ours, locate(da, xy=(x, y)))
        return da, locate(da, lat=y, lon=x, radians=says_radians(ours.coords[y]))
    try:
        theirs = locate(da)
    except ValueError as error:
        # The positions may have come from outside the array, as with lat=ds["lat"].
        if any(da.sizes.get(dim) != size for dim, size in ours.x.sizes.items()):
            raise ValueError(
                f"{what} has no coordinates {x!r} and {y!r}, and its sizes {dict(da.sizes)} are "
                f"not the grid's, {dict(ours.x.sizes)}. Attach them with assign_coords."
                f"{xarray_note()}"
            ) from error
        for dim in set(ours.dims) & set(da.coords) & set(frame.coords):
            if not np.array_equal(da[dim].values, frame.coords[dim].values):
                raise ValueError(
                    f"{what} has other labels along {dim!r} than the model's grid, and no "
                    f"positions to match by. Attach {x!r} and {y!r} with assign_coords."
                    f"{xarray_note()}"
                ) from error
        order = [dim for dim in da.dims if dim not in ours.dims]
        return da.transpose(*order, *ours.dims), ours
    if theirs.planar != ours.planar:
        raise ValueError(
            f"{what} lacks the coordinates {x!r} and {y!r} of the model's grid; add them."
        )
    return da, _in_our_lengths(ours, theirs) if ours.planar else theirs


def _in_our_lengths(ours: Positions, theirs: Positions) -> Positions:
    units = [str(next(iter(p.coords.values())).attrs.get("units", "")) for p in (theirs, ours)]
    found = conversion(*units) if all(units) else None
    if found is None or found.scale == 1:
        return theirs
    return replace(theirs, x=theirs.x * found.scale, y=theirs.y * found.scale)


def _regridded(ours: Positions, theirs: Positions, values: np.ndarray, what: str) -> np.ndarray:
    if np.array_equal(ours.points, theirs.points, equal_nan=True):
        return values
    target = targets(ours, theirs)
    given = ~np.isnan(values)
    if (stray := (target < 0) & given.any(axis=0)).any() or (target < 0).all():
        stray = stray if stray.any() else target < 0
        raise ValueError(
            f"{what} is on another grid: {counted(stray.sum(), 'cell')} of {len(stray):,} not on "
            f"a cell of the model, at {theirs.describe(np.flatnonzero(stray))}. Regrid it or cut "
            f"it to the model's region first. {phrase('condition', '--given')} takes stations "
            f"between cells with {option('error')}, and a coarser grid with "
            f"{option('over', 'cells')}."
        )
    fields, cells = np.nonzero(given)
    result = np.full((len(values), ours.x.size), np.nan)
    result[fields, target[cells]] = values[fields, cells]
    slack = 1e-5 * np.ptp(values[given]) if len(cells) else 0
    if (clash := abs(result[fields, target[cells]] - values[fields, cells]) > slack).any():
        raise ValueError(
            f"{what} gives different values for one cell, at "
            f"{theirs.describe(np.unique(cells[clash]))}. Average them or keep one."
        )
    return result


def targets(ours: Positions, theirs: Positions) -> np.ndarray:
    """For each of their cells, the index of ours at the same place, or −1."""
    placed, asked, other = np.flatnonzero(ours.placed), np.flatnonzero(theirs.placed), theirs.points
    location, firsts, tree = ours.locations.number, ours.locations.firsts, ours.locations.tree
    distance, nearest = tree.query(other[asked])
    spacing = tree.query(tree.data[nearest], k=[2])[0][:, 0]
    # Two steps of one curvilinear grid may differ as they do in a fit.
    is_twin = ours.x.sizes == theirs.x.sizes and all(v.ndim > 1 for v in ours.coords.values())
    share = JITTER if is_twin else _TOLERANCE
    tolerance = np.maximum(
        np.where(np.isfinite(spacing), share * spacing, 0), ours.locations.coincidence
    )
    found = distance <= tolerance
    asked, nearest = asked[found], nearest[found]
    target = np.full(len(other), -1)
    target[asked] = placed[firsts[nearest]]
    for shared in np.intersect1d(np.flatnonzero(np.bincount(location) > 1), nearest):
        seekers = asked[nearest == shared]
        target[seekers] = _within_location(ours, placed[location == shared], theirs, seekers)
    return target


def _within_location(
    ours: Positions, offered: np.ndarray, theirs: Positions, seekers: np.ndarray
) -> np.ndarray:
    """At a pole, cells go by longitude. Cells alike even in that go in turn, from the west."""
    mine, other = ours.x.values.ravel()[offered], theirs.x.values.ravel()[seekers]
    apart = np.zeros((len(seekers), len(offered)))
    if not ours.planar:
        apart = np.linalg.norm(
            on_sphere(0 * other, other)[:, None] - on_sphere(0 * mine, mine), axis=2
        )
    used, chosen = np.zeros(len(offered)), np.empty(len(seekers), dtype=int)
    for k in np.argsort(other, kind="stable"):
        alike = np.flatnonzero(apart[k] <= apart[k].min() + 0.1)
        chosen[k] = alike[np.lexsort([mine[alike], used[alike]])[0]]
        used[chosen[k]] += 1
    return offered[chosen]
