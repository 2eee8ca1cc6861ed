"""A Zarr store over HTTP, in which a chunk that does not arrive is never taken for data."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import aiohttp
import fsspec
import xarray as xr
from zarr.storage import FsspecStore, WrapperStore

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
