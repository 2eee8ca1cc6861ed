"""Any subset of the public CESM Large Ensemble archive."""

import hashlib
import importlib.util
import math
import os
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from tqdm import tqdm

from xtm.datasets.cache import cache_folder
from xtm.datasets.subset import Subset
from xtm.system import netcdf
from xtm.system.files import replacing
from xtm.system.memory import require_memory
from xtm.system.progress import bar

ARCHIVE = "https://ncar-cesm-lens.s3-us-west-2.amazonaws.com"
_EXPERIMENTS = ("20C", "RCP85", "HIST", "CTRL")


def cesm_le(
    variable: str,
    *,
    time: Any = None,
    lat: slice | float | None = None,
    lon: slice | float | None = None,
    lev: slice | float | Sequence[float] | None = None,
    members: int | Sequence[int] | slice | None = None,
    experiment: Literal["20C", "RCP85", "HIST", "CTRL"] = "20C",
    frequency: Literal["daily", "monthly"] = "daily",
    lazy: bool = False,
    progress: bool = True,
) -> xr.DataArray:
    """Download part of an atmospheric variable, and keep it in the cache as NetCDF.

    The archive is stored in pieces of one member, 576 steps and the whole globe, so even a small
    subset is a large download. Its size is stated before it starts. This needs
    ``pip install xtm[archive]``. ``XTM_CESM_LE_URL`` names a mirror. The data are CC-BY-4.0,
    doi:10.26024/wt24-5j82.

    Parameters
    ----------
    variable : str
        Such as "TREFHT" or "PRECT". Monthly "PRECT" is the sum of "PRECC" and "PRECL".
    time : str, slice or list of str, optional
        Such as "1990-07-01", or ``slice("1980", "1999")``.
    lat, lon : slice or number, optional
        ``lon`` runs east from its start: ``slice(-20, 40)``, or ``slice(160, -140)``.
    lev : number, list or slice, optional
        For a variable on levels, such as "T": the nearest levels, in hPa. One number leaves no
        dimension of levels, so the result is ready to fit.
    members : int, list or slice, optional
        Member numbers, among 1 to 35 and 101 to 105.
    experiment : {"20C", "RCP85", "HIST", "CTRL"}
        1920–2005, 2006–2100, 1850–1919, or the control run.
    frequency : {"daily", "monthly"}
    lazy : bool
        Return a dask array instead, whose pieces are downloaded where and when they are needed.
        Nothing is cached, and it may be far larger than memory.
    progress : bool

    Returns
    -------
    DataArray, (member_id, time, lat, lon), with any levels after time
    """
    if experiment not in _EXPERIMENTS or frequency not in ("daily", "monthly"):
        raise ValueError(
            f'experiment= takes one of {_EXPERIMENTS} and frequency= "daily" or "monthly"; got '
            f"{experiment!r} and {frequency!r}."
        )
    if not isinstance(variable, str) or not variable.isidentifier():
        raise ValueError(f'variable must be a CESM name, such as "TREFHT"; got {variable!r}.')
    subset = Subset(time, lat, lon, members, lev)
    if lazy:
        return _lazily(_urls(variable, experiment, frequency), subset).rename(variable)
    digest = hashlib.sha256(subset.key.encode()).hexdigest()[:16]
    path = cache_folder() / f"cesm-le-{experiment}-{frequency}-{variable}-{digest}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:  # opened first, so that a read-only cache fails at once
            da = _download(_urls(variable, experiment, frequency), subset, progress)
            netcdf.write(da.to_dataset(name=variable), draft)
    try:
        with netcdf.opened(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True)) as file:
            return file[variable].load()
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise OSError(
            f"The cached subset {path} cannot be read. Delete it, and call again."
        ) from error


def _urls(variable: str, experiment: str, frequency: str) -> dict[str, str]:
    """By name, of the variables whose sum it is."""
    if lacking := [m for m in ("zarr", "fsspec", "aiohttp") if not importlib.util.find_spec(m)]:
        raise ImportError(f"cesm_le needs {', '.join(lacking)}. Run: pip install 'xtm[archive]'")
    names = ["PRECC", "PRECL"] if variable == "PRECT" and frequency == "monthly" else [variable]
    root = os.environ.get("XTM_CESM_LE_URL", ARCHIVE).rstrip("/")
    return {name: f"{root}/atm/{frequency}/cesmLE-{experiment}-{name}.zarr" for name in names}


def _lazily(urls: dict[str, str], subset: Subset) -> xr.DataArray:
    import dask.array

    from xtm.datasets.remote import Selection

    selection = Selection(urls, subset)
    meta = np.empty((0,) * selection.ndim, selection.dtype)
    values = dask.array.from_array(selection, selection.chunks, name=False, fancy=False, meta=meta)
    return selection.labelled(values)


def _download(urls: dict[str, str], subset: Subset, progress: bool) -> xr.DataArray:
    from dask.array.core import slices_from_chunks

    from xtm.datasets.remote import Selection

    selection, size = Selection(urls, subset), tqdm.format_sizeof
    wanted = math.prod(selection.shape) * selection.dtype.itemsize
    require_memory(
        2 * wanted, "This subset", "Ask for fewer members, times or cells, or pass lazy=True."
    )
    print(
        f"Downloading up to {size(selection.stored_bytes, 'B')} of CESM-LE for a subset of "
        f"{size(wanted, 'B')}.",
        file=sys.stderr,
    )
    values, pieces = (
        np.empty(selection.shape, selection.dtype),
        slices_from_chunks(selection.chunks),
    )
    for piece in bar(progress, iterable=pieces, desc="Downloading", unit=" pieces"):
        values[piece] = selection[piece]
    return selection.labelled(values)
