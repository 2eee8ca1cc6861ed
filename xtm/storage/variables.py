"""Labels as plain numeric arrays and JSON, which come back exactly whatever their type."""

from collections.abc import Hashable, Iterable, Mapping
from datetime import timezone
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.attributes import is_cftime, zone_of, zoned, zoned_times
from xtm.layers.contract import require

_EPOCH = "microseconds since 2000-01-01"


def pack_name(name: Hashable) -> Any:
    return name if name is None or isinstance(name, str | int) else str(name)


def pack_attrs(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers become ``{"dtype", "value"}``."""
    return {
        name: {"dtype": value.dtype.name, "value": value.tolist()}
        if isinstance(value, np.ndarray | np.number)
        else value
        for name, value in attrs.items()
    }


def unpack_attrs(packed: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: np.array(value["value"], _plain(value["dtype"]))[()]
        if isinstance(value, dict)
        else value
        for name, value in packed.items()
    }


def pack_group(
    group: str, variables: Mapping[Hashable, xr.Variable]
) -> tuple[list[dict[str, Any]], dict[str, xr.Variable]]:
    """Their descriptions, and their numbers as arrays named after the `group`."""
    described, arrays = [], {}
    for k, (name, variable) in enumerate(variables.items()):
        about, numbers = pack_variable(name, variable)
        described.append(about)
        arrays[f"{group}_{k}"] = xr.Variable((f"{group}_{k}_size",), numbers)
    return described, arrays


def unpack_group(
    group: str, described: Iterable[Mapping[str, Any]], arrays: Mapping[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    return dict(unpack_variable(a, arrays[f"{group}_{k}"].values) for k, a in enumerate(described))


def pack_variable(name: Hashable, variable: xr.Variable) -> tuple[dict[str, Any], np.ndarray]:
    """A description, and the values as a flat array of numbers; text goes in the description."""
    zone = zone_of(variable)
    values = (
        variable.values.ravel()
        if zone is None
        else zoned_times(variable).tz_convert(None).to_numpy()
    )
    about = {
        "name": pack_name(name),
        "dims": [pack_name(dim) for dim in variable.dims],
        "shape": variable.shape,
        "dtype": values.dtype.str,
        "attrs": pack_attrs(variable.attrs),
        "encoding": variable.encoding,
    }
    if zone is not None:
        about["zone"] = _zone_name(zone)
    if is_cftime(values):
        about["calendar"] = {
            "calendar": values[0].calendar,
            "has_year_zero": values[0].has_year_zero,
        }
        return about, cftime.date2num(values, _EPOCH, **about["calendar"]).astype(np.int64)
    if values.dtype.kind in "OSUT":
        about["text"] = [_as_json(value) for value in values]
        about["bytes"] = any(isinstance(value, bytes) for value in values)
        return about, np.zeros(1, np.int8)
    return about, values.astype(np.int64) if values.dtype.kind in "mMb" else values


def unpack_variable(about: Mapping[str, Any], numbers: np.ndarray) -> tuple[Hashable, xr.Variable]:
    if "calendar" in about:
        require(numbers.dtype.kind == "i", f"the dates in {about['name']!r} are not whole numbers")
        values = cftime.num2date(numbers, _EPOCH, **about["calendar"])
    elif "text" in about:
        text = [
            v.encode("latin-1") if about["bytes"] and isinstance(v, str) else v
            for v in about["text"]
        ]
        values = np.array(text, dtype=about["dtype"] if about["dtype"][1] in "SU" else object)
    else:
        values = numbers.astype(_plain(about["dtype"]))
    attrs = unpack_attrs(about["attrs"])
    if "zone" in about:
        times = pd.DatetimeIndex(values, tz="UTC").tz_convert(about["zone"])
        return about["name"], zoned(about["dims"], times, attrs)
    return about["name"], xr.Variable(
        about["dims"], values.reshape(about["shape"]), attrs, about["encoding"]
    )


def _as_json(label: Any) -> Any:
    """Among objects, numbers stay numbers, and a missing label stays None or NaN."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, bytes):
        return label.decode("latin-1")
    if label is None or isinstance(label, int | float):
        return label
    return np.nan if label is pd.NA or label is pd.NaT else str(label)


def _zone_name(zone: Any) -> str:
    """One that pandas reads: the IANA name, or else the fixed offset."""
    if "/" in (path := str(getattr(zone, "_filename", ""))):  # dateutil's
        return path.rpartition("zoneinfo/")[2]
    named = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return named or str(timezone(pd.Timestamp("2000-01-01", tz=zone).utcoffset()))


def _plain(dtype: str) -> np.dtype:
    require(np.dtype(dtype).kind in "iufbmM", f"{dtype!r} is not a numeric type")
    return np.dtype(dtype)
