"""A DataArray's values as plain numbers, be they numbers, pint quantities or durations."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.units import conversion, units_of_quantity
from xtm.notices import xarray_note
from xtm.tables.sources import long_table, working_copy
from xtm.tables.table import Table

DAYS = "days"  # the unit in which durations are modelled
ONE_DAY = np.timedelta64(1, "D")
_CHUNK_BYTES = 2**25


def require_array(da: object, what: str) -> xr.DataArray:
    """Of numbers or durations. The units of quantities become attributes."""
    if isinstance(da, xr.Dataset):
        raise TypeError(
            f"{what} must be a DataArray, not a Dataset. Choose one of its variables, "
            f"{list(da.data_vars)}, as in ds[name]; to model them together, fit the Dataset."
        )
    if not isinstance(da, xr.DataArray):
        raise TypeError(
            f"{what} must be an xarray.DataArray with coordinates, not {type(da).__name__}. Wrap "
            f"it, as in xr.DataArray(values, coords).{xarray_note()}"
        )
    if da.dtype.kind == "M":
        raise TypeError(
            f"{what} holds dates, not amounts. Subtract a date from them, or take .dt.dayofyear."
        )
    if da.dtype.kind not in "iufm":
        raise TypeError(
            f"{what} holds {da.dtype}, not real numbers. Convert it with .astype(float)."
        )
    if not da.size:
        raise ValueError(
            f"{what} is empty, with sizes {dict(da.sizes)}. Check how it was selected."
        )
    return without_quantities(da)


def without_quantities(da: xr.DataArray) -> xr.DataArray:
    quantities = {n: c for n, c in da.coords.variables.items() if _is_quantity(c)}
    if quantities:
        plain = {name: _magnitude(coord) for name, coord in quantities.items()}
        da = da.drop_vars(quantities).assign_coords(plain)
    if _is_quantity(da.variable):
        magnitude = _magnitude(da.variable)
        da = da.copy(deep=False, data=magnitude.data).assign_attrs(magnitude.attrs)
    return da


def as_array(given: Any) -> Any:
    """A bare pint quantity or duration as a DataArray, for `in_units`; anything else as it is."""
    if hasattr(given, "magnitude") and not isinstance(given, xr.DataArray):
        return xr.DataArray(type(given)(np.ravel(given.magnitude), given.units)).squeeze()
    return xr.DataArray(given) if isinstance(given, np.timedelta64) else given


def in_units(da: xr.DataArray, units: object, what: str, spread: bool = False) -> xr.DataArray:
    """A quantity or a duration converted to `units`, if there are any; others as they are.

    A `spread` is a difference of values, which an offset such as 273.15 does not move.
    """
    if not isinstance(da, xr.DataArray) or not (da.dtype.kind == "m" or _is_quantity(da.variable)):
        return da
    spread = spread or (da.dtype.kind != "m" and "delta_" in format(da.data.units, "D"))
    da = without_quantities(da)
    if da.dtype.kind == "m":
        da = (da / ONE_DAY).assign_attrs(units=DAYS)
    if not (target := str(units or "").strip()):
        return da
    if (found := conversion(da.attrs["units"], target)) is None:
        raise ValueError(
            f"{what} is in {da.attrs['units']!r}, which cannot be converted to the model's "
            f"{target!r}. Check that it is the same quantity, and convert it yourself."
        )
    if found != (1, 0):
        da = da.copy(data=da.data.astype(float) * found.scale + (not spread) * found.offset)
    return da.assign_attrs(units=target)


def table(da: xr.DataArray, leading: Sequence[Hashable]) -> np.ndarray:
    """A float64 copy shaped (fields, grid). Lazy input is read here, once."""
    values = da.variable.compute().transpose(*leading, ...).values
    values = np.array(values / ONE_DAY if da.dtype.kind == "m" else values, np.float64, order="C")
    return values.reshape(int(np.prod([da.sizes[dim] for dim in leading])), -1)


def in_pieces(da: xr.DataArray, leading: Sequence[Hashable], length: int, client: Any) -> Table:
    """As `table`, in pieces of up to `length` fields, which a `client`'s workers read and keep."""
    if math.prod(da.sizes[dim] for dim in leading) <= length:
        return Table.of(table(da, leading))
    variable = chunked(da.variable, leading).transpose(*leading, ...)
    array = variable.data / ONE_DAY if da.dtype.kind == "m" else variable.data
    return long_table(array, len(leading), length, np.result_type(array.dtype, np.float32), client)


def read_once(
    da: xr.DataArray, levels: Sequence[Hashable], leading: Sequence[Hashable]
) -> xr.DataArray:
    """The same values, of which each level can be taken without reading the input again."""
    variable = chunked(da.variable, leading)
    if not variable.chunks or all(max(variable.chunksizes[dim]) == 1 for dim in levels):
        return da
    turned = variable.transpose(*levels, *leading, ..., missing_dims="ignore")
    copied = turned.copy(data=working_copy(turned.data, len(levels)))
    return da.copy(deep=False, data=copied.transpose(*da.dims).data)


def chunked(variable: xr.Variable, leading: Sequence[Hashable]) -> xr.Variable:
    """By dask, if it has yet to be read from a file, and in whole chunks of that file."""
    if variable.chunks or variable._in_memory:
        return variable
    from dask.array.core import normalize_chunks

    stored = variable.encoding.get("preferred_chunks", {})
    least = [min(stored.get(d, 1 if d in leading else n), n) for d, n in variable.sizes.items()]
    chunks = normalize_chunks("auto", variable.shape, _CHUNK_BYTES, variable.dtype, tuple(least))
    return variable.chunk(dict(zip(variable.dims, chunks, strict=True)))


def _is_quantity(variable: xr.Variable) -> bool:
    # `data` would read a file that is opened lazily.
    return hasattr(variable._data, "magnitude")


def _magnitude(variable: xr.Variable) -> xr.Variable:
    attrs = {**variable.attrs, "units": units_of_quantity(variable.data)}
    return xr.Variable(variable.dims, variable.data.magnitude, attrs, variable.encoding)
