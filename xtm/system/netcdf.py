"""Whole NetCDF files, read and written from any thread.

The netCDF and HDF5 libraries crash if two threads enter them. xarray locks them only around the
values, so its lock is held here from opening to closing, and xarray is told not to take it again.
"""

import mmap
import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import netCDF4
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
    """Load what is needed within the block, and touch no other file there.

    The user may have the file open, and HDF5 crashes once a second handle on a file with text is
    closed. A memory map of it is another file to HDF5, and only what is touched is read.
    """
    with open(path, "rb") as file:
        image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    with NETCDF4_PYTHON_LOCK, netCDF4.Dataset("image", memory=image) as handle:
        ds = xr.open_dataset(xr.backends.NetCDF4DataStore(handle, lock=False), **decoding)
        ds.set_close(None)  # xarray would take the lock to do it
        yield ds


def write(ds: xr.Dataset, path: PathLike, encoding: Mapping[Any, Any] | None = None) -> None:
    """`ds` must be in memory."""
    with (
        NETCDF4_PYTHON_LOCK,
        closing(xr.backends.NetCDF4DataStore.open(path, mode="w", lock=False)) as store,
    ):
        ds.dump_to_store(store, encoding=encoding)
