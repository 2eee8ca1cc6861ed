"""Read the files named on the command line."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.attributes import require_units
from xtm.labels.clock import Axis, usual_step
from xtm.labels.coordinates import position_variables

MEMBER = "file"


def open_file(path: Path) -> xr.Dataset:
    """Lazily. Positions stored as data variables become coordinates."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    try:
        ds = xr.open_dataset(path, decode_cf=False, **options)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} cannot be read as NetCDF or Zarr: {error}") from error
    try:
        ds = xr.decode_cf(ds, decode_timedelta=False)
    except (ValueError, OverflowError):  # --time will say so, if the dates are needed
        ds = xr.decode_cf(ds, decode_times=False)
    linked = [v.attrs.get(key) for v in ds.variables.values() for key in ("grid_mapping", "bounds")]
    return ds.set_coords(
        [name for name in (*linked, *position_variables(ds)) if name in ds.data_vars]
    )


def variable(ds: xr.Dataset, name: Hashable | None, path: Path) -> xr.DataArray:
    if name is None and len(ds.data_vars) == 1:
        (name,) = ds.data_vars
    if name not in ds.data_vars:
        fault = "several variables or none" if name is None else f"no variable {name!r}"
        raise ValueError(f"{path} has {fault}. Choose among {list(ds.data_vars)} with --var.")
    return ds[name]


def members(
    paths: Sequence[Path],
    name: str | None,
    selection: Mapping[str, Any],
    named: Sequence[str],
    time: str | None,
) -> xr.DataArray:
    """One file as it is, or several along a new dimension. `named` are to be coordinates."""
    arrays = []
    for path in paths:
        ds = open_file(path)
        da = variable(ds.set_coords([n for n in named if n in ds.data_vars]), name, path)
        for dim, index in selection.items():
            if (
                isinstance(index, int)
                and dim in da.dims
                and not -da.sizes[dim] <= index < da.sizes[dim]
            ):
                raise ValueError(f"--isel is out of range for {path}, which has {dict(da.sizes)}.")
        arrays.append(da.isel(selection))
    if len(arrays) == 1:
        return arrays[0]
    like_first = [
        _conformed(arrays[0], da, path, named, time) for path, da in zip(paths, arrays, strict=True)
    ]
    joined = xr.concat(like_first, MEMBER, join="outer", coords="minimal", compat="override")
    return joined.assign_coords({MEMBER: [str(path) for path in paths]})


def _conformed(
    first: xr.DataArray, da: xr.DataArray, path: Path, named: Sequence[str], time: str | None
) -> xr.DataArray:
    """`da` with the first file's labels, where its own mean the same."""
    require_units(first.attrs, da.attrs, str(path))
    if any(da.sizes.get(dim) != size for dim, size in first.sizes.items() if dim != time) or {
        *da.dims
    } != {*first.dims}:
        raise ValueError(
            f"{path} has sizes {dict(da.sizes)}, but the first file has {dict(first.sizes)}. "
            "Members need one grid."
        )
    for name in {*position_variables(first.coords.to_dataset()), *named} & {*first.coords}:
        ours = first[name].variable
        if name not in da.coords or not np.allclose(
            ours, da[name].transpose(*ours.dims), 1e-6, 1e-4, equal_nan=True
        ):
            raise ValueError(
                f"{path} is on another grid than the first file: {name!r} differs. Regrid or sort "
                "it."
            )
    shared = {dim: first[dim].variable for dim in first.dims if dim in first.coords and dim != time}
    if time in first.coords and time in da.coords:
        axis, other = Axis.of(time, first[time].variable), Axis.of(time, da[time].variable)
        if len(axis) == len(other) and (abs(axis.times - other.times) < usual_step(axis) / 2).all():
            shared[time] = first[time].variable
    return da.assign_coords(shared)


def forcing(path: Path | None, names: Sequence[str] | None) -> xr.Dataset | None:
    if path is None:
        return None
    ds = open_file(path)
    if absent := [name for name in names or () if name not in ds]:
        raise ValueError(
            f"{path} has no variable {absent[0]!r}. Choose among {list(ds.data_vars)} with "
            "--forcing-var."
        )
    return ds[list(names or ds.data_vars)]


def number_or_field(text: str, name: Hashable | None) -> float | xr.DataArray:
    try:
        return float(text)
    except ValueError:
        return only_or_named(Path(text), name)


def only_or_named(path: Path, name: Hashable | None) -> xr.DataArray:
    ds = open_file(path)
    return variable(ds, name if len(ds.data_vars) > 1 else None, path)
