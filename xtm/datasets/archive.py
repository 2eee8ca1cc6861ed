"""Any subset of the public CESM Large Ensemble archive."""

import hashlib
import importlib.util
import itertools
import os
import sys
import time as clock
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xtm.datasets.cache import cache_folder
from xtm.datasets.examples import REFERENCE
from xtm.datasets.subset import Subset
from xtm.files import replacing
from xtm.labels.attributes import carried, carried_coordinate
from xtm.memory import require_memory

ARCHIVE = "https://ncar-cesm-lens.s3-us-west-2.amazonaws.com"
RETRY_WAITS = (0.5, 2.0, 6.0)  # seconds
_EXPERIMENTS = ("20C", "RCP85", "HIST", "CTRL")

Result = TypeVar("Result")


def cesm_le(
    variable: str,
    *,
    time: Any = None,
    lat: slice | float | None = None,
    lon: slice | float | None = None,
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
    members : int, list or slice, optional
        Member numbers, among 1 to 35 and 101 to 105.
    experiment : {"20C", "RCP85", "HIST", "CTRL"}
        1920–2005, 2006–2100, 1850–1919, or the control run.
    frequency : {"daily", "monthly"}
    progress : bool

    Returns
    -------
    DataArray, (member_id, time, lat, lon)
    """
    if experiment not in _EXPERIMENTS or frequency not in ("daily", "monthly"):
        raise ValueError(
            f'experiment= takes one of {_EXPERIMENTS} and frequency= "daily" or "monthly"; got '
            f"{experiment!r} and {frequency!r}."
        )
    if not isinstance(variable, str) or not variable.isidentifier():
        raise ValueError(f'variable must be a CESM name, such as "TREFHT"; got {variable!r}.')
    subset = Subset(time, lat, lon, members)
    digest = hashlib.sha256(subset.key.encode()).hexdigest()[:16]
    path = cache_folder() / f"cesm-le-{experiment}-{frequency}-{variable}-{digest}.nc"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:  # opened first, so that a read-only cache fails at once
            summed = variable == "PRECT" and frequency == "monthly"
            root = os.environ.get("XTM_CESM_LE_URL", ARCHIVE).rstrip("/")
            names = ["PRECC", "PRECL"] if summed else [variable]
            stores = [
                _open(f"{root}/atm/{frequency}/cesmLE-{experiment}-{name}.zarr", name)
                for name in names
            ]
            da = _download(stores, subset, progress).rename(variable)
            if summed:
                da.attrs["long_name"] = "Total (convective and large-scale) precipitation rate"
            da.to_netcdf(draft)
    try:
        return xr.load_dataarray(path, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    except (OSError, ValueError) as error:
        raise OSError(
            f"The cached subset {path} cannot be read. Delete it, and call again."
        ) from error


def _open(url: str, name: str) -> xr.DataArray:
    if lacking := [m for m in ("zarr", "fsspec", "aiohttp") if not importlib.util.find_spec(m)]:
        raise ImportError(f"cesm_le needs {', '.join(lacking)}. Run: pip install 'xtm[archive]'")
    import aiohttp
    import fsspec

    options = {
        "client_kwargs": {
            "timeout": aiohttp.ClientTimeout(connect=10, sock_read=60),
            "trust_env": True,
        }
    }

    def attempt() -> xr.DataArray | None:
        try:
            fsspec.filesystem("http", **options).cat_file(f"{url}/.zmetadata")
        except FileNotFoundError:
            return None
        times = xr.coders.CFDatetimeCoder(use_cftime=True)
        return xr.open_zarr(
            url,
            consolidated=True,
            zarr_format=2,
            chunks=None,
            decode_times=times,
            storage_options=options,
        )[name]

    if (da := _retried(attempt, url)) is None:
        raise ValueError(
            f"The archive has no {url}. Check the variable, the experiment and the frequency."
        )
    return da


def _download(stores: list[xr.DataArray], subset: Subset, progress: bool) -> xr.DataArray:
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
    for places in tqdm(
        list(itertools.product(*pieces)), desc="Downloading", unit=" pieces", disable=not progress
    ):
        within = dict(zip(stepped, places, strict=True))
        target = np.ix_(*(within.get(dim, np.arange(n)) for dim, n in lazy.sizes.items()))
        for part in stores:
            values[target] += _retried(
                partial(_read, part.isel(chosen).isel(within)), str(part.name)
            )
    coords = {name: carried_coordinate(v) for name, v in lazy.coords.variables.items()}
    da = xr.DataArray(
        values, coords, lazy.dims, attrs={**carried(store.attrs), "references": REFERENCE}
    )
    return subset.with_rising_longitude(da)


def _read(piece: xr.DataArray) -> np.ndarray:
    values = piece.values
    if np.isnan(values).all():  # Zarr fills in a chunk that it cannot find
        raise FileNotFoundError("a piece is missing or empty")
    return values


def _retried(attempt: Callable[[], Result], what: str) -> Result:
    import aiohttp

    waits = list(RETRY_WAITS)
    while True:
        try:
            return attempt()
        except (OSError, RuntimeError, aiohttp.ClientError) as error:
            if not waits:
                raise OSError(
                    f"Could not download {what} in {len(RETRY_WAITS) + 1} tries "
                    f"({type(error).__name__}: {error}). Check the network and call again; the "
                    "cache is unchanged."
                ) from error
            clock.sleep(waits.pop(0))
