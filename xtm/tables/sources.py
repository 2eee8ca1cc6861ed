"""A long array, in memory or of dask, as a table. Each of its chunks is read once."""

import math
from typing import Any

import numpy as np

from xtm.system.memory import memory_limit
from xtm.tables.disk import OnDisk
from xtm.tables.local import Local
from xtm.tables.piece import Store
from xtm.tables.table import Table, edges_of

_COPIES = 24  # of the array: a fit holds up to six, which are to take a quarter of memory at most


def long_table(array: Any, leading: int, length: int, dtype: np.dtype, client: Any) -> Table:
    """The `leading` axes count the fields, of which a piece has up to `length`."""
    import dask.array

    shape = math.prod(array.shape[:leading]), math.prod(array.shape[leading:])
    if not isinstance(array, np.ndarray):
        store = (
            _on_disk(array, shape)
            if client is None
            else _on_cluster(array, leading, shape, length, client)
        )
        return Table(store, shape, length, dtype)
    if client is not None:
        chunks = *[1] * (leading - 1), length, *array.shape[leading:]
        return long_table(
            dask.array.from_array(array, chunks, name=False), leading, length, dtype, client
        )
    if _COPIES * array.size * dtype.itemsize < memory_limit()[0]:
        return Table(Local(array.reshape(shape)), shape, length, dtype)
    file = OnDisk(shape, array.dtype)
    for start in range(0, shape[0], length):
        rows = np.unravel_index(
            np.arange(start, min(start + length, shape[0])), array.shape[:leading]
        )
        file[start : start + length] = array[rows]
    return Table(Local(file), shape, length, dtype)


def _on_cluster(
    array: Any, leading: int, shape: tuple[int, int], length: int, client: Any
) -> Store:
    from xtm.tables.cluster import OnCluster

    along = array.chunks[leading - 1] if set(array.numblocks[leading:]) <= {1} else length
    array = array.rechunk((*[1] * (leading - 1), along, *array.shape[leading:]))
    edges = edges_of(shape[0], length)
    array = array.reshape(shape, merge_chunks=False).rechunk((tuple(np.diff(edges).tolist()), -1))
    return OnCluster.of(client, array.to_delayed().ravel(), edges)


class _Writer:
    def __init__(self, file: OnDisk, shape: tuple[int, ...]) -> None:
        self.file, self.shape = file, shape

    def __setitem__(self, block: tuple[slice, ...], values: np.ndarray) -> None:
        self.file.write_block(self.shape, block, values)

    def __dask_tokenize__(self) -> int:
        return id(self)


def _on_disk(array: Any, shape: tuple[int, int]) -> Store:
    import dask.array
    from dask.array.core import slices_from_chunks
    from dask.base import get_scheduler
    from dask.local import get_sync

    (file := OnDisk(shape, array.dtype)).reserve()
    writer: Any = _Writer(file, array.shape)
    scheduler = get_scheduler(collections=[array])
    if not hasattr(getattr(scheduler, "__self__", None), "nthreads"):
        here = "synchronous" if scheduler is get_sync else "threads"
        dask.array.store(array, writer, lock=False, scheduler=here)
        return Local(file)
    # A cluster that is dask's default may hold the chunks, but cannot write to this file.
    blocks = array.persist().to_delayed().ravel()
    for place, block in zip(slices_from_chunks(array.chunks), blocks, strict=True):
        writer[place] = block.compute()
    return Local(file)
