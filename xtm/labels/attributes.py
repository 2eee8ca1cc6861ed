"""Which metadata carry over to new fields, so that the files written from them are sound."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

# Samples leave the training range by design, so ranges would mask them and packing wrap them.
_STALE = {
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    *("actual_min", "actual_max", "scale_factor", "add_offset", "missing_value"),
    *("least_significant_digit", "precision"),
}
_REFERENCES = {
    *("bounds", "climatology", "coordinates", "cell_measures", "ancillary_variables"),
    *("formula_terms", "grid_mapping", "associated_files"),
}
_SAME_UNITS = {
    "kelvin": "k",
    "degk": "k",
    "degrees_k": "k",
    **dict.fromkeys(
        ("degrees_c", "deg_c", "celsius", "degree_celsius", "degrees_celsius", "°c"), "degc"
    ),
    "percent": "%",
}


def carried(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that stay true of new values, in forms that NetCDF and Zarr can hold."""
    return {
        str(name): _storable(value)
        for name, value in attrs.items()
        if name not in _STALE | _REFERENCES and not str(name).startswith(("_", "xtm_"))
    }


def _storable(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return str(value)
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return list(value)
    if isinstance(value, list | tuple) and not all(np.isscalar(v) for v in value):
        return str(value)
    array = np.asarray(value)
    return array.copy()[()] if array.dtype.kind in "iuf" and array.ndim <= 1 else str(value)


def carried_coordinate(variable: xr.Variable) -> xr.Variable:
    """A copy in memory, with sound attributes and encoding."""
    values = np.array(variable.values)
    encoding: dict[str, Any] = {"_FillValue": None} if values.dtype.kind in "fM" else {}
    if values.dtype.kind == "M" or is_cftime(values):
        kept = {
            key: str(variable.encoding[key])
            for key in ("units", "calendar")
            if key in variable.encoding
        }
        if is_cftime(values):
            kept["calendar"] = values.flat[0].calendar
        encoding = {**kept, "dtype": "float64", "_FillValue": None}
    return xr.Variable(variable.dims, values, carried(variable.attrs), encoding)


def is_cftime(values: np.ndarray) -> bool:
    return values.dtype.kind == "O" and values.size > 0 and hasattr(values.flat[0], "calendar")


def grid_mapping(da: xr.DataArray) -> Hashable | None:
    """The name of `da`'s grid mapping, if that came along as a coordinate."""
    name = da.encoding.get("grid_mapping", da.attrs.get("grid_mapping"))
    return name if isinstance(name, str) and name in da.coords else None


def require_units(expected: Mapping[Any, Any], found: Mapping[Any, Any], what: str) -> None:
    """Raise if both sets of attributes state units, and those differ by more than spelling."""
    ours, theirs = str(expected.get("units", "")), str(found.get("units", ""))
    if ours.strip() and theirs.strip() and _spelled(ours) != _spelled(theirs):
        raise ValueError(
            f"{what} has units {theirs!r}, but the model was fitted in {ours!r}. Convert the "
            "values, or correct the units attribute if only the spelling differs."
        )


def _spelled(units: str) -> list[str]:
    """'kg/m^2/s' and 'kg m-2 s-1' come out alike."""
    text = re.sub(r"\*\*|\^", "", units.strip())
    factors = []
    for sign, name, power in re.findall(r"(/?)\s*([^\s/.*\d-]+|[\d.]+(?:e-?\d+)?)(-?\d*)", text):
        name = _SAME_UNITS.get(name.lower(), name.lower())
        factors.append(f"{name}^{int(power or 1) * (-1 if sign else 1)}")
    return sorted(factors)
