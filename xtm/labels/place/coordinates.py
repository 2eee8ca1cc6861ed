"""Find where a DataArray's cells are."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xtm.geometry.locations import Locations
from xtm.geometry.space import on_sphere
from xtm.labels import Coordinate, cf
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place import detection, drift, healpix_grid, projections
from xtm.labels.place.detection import LAT, LON
from xtm.labels.place.rounding import rounded
from xtm.labels.values import without_quantities
from xtm.notices import option, phrase

Named = tuple[Hashable, xr.Variable]

_OF_FIELDS = Role.TIMES, Role.LEADS, Role.MEMBERS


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

    @property
    def spacing(self) -> float:
        """About that between cells, in degrees or the plane's unit; 0 for a single place."""
        spans = [float(v.max() - v.min()) for v in (self.x, self.y)]
        return max(np.sqrt(spans[0] * spans[1] / self.x.size), max(spans) / self.x.size)

    def rounded(self) -> "Positions":
        """Without the round-off of the file's number type."""
        x = rounded(self.x.values, self.spacing, None if self.planar else 360.0)
        y = rounded(self.y.values, self.spacing)
        return replace(self, x=self.x.copy(data=x), y=self.y.copy(data=y))

    def within(self, x: slice | None, y: slice | None) -> np.ndarray:
        """(cells,): those in a box. Longitude runs east from its start."""
        inside = self.placed
        for span, variable, cyclic in ((x, self.x, not self.planar), (y, self.y, False)):
            values, start, stop = variable.values.ravel(), span and span.start, span and span.stop
            if cyclic and start is not None and stop is not None:
                inside &= (values - start) % 360 <= (
                    stop - start if stop >= start else (stop - start) % 360
                )
            else:
                low, high = sorted(
                    [-np.inf if start is None else start, np.inf if stop is None else stop]
                )
                inside &= (values >= low) & (values <= high)
        return inside

    def drift(self, dim: Hashable) -> str:
        """How far the cells get from their first place along `dim`, for a message."""
        points = np.moveaxis(self.points.reshape(*self.x.shape, -1), self.dims.index(dim), 0)
        farthest = np.nan_to_num(np.linalg.norm(points - points[0], axis=-1)).max()
        return f"{farthest:.3g}{'' if self.planar else ' km'}"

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
    radians: bool | None = None,
) -> Positions:
    """The positions of `da`'s cells: as told, or by CF attributes, usual names or a grid mapping.

    `radians` says how to read small angles that have no units; by default that is guessed.
    """
    if xy is not None and (lat is not None or lon is not None):
        raise ValueError(
            f"Give {option('lat')} and {option('lon')} for the sphere or {option('xy')} for a "
            "plane, not both."
        )
    if xy is not None:
        if isinstance(xy, str) or not isinstance(xy, tuple | list) or len(xy) != 2:
            raise TypeError(
                f'{option("xy")} takes two names or DataArrays, as in ("x", "y"); got {xy!r}.'
            )
        found, planar = [_given(da, xy[0], "xy", "x"), _given(da, xy[1], "xy", "y")], True
    elif lat is None and lon is None and (mapped := by_grid_mapping(da)):
        (found, planar), radians = mapped, False
    else:
        latitude = _given(da, detection.detect(da, LAT) if lat is None else lat, "lat", "lat")
        longitude = _given(da, detection.detect(da, LON) if lon is None else lon, "lon", "lon")
        found, planar = [longitude, latitude], False
    if found[0][0] == found[1][0]:
        raise ValueError(
            f"{found[0][0]!r} was given for both coordinates; name two different ones."
        )

    names = [name for name, _ in found]
    reduced = _without_repeats(da, [_numeric(*pair) for pair in found], planar)
    is_ambiguous = not planar and detection.may_be_radians(*reduced)
    if is_ambiguous and (detection.guess_radians(names, *reduced) if radians is None else radians):
        reduced = [xr.Variable(v.dims, v.data, {**v.attrs, "units": "radians"}) for v in reduced]
    sizes = {dim: da.sizes[dim] for dim in da.dims if any(dim in v.dims for v in reduced)}
    x, y = (xr.Variable(v.dims, _numbers(v, planar)).set_dims(sizes) for v in reduced)
    if not planar:
        x, y = (v.where(drift.is_placed(v.values, planar)) for v in (x, y))
        if (abs(y) > 90.001).any():
            raise ValueError(
                f"Latitude {names[1]!r} reaches {float(abs(y).max()):g}, beyond 90°. Check that "
                f"{option('lat')} and {option('lon')} are not swapped, or use {option('xy')} for "
                "projected coordinates."
            )
        y = y.clip(-90, 90)
    return Positions(x, y, planar, dict(zip(names, reduced, strict=True)))


