"""A long array, in memory or of dask, as a table. Each of its chunks is read once."""

import math
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from xtm.system.memory import memory_limit
from xtm.tables.disk import Blocks, OnDisk, require_room
from xtm.tables.local import Local
from xtm.tables.piece import Store
from xtm.tables.table import Table, edges_of

_COPIES = 28  # of the array: a fit holds up to seven, which are to take a quarter of memory at most
_SMALL = 2**26  # bytes


def long_table(array: Any, leading: int, length: int, dtype: np.dtype, client: Any) -> Table:
    """The `leading` axes count the fields, of which a piece has up to `length`."""
    shape = math.prod(array.shape[:leading]), math.prod(array.shape[leading:])
    if client is not None:
        return Table(_on_cluster(array, leading, shape, length, client), shape, length, dtype)
    size = array.size * dtype.itemsize
    if isinstance(array, np.ndarray) and _COPIES * size < memory_limit()[0]:
        return Table(Local(array.reshape(shape)), shape, length, dtype)
    require_room(size)
    if not isinstance(array, np.ndarray):
        return Table(Local(_on_disk(array, shape).file), shape, length, dtype)
    file = OnDisk(shape, array.dtype)
    for start in range(0, shape[0], length):
        rows = np.arange(start, min(start + length, shape[0]))
        file[start : start + length] = array[np.unravel_index(rows, array.shape[:leading])]
    return Table(Local(file), shape, length, dtype)


def working_copy(array: Any, apart: int) -> Any:
    """Of a dask array: in memory, on the cluster or on disk. Its first axes can be read `apart`."""
    import dask.array

    if array.nbytes < _SMALL:
        return array.compute()
    if _has_cluster():
        return array.persist()
    require_room(array.nbytes)
    blocks, chunks = _on_disk(array, (1, array.size)), (*[1] * apart, *array.chunks[apart:])
    return dask.array.from_array(blocks, chunks, name=False, fancy=False, meta=array._meta)


def scheduler_for_fit() -> Any:
    """dask's own, but threads for a pool of processes, which cannot reach a working copy."""
    import dask.multiprocessing
    from dask.base import get_scheduler

    if (own := dask.config.get("scheduler", None)) is None:
        return None  # to ask dask would import distributed
    is_pool = get_scheduler() is dask.multiprocessing.get or isinstance(own, ProcessPoolExecutor)
    return "threads" if is_pool else own


def _has_cluster() -> bool:
    """As dask's scheduler."""
    from dask.base import get_scheduler

    return hasattr(getattr(get_scheduler(), "__self__", None), "nthreads")


def _on_cluster(
    array: Any, leading: int, shape: tuple[int, int], length: int, client: Any
) -> Store:
    import dask.array

    from xtm.tables.cluster import OnCluster, chunk_edges

    def by_field(along: Any) -> tuple[Any, ...]:
        return *[1] * (leading - 1), along, *array.shape[leading:]

    if isinstance(array, np.ndarray):
        array = dask.array.from_array(array, by_field(length), name=False)
    has_whole_fields = set(array.numblocks[leading:]) <= {1}
    array = array.rechunk(by_field(array.chunks[leading - 1] if has_whole_fields else length))
    # In two steps, or dask would make a task of each field.
    array = array.reshape(*array.shape[:leading], -1).reshape(shape, merge_chunks=False)
    edges, threads = edges_of(shape[0], length), max(sum(client.nthreads().values()), 1)
    edges = edges[chunk_edges(len(edges) - 1, threads)]
    array = array.rechunk((tuple(np.diff(edges).tolist()), -1))
    return OnCluster.of(client, threads, array.to_delayed().ravel(), edges)


def _on_disk(array: Any, shape: tuple[int, int]) -> Blocks:
    import dask.array
    from dask.array.core import slices_from_chunks
    from dask.base import get_scheduler
    from dask.local import get_sync

    blocks: Any = Blocks(OnDisk(shape, array.dtype), array.shape)
    if _has_cluster():  # it may hold the chunks, but cannot write to this file
        chunks = array.persist().to_delayed().ravel()
        for place, chunk in zip(slices_from_chunks(array.chunks), chunks, strict=True):
            blocks[place] = chunk.compute()
    else:
        is_serial = get_scheduler(collections=[array]) is get_sync
        dask.array.store(array, blocks, lock=False, scheduler="sync" if is_serial else "threads")
    return blocks
