"""Grid mappings: what they say of x and y, and whether two of them agree."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import cf

_MARKS = ("grid_mapping_name", "crs_wkt", "spatial_ref", "healpix_nside")
_TOLERANCE = 0.02  # of the spacing


def grid_mapping(da: xr.DataArray) -> Hashable | None:
    """The name of `da`'s grid mapping, if that came along as a coordinate."""
    named = str(da.encoding.get("grid_mapping", da.attrs.get("grid_mapping", "")))
    if (name := named.partition(":")[0].strip()) in da.coords:
        return name
    marked = [n for n, v in da.coords.variables.items() if not v.ndim and is_grid_mapping(v)]
    return marked[0] if len(marked) == 1 else None


def is_grid_mapping(variable: xr.Variable) -> bool:
    return not variable.attrs.keys().isdisjoint(_MARKS)


def mapping_of(coords: Mapping[Any, Any], name: Hashable | None, attrs: Mapping[Any, Any]) -> Any:
    """The attributes of the grid mapping `name`, or else a CRS given as text, or else None."""
    if name is not None:
        return coords[name].attrs
    return {"crs_wkt": attrs["crs"]} if isinstance(attrs.get("crs"), str) else None


def crs_of(mapping: Mapping[str, Any] | None) -> Any:
    """A pyproj CRS, or None if the attributes do not make one."""
    if not mapping:
        return None
    import pyproj

    # pyproj searches its database for half a second for a datum that is not named.
    attrs = {"horizontal_datum_name": "World Geodetic System 1984"}
    if any("earth" in key or "semi_" in key or "ellipsoid" in key for key in mapping):
        attrs = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pyproj.CRS.from_cf({**attrs, **mapping})
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
        return None


def axes(da: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The coordinates that a grid mapping speaks of, x first."""
    variables = {name: v for name, v in da.coords.variables.items() if v.ndim}
    x, y = (
        [name for name, v in variables.items() if cf.is_marked(v, axis, "standard_name", "axis")]
        or [name for name in variables if str(name).lower() in usual]
        for axis, usual in (("X", ("x", "rlon", "easting")), ("Y", ("y", "rlat", "northing")))
    )
    return (x[0], y[0]) if len(x) == len(y) == 1 else None


def unrotated(crs: Any, x: xr.Variable, y: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
    """Longitude and latitude of a grid with a rotated pole."""
    import pyproj

    sizes = {**y.sizes, **x.sizes}
    to_true = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True)
    lon, lat = to_true.transform(*(v.set_dims(sizes).values.astype(float) for v in (x, y)))
    return xr.Variable(tuple(sizes), lon), xr.Variable(tuple(sizes), lat)


def displacement(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], points: np.ndarray, spacing: float
) -> str | None:
    """How two grid mappings differ, unless they put `points` (cells, 2) in the same places."""
    shared = sorted(ours.keys() & theirs.keys() - {"GeoTransform", "long_name", "comment"})
    differing = [key for key in shared if not np.array_equal(ours[key], theirs[key])]
    if not differing and ours.keys() == theirs.keys():
        return None
    first, second = crs_of(ours), crs_of(theirs)
    if first is not None and second is not None:
        import pyproj

        to_ours = pyproj.Transformer.from_crs(second, first, always_xy=True)
        moved = np.column_stack(to_ours.transform(*points.T)) - points
        if abs(moved).max() <= _TOLERANCE * spacing:
            return None
    elif not differing:
        return None
    key = next((key for key in differing if len(str(ours[key])) < 60), None)
    return "its CRS differs" if key is None else f"{key} is {theirs[key]}, not {ours[key]}"
