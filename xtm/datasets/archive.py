"""Any subset of the public CESM Large Ensemble archive."""

import hashlib
import importlib.util
import itertools
import os
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from tqdm import tqdm

from xtm.datasets.cache import cache_folder
from xtm.datasets.examples import REFERENCE
from xtm.datasets.subset import Subset
from xtm.labels.attributes import carried, carried_coordinate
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
    digest = hashlib.sha256(subset.key.encode()).hexdigest()[:16]
    path = cache_folder() / f"cesm-le-{experiment}-{frequency}-{variable}-{digest}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:  # opened first, so that a read-only cache fails at once
            da = _assembled(variable, experiment, frequency, subset, progress)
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


def _assembled(
    variable: str, experiment: str, frequency: str, subset: Subset, progress: bool
) -> xr.DataArray:
    if lacking := [m for m in ("zarr", "fsspec", "aiohttp") if not importlib.util.find_spec(m)]:
        raise ImportError(f"cesm_le needs {', '.join(lacking)}. Run: pip install 'xtm[archive]'")
    from xtm.datasets.remote import open_variable

    summed = variable == "PRECT" and frequency == "monthly"
    root = os.environ.get("XTM_CESM_LE_URL", ARCHIVE).rstrip("/")
    stores = [
        open_variable(f"{root}/atm/{frequency}/cesmLE-{experiment}-{name}.zarr", name)
        for name in (["PRECC", "PRECL"] if summed else [variable])
    ]
    da = _download(stores, subset, progress)
    if summed:
        da.attrs["long_name"] = "Total (convective and large-scale) precipitation rate"
    return subset.arranged(da)


def _download(stores: list[xr.DataArray], subset: Subset, progress: bool) -> xr.DataArray:
    from xtm.datasets.remote import retried

    store = stores[0]
    chosen = subset.indices(store)
    sizes = dict(zip(store.dims, store.encoding["chunks"], strict=True))
    touched = [
        len(np.unique(chosen.get(str(d), np.arange(store.sizes[d])) // sizes[d]))
        for d in store.dims
    ]
    total = (
        len(stores)
        * np.prod(touched, dtype=float)
        * np.prod([*sizes.values()])
        * store.dtype.itemsize
    )
    lazy = store.isel(chosen)
    require_memory(2 * lazy.nbytes, "This subset", "Ask for fewer members, times or cells at once.")
    size = tqdm.format_sizeof
    print(
        f"Downloading up to {size(total, 'B')} of CESM-LE for a subset of "
        f"{size(lazy.nbytes, 'B')}.",
        file=sys.stderr,
    )

    values = np.zeros(lazy.shape, store.dtype)
    stepped = [dim for dim in ("member_id", "time") if dim in store.dims]
    chunk_of = [chosen[dim] // sizes[dim] for dim in stepped]
    pieces = [[np.flatnonzero(chunks == c) for c in np.unique(chunks)] for chunks in chunk_of]
    every = list(itertools.product(*pieces))
    for places in bar(progress, iterable=every, desc="Downloading", unit=" pieces"):
        within = dict(zip(stepped, places, strict=True))
        target = np.ix_(*(within.get(dim, np.arange(n)) for dim, n in lazy.sizes.items()))
        for part in stores:
            values[target] += retried(part.isel(chosen).isel(within).to_numpy, str(part.name))
    coords = {
        name: carried_coordinate(retried(variable.compute, str(name)))
        for name, variable in lazy.coords.variables.items()
    }
    return xr.DataArray(
        values, coords, lazy.dims, attrs={**carried(store.attrs), "references": REFERENCE}
    )
