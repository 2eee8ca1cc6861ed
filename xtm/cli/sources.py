"""Read the files named on the command line."""

import importlib.util
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xtm.labels.forcing.tables import read_table
from xtm.labels.place.projections import is_grid_mapping
from xtm.labels.sheets import SUFFIXES
from xtm.labels.time.stamps import POSITION, position_in_bounds
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.splitting import with_labels_as_coords


def require_zarr(path: Path) -> None:
    if not importlib.util.find_spec("zarr"):
        raise ImportError(f"The Zarr store {path} needs zarr: pip install 'xtm[zarr]'.")


def open_file(path: Path) -> xr.Dataset:
    """Lazily. Positions, dates and grid mappings stored as data variables become coordinates."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        require_zarr(path)
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    try:
        ds = xr.open_dataset(path, decode_cf=False, **options)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF or Zarr: {error}") from error
    for name, stamps in ds.variables.items():
        if "since" in str(stamps.attrs.get("units")) and (where := position_in_bounds(ds, name)):
            stamps.attrs.setdefault(POSITION, where)
    try:
        ds = xr.decode_cf(ds, decode_timedelta=False)
    except (ValueError, OverflowError):  # --time will say so, if the dates are needed
        ds = xr.decode_cf(ds, decode_times=False)
    linked = [v.attrs.get("bounds") for v in ds.variables.values()]
    # Some HEALPix files give their grid mapping a dimension, which the fields lack.
    ds = ds.squeeze(
        [
            n
            for n, v in ds.variables.items()
            if v.dims == (n,) and v.size == 1 and is_grid_mapping(v)
        ]
    )
    return with_labels_as_coords(ds, linked)


def variable(ds: xr.Dataset, name: Hashable | None, path: Path) -> xr.DataArray:
    if name is None and len(ds.data_vars) == 1:
        (name,) = ds.data_vars
    if not ds.data_vars or name in ds.coords:
        labels = [name] if name in ds.coords else [x for x in ds.coords if x not in ds.dims]
        raise ValueError(
            f"{path} has no field to read: {labels} are taken for coordinates. If one is a field, "
            "remove the standard_name, axis or units that mark it as a position."
        )
    if name not in ds.data_vars:
        fault = "several variables" if name is None else f"no variable {name!r}"
        raise ValueError(
            f"{path} has {fault}. "
            f"Choose among {list(ds.data_vars)} with --var; repeat it for several."
        )
    return ds[name]


def predictors(path: Path, names: Sequence[str] | None, like: xr.Dataset | None) -> xr.Dataset:
    """`like` is the forcing of a fitted model, whose names a table need not repeat."""
    if path.suffix.lower() in SUFFIXES:
        return read_table(path, names, like)
    ds = open_file(path)
    if absent := [name for name in names or () if name not in ds]:
        raise ValueError(
            f"{path} has no variable {absent[0]!r}. Choose among {list(ds.data_vars)} with "
            "--forcing-var."
        )
    return ds[list(names or ds.data_vars)]


def number_or_field(text: str, names: Sequence[Any]) -> float | Fields:
    try:
        return float(text)
    except ValueError:
        return open_file(Path(text)) if len(names) > 1 else only_or_named(Path(text), names[0])


def observed(path: Path, chosen: Sequence[str] | None, modelled: Sequence[Any]) -> Fields:
    """The `chosen` variables, or else those of the `modelled` that the file has."""
    if not chosen and len(modelled) == 1:
        return only_or_named(path, modelled[0])
    ds = open_file(path)
    if not chosen:
        return ds[[name for name in modelled if name in ds.data_vars] or [*ds.data_vars]]
    arrays = {name: variable(ds, name, path) for name in chosen}
    return xr.Dataset(arrays) if len(arrays) > 1 else arrays[chosen[0]]


def option(key: str, texts: Sequence[str] | None, beside: Path, modelled: Sequence[Any]) -> Any:
    """--error or --over: a number, "cells", a variable of the file `beside`, or another file.

    With a variable's name and "=" before it, it holds for that alone.
    """

    def value(text: str, names: Sequence[Any]) -> Any:
        if key == "over" and text == "cells":
            return text
        if text in (ds := open_file(beside)).variables:
            return ds[text]
        try:
            return number_or_field(text, names)
        except FileNotFoundError:
            usual = "'cells'" if key == "over" else "a number"
            raise ValueError(
                f"--{key} {text} is not {usual}, a file, or one of the variables of {beside}, "
                f"{[*ds.data_vars]}."
            ) from None

    found: dict[Any, Any] = {}
    for text in texts or ():
        name, _, rest = text.partition("=")
        named = name in modelled and bool(rest)
        found[name if named else None] = value(rest, [name]) if named else value(text, modelled)
    common = found.pop(None, None)
    if found and isinstance(common, xr.Dataset):
        return {**common, **found}
    return dict.fromkeys(modelled, common) | found if found else common


def only_or_named(path: Path, name: Hashable | None) -> xr.DataArray:
    ds = open_file(path)
    return variable(ds, name if len(ds.data_vars) > 1 else None, path)
