"""Find where a DataArray's cells are."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xtm.geometry.locations import Locations
from xtm.geometry.space import on_sphere

Coordinate = Hashable | xr.DataArray


@dataclass(frozen=True)
class _Axis:
    keyword: str
    standard_name: str
    units: tuple[str, ...]
    names: tuple[str, ...]


def _spellings(direction: str) -> tuple[str, ...]:
    ends = (f"_{direction}", f"_{direction[0]}", direction[0], f" {direction}")
    return tuple(start + end for start in ("degree", "degrees") for end in ends)


_LAT = _Axis(
    "lat",
    "latitude",
    _spellings("north"),
    ("lat", "latitude", "lats", "nav_lat", "tlat", "xlat", "clat", "geolat", "latcell", "lat_rho"),
)
_LON = _Axis(
    "lon",
    "longitude",
    _spellings("east"),
    (
        *("lon", "longitude", "lons", "long", "nav_lon", "tlon", "tlong", "xlon", "xlong"),
        *("clon", "geolon", "loncell", "lon_rho"),
    ),
)
_ROTATED = ("rlat", "rlon", "grid_latitude", "grid_longitude")
_BOUNDS_WORDS = ("bnds", "bounds", "vertices", "vertex")
_RADIANS = ("rad", "radian", "radians")


@dataclass(frozen=True)
class Positions:
    """The place of each cell.

    Attributes
    ----------
    x, y : xarray.Variable
        Longitude and latitude in degrees, or plane coordinates: float64, over all of `dims`.
    planar : bool
    coords : dict
        The two coordinates as given, x first, by name and reduced to spatial dimensions.
    """

    x: xr.Variable
    y: xr.Variable
    planar: bool
    coords: dict[Hashable, xr.Variable]

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The spatial dimensions, in the array's order."""
        return self.x.dims

    @cached_property
    def points(self) -> np.ndarray:
        """(cells, axes), flattened over `dims`; NaN where a cell has no coordinates."""
        x, y = self.x.values.ravel(), self.y.values.ravel()
        return np.stack([x, y], axis=-1) if self.planar else on_sphere(y, x)

    @property
    def placed(self) -> np.ndarray:
        """(cells,): False where a cell has no coordinates."""
        return ~np.isnan(self.points).any(axis=1)

    @cached_property
    def locations(self) -> Locations:
        """Of the placed cells, for matching any number of inputs to them."""
        return Locations(self.points[self.placed])

    def describe(self, cells: np.ndarray) -> str:
        """The first few of some flat cell indices, for a message."""
        x, y = self.x.values.ravel(), self.y.values.ravel()
        form = "(x {0:g}, y {1:g})" if self.planar else "(lat {1:g}, lon {0:g})"
        shown = ", ".join(form.format(x[cell], y[cell]) for cell in cells[:3])
        return shown + (", ..." if len(cells) > 3 else "")


def locate(
    da: xr.DataArray,
    *,
    lat: Coordinate | None = None,
    lon: Coordinate | None = None,
    xy: tuple[Coordinate, Coordinate] | None = None,
) -> Positions:
    """The positions of `da`'s cells: as told, or by CF attributes, or by usual names."""
    if xy is not None and (lat is not None or lon is not None):
        raise ValueError("Give lat= and lon= for the sphere or xy= for a plane, not both.")
    if xy is None and lat is None and lon is None and not _candidates(da, _LAT):
        xy = _projected(da)
    if xy is not None:
        if isinstance(xy, str) or not isinstance(xy, tuple | list) or len(xy) != 2:
            raise TypeError(f'xy= takes two names or DataArrays, as in ("x", "y"); got {xy!r}.')
        found = [_given(da, xy[0], "xy", "x"), _given(da, xy[1], "xy", "y")]
    else:
        latitude = _detect(da, _LAT) if lat is None else _given(da, lat, "lat", "lat")
        found = [_detect(da, _LON) if lon is None else _given(da, lon, "lon", "lon"), latitude]
    if found[0][0] == found[1][0]:
        raise ValueError(
            f"{found[0][0]!r} was given for both coordinates; name two different ones."
        )

    names = [name for name, _ in found]
    reduced = _without_repeats(da, [variable for _, variable in found])
    sizes = {dim: da.sizes[dim] for dim in da.dims if any(dim in v.dims for v in reduced)}
    x, y = (
        xr.Variable(v.dims, _numbers(name, v, planar=xy is not None)).set_dims(sizes)
        for name, v in zip(names, reduced, strict=True)
    )
    if xy is None:
        # Land cells of some ocean grids carry a fill value for a position.
        x, y = (v.where(abs(v) < 1e10) for v in (x, y))
        if (abs(y) > 90.001).any():
            raise ValueError(
                f"Latitude {names[1]!r} reaches {float(abs(y).max()):g}, beyond 90°. Check that "
                "lat= and lon= are not swapped, or use xy= for projected coordinates."
            )
        y = y.clip(-90, 90)
    return Positions(x, y, xy is not None, dict(zip(names, reduced, strict=True)))


