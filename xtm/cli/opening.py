"""Open a NetCDF file or a Zarr store, once in a command, and find the group that is meant."""

import importlib.util
import posixpath
from collections.abc import Hashable
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from xtm.labels.place.projections import is_grid_mapping
from xtm.labels.variables.carrying import cell_bounds
from xtm.labels.variables.splitting import with_labels_as_coords

_DECODING = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "decode_coords",
)
_open: dict[Path, dict[str, xr.Dataset]] = {}  # HDF5 can crash on a second handle of a file


def require_zarr(path: Path) -> None:
    if not importlib.util.find_spec("zarr"):
        raise ImportError(f"The Zarr store {path} needs zarr: pip install 'xtm[zarr]'.")


def open_file(path: Path, name: Hashable | None = None) -> xr.Dataset:
    """Lazily, the group that holds the variable `name`, which may be a path such as "surface/tas".

    Positions, dates and grid mappings that are stored as data variables become coordinates.
    """
    groups, wanted = _groups(path), PurePosixPath("/", str(name))
    if str(wanted.parent) != "/":
        if str(wanted.parent) not in groups:
            raise ValueError(
                f"{path} has no group {str(wanted.parent)!r}. Choose among {_paths(path)}."
            )
        return _decoded(path, str(wanted.parent))
    holding = [group for group, ds in groups.items() if name in ds.variables]
    if len(groups) > 1 and not holding:
        holding = [group for group in groups if _fields(_decoded(path, group))]
    if "/" in holding or not holding:
        return _decoded(path, "/")
    if len(holding) > 1:
        raise ValueError(f"{path} has several groups. Choose among {_paths(path)} with --var.")
    return _decoded(path, holding[0])


def last_part(name: Any) -> Any:
    """The variable's own name, without its groups."""
    return name.rpartition("/")[2] if isinstance(name, str) else name


def choices(path: Path, ds: xr.Dataset) -> list[Any]:
    """For a message."""
    return [*ds.data_vars] if len(_groups(path)) == 1 else _paths(path)


def close_all() -> None:
    for groups in _open.values():
        groups["/"].close()
    _open.clear()
    _decoded.cache_clear()


def _groups(path: Path) -> dict[str, xr.Dataset]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.is_dir():
        require_zarr(path)
    options: dict[str, Any] = (
        {"engine": "zarr", "consolidated": False} if path.is_dir() else {"engine": "netcdf4"}
    )
    options |= dict.fromkeys(_DECODING, False)  # open_groups passes over decode_cf=False
    if (key := path.resolve()) not in _open:
        try:
            _open[key] = xr.open_groups(path, **options)
        except (OSError, ValueError) as error:
            raise ValueError(f"{path} cannot be read as NetCDF or Zarr: {error}") from error
    return _open[key]


@cache
def _decoded(path: Path, group: str) -> xr.Dataset:
    ds = _with_inherited(_groups(path), group)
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


def _with_inherited(groups: dict[str, xr.Dataset], group: str) -> xr.Dataset:
    """As CF finds labels: in the groups above, or by a path in the attribute `coordinates`."""
    ds, here = groups[group].copy(), PurePosixPath(group)
    for above in (groups[str(parent)] for parent in here.parents):
        labels = set(above.variables) - {*_fields(with_labels_as_coords(above))}
        fitting = {
            name: variable
            for name, variable in above.variables.items()
            if name in labels - {*ds.variables}
            and all(ds.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        }
        ds = ds.assign(fitting).assign_attrs({**above.attrs, **ds.attrs})
    for variable in [*ds.variables.values()]:
        if "/" in (listed := str(variable.attrs.get("coordinates", ""))):
            variable.attrs["coordinates"] = " ".join(map(last_part, listed.split()))
            for word in listed.split():
                folder, name = posixpath.split(posixpath.normpath(here / word))
                if name in groups.get(folder, ()):
                    ds[name] = groups[folder][name].variable
    return ds


def _fields(ds: xr.Dataset) -> list[Hashable]:
    bounds = cell_bounds(ds)
    return [name for name, da in ds.data_vars.items() if da.ndim and name not in bounds]


def _paths(path: Path) -> list[str]:
    each = ((group, name) for group in _groups(path) for name in _fields(_decoded(path, group)))
    return sorted(f"{group}/{name}".lstrip("/") for group, name in each)
