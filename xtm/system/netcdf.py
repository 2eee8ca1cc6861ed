"""Whole NetCDF files, read and written from any thread.

The netCDF and HDF5 libraries crash if two threads enter them. xarray locks them only around the
values, so its lock is held here from opening to closing, and xarray is told not to take it again.
"""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xtm.system.files import PathLike

if hasattr(os, "register_at_fork"):  # a child would never see another thread release the lock
    _release = NETCDF4_PYTHON_LOCK.release
    os.register_at_fork(
        before=NETCDF4_PYTHON_LOCK.acquire, after_in_parent=_release, after_in_child=_release
    )


@contextmanager
def opened(path: PathLike, **decoding: Any) -> Iterator[xr.Dataset]:
    """Load what is needed within the block, and touch no other file there."""
    with NETCDF4_PYTHON_LOCK, xr.open_dataset(path, engine="netcdf4", lock=False, **decoding) as ds:
        yield ds


def write(ds: xr.Dataset, path: PathLike, encoding: Mapping[Any, Any] | None = None) -> None:
    """`ds` must be in memory."""
    with (
        NETCDF4_PYTHON_LOCK,
        closing(xr.backends.NetCDF4DataStore.open(path, mode="w", lock=False)) as store,
    ):
        ds.dump_to_store(store, encoding=encoding)