def position_variables(ds: xr.Dataset) -> list[Hashable]:
    """The variables of `ds`, coordinates or not, that look like positions."""
    projected = ("projection_x_coordinate", "projection_y_coordinate")
    return [
        name
        for name, v in ds.variables.items()
        if _text(v, "standard_name") in projected
        or any(
            _text(v, "standard_name") == axis.standard_name
            or _text(v, "units") in axis.units
            or str(name).lower() in axis.names
            for axis in (_LAT, _LON)
        )
    ]


def _text(variable: xr.Variable, attribute: str) -> str:
    return str(variable.attrs.get(attribute, "")).strip().lower()


def _candidates(da: xr.DataArray, axis: _Axis) -> list[Hashable]:
    variables = da.coords.variables
    bounds = {str(v.attrs.get("bounds", v.encoding.get("bounds"))) for v in variables.values()}
    eligible = {
        name: variable
        for name, variable in variables.items()
        if name not in bounds
        and not any(word in str(name).lower() for word in _BOUNDS_WORDS)
        and str(name).lower() not in _ROTATED
        and _text(variable, "standard_name") not in _ROTATED
        and "rotated" not in _text(variable, "long_name")
    }
    by_standard_name = [
        n for n, v in eligible.items() if _text(v, "standard_name") == axis.standard_name
    ]
    by_units = [n for n, v in eligible.items() if _text(v, "units") in axis.units]
    by_name = [n for n in eligible if str(n).lower() in axis.names]
    matches = by_standard_name or by_units or by_name
    matches = [name for name in matches if eligible[name].ndim] or matches
    # A staggered grid carries several pairs; the file says which belongs to this variable.
    listed = str(da.encoding.get("coordinates", da.attrs.get("coordinates", ""))).split()
    return [name for name in matches if name in listed] or matches


def _projected(da: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    named = {_text(v, "standard_name"): name for name, v in da.coords.variables.items()}
    x, y = named.get("projection_x_coordinate"), named.get("projection_y_coordinate")
    return None if x is None or y is None else (x, y)


def _detect(da: xr.DataArray, axis: _Axis) -> tuple[Hashable, xr.Variable]:
    matches = _candidates(da, axis)
    if len(matches) == 1:
        return matches[0], da.coords.variables[matches[0]]
    if matches:
        raise ValueError(
            f"Several coordinates could be {axis.standard_name}: {matches}. Choose one with "
            f"{axis.keyword}=, as in {axis.keyword}={matches[0]!r}."
        )
    raise ValueError(
        f"Found no {axis.standard_name} among the coordinates {list(da.coords)} (dimensions "
        f"{list(da.dims)}). Name it with lat= and lon=, pass variables of the Dataset as in "
        'lat=ds["lat"], lon=ds["lon"], or use xy=("x", "y") for a plane.'
    )


def _given(
    da: xr.DataArray, given: Coordinate, keyword: str, default_name: str
) -> tuple[Hashable, xr.Variable]:
    if not isinstance(given, xr.DataArray):
        if not isinstance(given, Hashable):
            raise TypeError(f"{keyword}= takes a name or a DataArray, not {type(given).__name__}.")
        if given not in da.coords:
            raise ValueError(
                f"{keyword}={given!r} is not among the coordinates {list(da.coords)}. If it is a "
                f"variable of the Dataset, pass the variable itself: ds[{given!r}]."
            )
        return given, da.coords.variables[given]
    variable = given.variable.to_base_variable()
    for dim in set(variable.dims) - set(da.dims):
        if _is_steady(variable, dim):
            variable = variable.isel({dim: 0})
    if any(da.sizes.get(dim) != size for dim, size in variable.sizes.items()):
        raise ValueError(
            f"{keyword}= has sizes {dict(variable.sizes)}, but the data have {dict(da.sizes)}. "
            "Select the same cells from both."
        )
    for dim in variable.dims:
        labelled = dim in given.indexes and dim in da.indexes
        if labelled and not given.indexes[dim].equals(da.indexes[dim]):
            raise ValueError(
                f"{keyword}= and the data have different labels along {dim!r}. Select and sort "
                "both in the same way."
            )
    name = default_name if given.name is None else given.name
    taken = name in da.coords and not da.coords.variables[name].broadcast_equals(variable)
    if taken or (name in da.dims and variable.dims != (name,)):
        name = f"cell_{default_name}"
    return name, variable


def _is_steady(variable: xr.Variable, dim: Hashable) -> bool:
    return dim not in variable.dims or variable.broadcast_equals(variable.isel({dim: 0}))


def _without_repeats(da: xr.DataArray, pair: list[xr.Variable]) -> list[xr.Variable]:
    """Drop dimensions, such as time, along which neither coordinate changes."""
    pair = [variable.to_base_variable().compute() for variable in pair]
    for dim in da.dims:
        carriers = [variable for variable in pair if dim in variable.dims]
        if carriers and all(v.ndim > 1 and v.size and _is_steady(v, dim) for v in carriers):
            pair = [variable.isel({dim: 0}, missing_dims="ignore") for variable in pair]
    return pair


def _numbers(name: Hashable, variable: xr.Variable, *, planar: bool) -> np.ndarray:
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"Coordinate {name!r} holds {variable.dtype}; convert it to numbers.")
    values = np.asarray(variable.values, dtype=np.float64)
    return np.degrees(values) if not planar and _text(variable, "units") in _RADIANS else values
