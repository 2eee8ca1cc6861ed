"""Which of an array's coordinates are latitude and longitude, and in what unit."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtm.labels import cf
from xtm.notices import option, phrase, warn, xarray_note


class Direction(NamedTuple):
    keyword: str
    standard_name: str
    names: str  # a pattern for those that models write without CF attributes


_PLACES = r"(_(rho|psi|[muvc]|grid_[tuvwf])|cell|edge|vertex)?"
LAT = Direction("lat", "latitude", rf"(lat(itude|s)?|(nav_|geo|[tcx])lat){_PLACES}")
LON = Direction("lon", "longitude", rf"(lon(gitude|g|s)?|(nav_|geo|[tcx])long?){_PLACES}")

_ROTATED = ("rlat", "rlon", "grid_latitude", "grid_longitude")
_BOUNDS_WORDS = ("bnds", "bounds", "vertices", "vertex")
_IN_RADIANS = r"lat(cell|edge|vertex)|clat"  # MPAS and ICON


def candidates(da: xr.DataArray, direction: Direction) -> list[Hashable]:
    variables = da.coords.variables
    bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in variables.values()}
    ranks = {
        name: rank
        for name, variable in variables.items()
        if name not in bounds and (rank := evidence(name, variable, direction))
    }
    matches = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    matches = [name for name in matches if variables[name].ndim] or matches
    # A staggered grid carries several pairs; the file says which belongs to this variable.
    listed = str(da.encoding.get("coordinates", da.attrs.get("coordinates", ""))).split()
    matches = [name for name in matches if name in listed] or matches
    # Beside XLAT, WRF's CLAT is that of its computational grid.
    return [name for name in matches if str(name).startswith(("XLAT", "XLONG"))] or matches


def detect(da: xr.DataArray, direction: Direction) -> Hashable:
    matches = candidates(da, direction)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"Several coordinates could be {direction.standard_name}: {matches}. Choose one, as "
            f"in {option(direction.keyword, matches[0], repr)}."
        )
    if mapping := da.attrs.get("grid_mapping"):
        raise ValueError(
            f"Found no {direction.standard_name}, and nothing from the grid mapping {mapping!r}. "
            f"Attach that with assign_coords({mapping}=ds[{mapping!r}].squeeze(drop=True)), name "
            f"the positions with {option('lat')} and {option('lon')}, or use "
            f"{option('xy', ('x', 'y'))} for a plane.{xarray_note()}"
        )
    if {"mesh", "location"} <= da.attrs.keys():
        raise ValueError(
            f"Found no {direction.standard_name}. The values lie on the UGRID mesh "
            f"{da.attrs['mesh']!r}: give the Dataset that holds it, or name the positions with "
            f"{option('lat')} and {option('lon')}, or {option('xy')}."
        )
    raise ValueError(
        f"Found no {direction.standard_name} among the coordinates {list(da.coords)} (dimensions "
        f"{list(da.dims)}). Name it with {option('lat')} and {option('lon')}, or use "
        f"{option('xy', ('x', 'y'))} for a plane."
        + phrase(
            ' In Python, pass variables of the Dataset as in lat=ds["lat"], lon=ds["lon"].', ""
        )
    )


def position_variables(ds: xr.Dataset) -> list[Hashable]:
    """The variables of `ds`, coordinates or not, that look like positions."""
    return [
        name
        for name, v in ds.variables.items()
        if any(evidence(name, v, direction) for direction in (LAT, LON))
        or any(cf.is_marked(v, axis, "standard_name") for axis in "XY")
    ]


def says_radians(variable: xr.Variable) -> bool:
    return bool(re.fullmatch(r"rad(ians?)?([ _]\w+)?", cf.text(variable, "units")))


def may_be_radians(lon: xr.Variable, lat: xr.Variable) -> bool:
    """Whether they state no units, and stay within the range of radians."""
    if any(cf.text(v, "units") or v.dtype.kind != "f" for v in (lon, lat)):
        return False
    return not ((abs(lat) > np.pi / 2 + 1e-6).any() or (abs(lon) > 2 * np.pi + 1e-6).any())


def guess_radians(names: list[Hashable], lon: xr.Variable, lat: xr.Variable) -> bool:
    """For positions that `may_be_radians`. Only round numbers pass for degrees in silence."""
    values = np.concatenate([v.values[np.isfinite(v.values)] for v in (lon, lat)]).astype(float)
    if _are_round(values):
        return False
    radians = bool(
        re.fullmatch(_IN_RADIANS, str(names[1]).lower())
        or _are_round(np.degrees(values))
        or (float(lat.max() - lat.min()) > 2.5 and float(lon.max() - lon.min()) > 5.5)
    )
    warn(
        f"{names[1]!r} and {names[0]!r} have no units, and are small enough for radians. They are "
        f"read as {'radians' if radians else 'degrees, of a small region near 0°N 0°E'}. Set their "
        'units attributes to "radians", or to "degrees_north" and "degrees_east", to be sure.'
    )
    return radians


def _are_round(degrees: np.ndarray) -> bool:
    return any((abs(degrees * q - np.round(degrees * q)) < 1e-4 * q).all() for q in (96, 100))


def evidence(name: Hashable, variable: xr.Variable, direction: Direction) -> int:
    """How sure it is that this is a coordinate of that direction; 0 if it is none."""
    lower, kind = str(name).lower(), direction.standard_name
    named = bool(re.fullmatch(direction.names, lower))
    if (
        (not named and any(word in lower for word in _BOUNDS_WORDS))
        or {lower, cf.text(variable, "standard_name")} & {*_ROTATED}
        or "rotated" in cf.text(variable, "long_name")
    ):
        return 0
    if cf.is_marked(variable, kind, "standard_name"):
        return 3
    marked = cf.is_marked(variable, kind, "units", "_CoordinateAxisType")
    return 2 if marked or cf.text(variable, "units") == f"degrees {kind}" else int(named)
