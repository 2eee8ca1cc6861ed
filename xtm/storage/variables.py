"""Labels as plain numeric arrays and JSON, which come back exactly whatever their type."""

from collections.abc import Hashable, Mapping
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xtm.labels.attributes import is_cftime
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


def pack_variable(name: Hashable, variable: xr.Variable) -> tuple[dict[str, Any], np.ndarray]:
    """A description, and the values as a flat array of numbers; text goes in the description."""
    values = variable.values.ravel()
    about = {
        "name": pack_name(name),
        "dims": [pack_name(dim) for dim in variable.dims],
        "shape": variable.shape,
        "dtype": values.dtype.str,
        "attrs": pack_attrs(variable.attrs),
        "encoding": variable.encoding,
    }
    if is_cftime(values):
        about["calendar"] = {
            "calendar": values[0].calendar,
            "has_year_zero": values[0].has_year_zero,
        }
        return about, cftime.date2num(values, _EPOCH, **about["calendar"]).astype(np.int64)
    if values.dtype.kind in "OSUT":
        about["text"] = [v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values]
        about["bytes"] = isinstance(values[0], bytes)
        return about, np.zeros(1, np.int8)
    return about, values.astype(np.int64) if values.dtype.kind in "mMb" else values


def unpack_variable(about: Mapping[str, Any], numbers: np.ndarray) -> tuple[Hashable, xr.Variable]:
    if "calendar" in about:
        require(numbers.dtype.kind == "i", f"the dates in {about['name']!r} are not whole numbers")
        values = cftime.num2date(numbers, _EPOCH, **about["calendar"])
    elif "text" in about:
        text = [v.encode("latin-1") if about["bytes"] else v for v in about["text"]]
        values = np.array(text, dtype=about["dtype"] if about["dtype"][1] in "SU" else object)
    else:
        values = numbers.astype(_plain(about["dtype"]))
    attrs = unpack_attrs(about["attrs"])
    return about["name"], xr.Variable(
        about["dims"], values.reshape(about["shape"]), attrs, about["encoding"]
    )


def _plain(dtype: str) -> np.dtype:
    require(np.dtype(dtype).kind in "iufbmM", f"{dtype!r} is not a numeric type")
    return np.dtype(dtype)
