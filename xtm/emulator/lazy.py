"""Realizations as a dask array. The model enters its graph once."""

from functools import partial
from itertools import pairwise
from numbers import Integral
from operator import itemgetter
from typing import Any
from uuid import uuid4

import numpy as np

from xtm.model.sampler import Sampler
from xtm.model.segments import Place, SegmentedSampler
from xtm.system.memory import require_memory
from xtm.system.parcel import Parcel

_CHUNK_BYTES = 2**26
_OVERLAP_TOLERATED = 3  # groups in a chunk, from which on it may start within one


def lazy(
    sampler: Sampler, entropy: int, size: int, shape: tuple[int, ...], runs: Any, steps: Any
) -> Any:
    """(`size`, *`shape`), in chunks of about so many `runs` and `steps`, as the user gave them."""
    import dask.array
    from dask.array.core import normalize_chunks

    sampler.prepare()
    name, itemsize = f"xtm-sample-{uuid4().hex}", sampler.dtype.itemsize
    graph: dict[Any, Any] = {(model := f"{name}-model"): Parcel(sampler)}
    chunks: list[tuple[int, ...]] = [(length,) for length in (size, *shape)]
    grid = (0,) * (len(shape) - 1)
    if isinstance(sampler, SegmentedSampler):
        step_bytes = int(np.prod(shape[1:])) * itemsize
        if (steps is None and runs in (None, "auto")) or not isinstance(
            steps, Integral | tuple | None
        ):
            steps = sampler.length * max(_CHUNK_BYTES // (sampler.length * step_bytes), 1)
        chunks[:2] = (1,) * size, normalize_chunks((-1 if steps is None else steps,), shape[:1])[0]
        require_memory(
            max(chunks[1]) * step_bytes,
            f"A chunk of {max(chunks[1]):,} steps",
            'Pass chunks="auto", which cuts long runs along time.',
        )
        # Each chunk goes on from the place at which the one before it has left the run. It also
        # has a task of its own to start from. Without one, dask draws all before it writes any.
        for run in range(size):
            place: Any = Parcel(Place(run))
            for k, count in enumerate(chunks[1]):
                own, both = (f"{name}-shape", run, k), (f"{name}-segments", run, k)
                graph[own] = (partial(Parcel, (count, *shape[1:])),)
                graph[both] = _continued, model, entropy, place, own
                graph[name, run, k, *grid] = itemgetter(0), both
                graph[place := (f"{name}-place", run, k)] = itemgetter(1), both
    else:
        if not isinstance(runs, Integral) or int(runs) < 1:
            runs = _CHUNK_BYTES // (int(np.prod(shape)) * itemsize)
        edges = _edges(sampler, int(runs), size)
        chunks[0] = tuple(np.diff(edges).tolist())
        shaped = Parcel(shape)
        for k, (start, stop) in enumerate(pairwise(edges)):
            graph[name, k, 0, *grid] = _whole, model, entropy, start, stop, shaped
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), sampler.dtype))


def _edges(sampler: Sampler, wanted: int, size: int) -> list[int]:
    """A task makes each group that it has a part in, so chunks smaller than those are cut later."""
    if wanted >= sampler.group_sizes[1] * _OVERLAP_TOLERATED:
        return [*range(0, size, wanted), size]
    edges = [0]
    for group, following in pairwise(sampler.groups_of(0, size)):
        if following.stop - edges[-1] > wanted:
            edges.append(group.stop)
    return [*edges, size]


def _whole(model: Parcel, entropy: int, start: int, stop: int, shape: Parcel) -> np.ndarray:
    return model.content.on_grid(entropy, start, stop).reshape(-1, *shape.content)


def _continued(
    model: Parcel, entropy: int, place: Parcel, shape: Parcel
) -> tuple[np.ndarray, Parcel]:
    result = np.empty((1, *shape.content), model.content.dtype)
    following = model.content.continued(entropy, place.content, result.reshape(result.shape[1], -1))
    return result, Parcel(following)
