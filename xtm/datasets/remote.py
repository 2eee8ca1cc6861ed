"""A Zarr store over HTTP, in which a chunk that does not arrive is never taken for data."""

import math
import time
from collections.abc import Callable, Mapping
from functools import cached_property, reduce
from typing import Any, TypeVar

import aiohttp
import fsspec
import numpy as np
import xarray as xr
from zarr.storage import FsspecStore, WrapperStore

from xtm.datasets.examples import REFERENCE
from xtm.datasets.subset import Subset
from xtm.labels.attributes import carried, carried_coordinate

RETRY_WAITS = (0.5, 2.0, 6.0)  # seconds
_METADATA = (".zmetadata", ".zgroup", ".zarray", ".zattrs", "zarr.json")
_REFUSED = (401, 403, 407)

Result = TypeVar("Result")


class RefusedError(PermissionError, ValueError):
    """The fault may lie with the request or with the network, and the server does not say."""


class _Complete(WrapperStore):
    """Zarr itself would fill in an absent chunk, with NaN or with zeros."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await super().get(key, prototype, byte_range)
        if found is None and not key.endswith(_METADATA):
            raise FileNotFoundError(f"the server has no chunk {key}")
        return found


class Selection:
    """A `subset` of the sum of some variables, as an array that downloads what is asked of it."""

    def __init__(self, urls: Mapping[str, str], subset: Subset) -> None:
        self.urls, self.subset = urls, subset
        store = self._stores[0]
        self.chosen = subset.indices(store)
        self.dims, self.ndim, self.dtype = store.dims, store.ndim, store.dtype
        self.shape = store.isel(self.chosen).shape
        sizes = store.encoding["chunks"]
        counts = [
            np.unique(self.chosen.get(str(dim), np.arange(length)) // size, return_counts=True)[1]
            for dim, length, size in zip(store.dims, store.shape, sizes, strict=True)
        ]
        self.stored_bytes = len(urls) * math.prod([*map(len, counts), *sizes]) * self.dtype.itemsize
        self.chunks = tuple(
            tuple(own.tolist()) if dim in ("member_id", "time") else (length,)
            for dim, own, length in zip(self.dims, counts, self.shape, strict=True)
        )

    def __getitem__(self, block: tuple[slice, ...]) -> np.ndarray:
        parts = (store.isel(self.chosen)[block] for store in self._stores)
        return reduce(np.add, (retried(part.to_numpy, str(part.name)) for part in parts))

    def labelled(self, values: Any) -> xr.DataArray:
        store = self._stores[0].isel(self.chosen)
        coords = {
            name: carried_coordinate(retried(variable.compute, str(name)))
            for name, variable in store.coords.variables.items()
        }
        attrs = {**carried(store.attrs), "references": REFERENCE}
        if len(self.urls) > 1:
            attrs["long_name"] = "Total (convective and large-scale) precipitation rate"
        return self.subset.arranged(xr.DataArray(values, coords, self.dims, attrs=attrs))

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens connections of its own."""
        return {name: value for name, value in vars(self).items() if name != "_stores"}

    @cached_property
    def _stores(self) -> list[xr.DataArray]:
        return [open_variable(url, name) for name, url in self.urls.items()]


def open_variable(url: str, name: str) -> xr.DataArray:
    """Lazily; read its values through `retried`."""
    client = {"timeout": aiohttp.ClientTimeout(connect=10, sock_read=60), "trust_env": True}
    store = FsspecStore.from_url(url, {"client_kwargs": client}, read_only=True)

    def attempt() -> xr.DataArray | None:
        try:
            fsspec.filesystem("http", client_kwargs=client).cat_file(f"{url}/.zmetadata")
        except FileNotFoundError:
            return None
        times = xr.coders.CFDatetimeCoder(use_cftime=True)
        return xr.open_zarr(
            _Complete(store), consolidated=True, zarr_format=2, chunks=None, decode_times=times
        )[name]

    if (da := retried(attempt, url)) is None:
        raise ValueError(
            f"The archive has no {url}. Check the variable, the experiment and the frequency."
        )
    return da


def retried(attempt: Callable[[], Result], what: str) -> Result:
    waits = list(RETRY_WAITS)
    while True:
        try:
            return attempt()
        except (OSError, RuntimeError, aiohttp.ClientError) as error:
            if (status := getattr(error, "status", None)) in _REFUSED:
                raise RefusedError(
                    f"Access to {what} was refused (HTTP {status}). S3 answers so where the "
                    "archive has no such data: check the variable, the experiment and the "
                    "frequency. If those are right, a proxy or the mirror forbids it. The cache "
                    "is unchanged."
                ) from error
            if not waits:
                raise OSError(
                    f"Could not download {what} in {len(RETRY_WAITS) + 1} tries "
                    f"({type(error).__name__}: {error}). Check the network and call again; the "
                    "cache is unchanged."
                ) from error
            time.sleep(waits.pop(0))
