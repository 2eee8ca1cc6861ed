"""Which metadata carry over to new fields, so that the files written from them are sound."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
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
# These say whose output a field is.
_ORIGIN = {
    *("source", "source_id", "model_id", "model", "institution", "institution_id", "contact"),
    *("tracking_id", "further_info_url", "doi", "creation_date", "history", "product"),
    *("realization", "realization_index", "variant_label", "member_id", "ensemble_member"),
    *("grib_centre", "grib_centredescription", "grib_number", "dataset", "title"),
}


def carried(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that stay true of new values, in forms that NetCDF and Zarr can hold."""
    return {
        str(name): _storable(value)
        for name, value in attrs.items()
        if name not in _STALE | _REFERENCES and not str(name).startswith(("_", "xtm_"))
    }


def as_emulated(attrs: Mapping[str, Any], version: str) -> dict[str, Any]:
    """The attributes of the training data, such that nobody takes new fields for more of those."""
    origin = attrs.get("source_id", attrs.get("source"))
    source = f"xtm {version}: statistical emulation, not climate model output"
    return {
        **{(f"xtm_training_{k}" if _names_origin(k) else k): v for k, v in attrs.items()},
        "source": source if origin is None else f"{source}; trained on {origin}",
    }


def _names_origin(key: str) -> bool:
    return key.lower() in _ORIGIN or key.startswith("intake_esm")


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
    if zone_of(variable) is not None:
        return zoned(variable.dims, zoned_times(variable), carried(variable.attrs))
    values = np.array(variable.values)
    if values.dtype.kind == "O" and values.size and isinstance(values.flat[0], pd.Period):
        values = pd.PeriodIndex(values.ravel()).to_timestamp().values.reshape(values.shape)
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


def holds_dates(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "O" or not variable.size:
        return variable.dtype.kind == "M"
    first = variable[(0,) * variable.ndim].values.item()
    return hasattr(first, "year") and hasattr(first, "month")


def zone_of(variable: xr.Variable) -> Any:
    """The time zone of a coordinate of times along one dimension, or None."""
    if variable.ndim != 1 or variable.dtype.kind not in "MO" or not variable.size:
        return None
    return getattr(variable.to_index_variable().to_index(), "tz", None)


def zoned_times(variable: xr.Variable) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(variable.to_index_variable().to_index())


def zoned(dims: Any, times: pd.DatetimeIndex, attrs: Mapping[str, Any]) -> xr.Variable:
    return xr.IndexVariable(dims, times.rename(None), dict(attrs)).to_base_variable()