def by_grid_mapping(da: xr.DataArray) -> tuple[list[Named], bool] | None:
    """The two coordinates, and whether they are planar, where there is no latitude."""
    variables = da.coords.variables
    if any(variables[name].ndim for name in detection.candidates(da, LAT)):
        return None
    mapping = projections.mapping_of(variables, projections.grid_mapping(da), da.attrs) or {}
    computed = healpix_grid.centers(da, mapping)
    if computed is None:
        if (axes := projections.axes(da)) is None:
            return None
        given = [(name, variables[name]) for name in axes]
        plain = mapping.get("grid_mapping_name") == "latitude_longitude"
        crs = None if plain else projections.crs_of(mapping)
        if not plain and (crs is None or not crs.is_geographic):
            projected = all("projection" in cf.text(v, "standard_name") for _, v in given)
            return (given, True) if projected or crs is not None else None
        if crs is None or not crs.is_derived:
            return given, False
        computed = projections.unrotated(crs, given[0][1], given[1][1])
    names = (f"cell_{n}" if n in da.dims or n in variables else n for n in ("lon", "lat"))
    return list(zip(names, computed, strict=True)), False


def _given(da: xr.DataArray, given: Coordinate, keyword: str, default_name: str) -> Named:
    if not isinstance(given, xr.DataArray):
        if not isinstance(given, Hashable):
            raise TypeError(
                f"{option(keyword)} takes a name or a DataArray, not {type(given).__name__}."
            )
        if given not in da.coords:
            hint = phrase(f" In Python, pass a variable of the Dataset itself: ds[{given!r}].", "")
            raise ValueError(
                f"{option(keyword, given, repr)} is not among the coordinates {list(da.coords)}. "
                f"Check the name.{hint}"
            )
        return given, da.coords.variables[given]
    variable = _numeric(given.name, without_quantities(given).variable)
    for dim in set(variable.dims) - set(da.dims):
        (variable,) = drift.without([variable], dim, keyword == "xy", True) or [variable]
    if any(da.sizes.get(dim) != size for dim, size in variable.sizes.items()):
        raise ValueError(
            f"{option(keyword)} has sizes {dict(variable.sizes)}, but the data have "
            f"{dict(da.sizes)}. Select the same cells from both."
        )
    for dim in variable.dims:
        labelled = dim in given.indexes and dim in da.indexes
        if labelled and not given.indexes[dim].equals(da.indexes[dim]):
            raise ValueError(
                f"{option(keyword)} and the data have different labels along {dim!r}. Select and "
                "sort both in the same way."
            )
    name = default_name if given.name is None else given.name
    taken = name in da.coords and not da.coords.variables[name].broadcast_equals(variable)
    if taken or (name in da.dims and variable.dims != (name,)):
        name = f"cell_{default_name}"
    return name, variable


def _without_repeats(da: xr.DataArray, pair: list[xr.Variable], planar: bool) -> list[xr.Variable]:
    """Drop dimensions, such as time, along which neither coordinate changes."""
    for dim in da.dims:
        carriers = [variable for variable in pair if dim in variable.dims]
        if carriers and all(v.ndim > 1 and v.size for v in carriers):
            role = role_of(dim, da.coords.variables.get(dim))
            counts_fields = role in _OF_FIELDS or (role is None and dim == carriers[0].dims[0])
            pair = drift.without(pair, dim, planar, counts_fields) or pair
    return pair


def _numeric(name: Hashable, variable: xr.Variable) -> xr.Variable:
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"Coordinate {name!r} holds {variable.dtype}; convert it to numbers.")
    return variable.to_base_variable().compute()


def _numbers(variable: xr.Variable, planar: bool) -> np.ndarray:
    values = np.asarray(variable.values, dtype=np.float64)
    return np.degrees(values) if not planar and detection.says_radians(variable) else values
