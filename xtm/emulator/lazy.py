"""Realizations as a dask array. The model enters its graph once."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from numbers import Integral
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from xtm.layers.steps import Steps
from xtm.model.sampler import Sampler
from xtm.model.segments import Place, SegmentedSampler
from xtm.seeds import entropy_from, stream
from xtm.system.memory import TooLargeError, require_memory
from xtm.system.parcel import Parcel

_CHUNK_BYTES = 2**26
_MOST_CHUNKS = 2 * 10**6  # dask takes minutes and gigabytes to list so many
_OVERLAP_TOLERATED = 3  # groups in a chunk, from which on it may start within one


class Source(NamedTuple):
    """What fixes every draw of a call. `steps_of` gives each path's steps, if there are paths."""

    sampler: Sampler
    entropy: int
    steps_of: Callable[[int], Steps] | None = None

    def of(self, path: int) -> tuple[Any, int]:
        """Its sampler, and entropy of its own."""
        if self.steps_of is None:
            return self.sampler, self.entropy
        own = entropy_from(stream(self.entropy, path))
        return replace(self.sampler, steps=self.steps_of(path)), own

    def in_memory(self, size: int, paths: int) -> np.ndarray:
        """(size, paths, steps, grids)."""
        each = (
            sampler.on_grid(entropy, 0, size) for sampler, entropy in map(self.of, range(paths))
        )
        if paths == 1:
            return next(each)[:, None]
        shape = size, paths, len(self.sampler.steps), self.sampler.columns[-1].stop
        result = np.empty(shape, self.sampler.dtype)
        for path, drawn in enumerate(each):
            result[:, path] = drawn
        return result


def lazy(
    source: Source, size: int, paths: tuple[int, ...], shape: tuple[int, ...], runs: Any, steps: Any
) -> Any:
    """(`size`, *`paths`, *`shape`), in chunks of one path and about so many `runs` and `steps`."""
    import dask.array
    from dask.array.core import normalize_chunks

    (sampler := source.sampler).prepare()
    name, itemsize = f"xtm-sample-{uuid4().hex}", sampler.dtype.itemsize
    graph: dict[Any, Any] = {(model := f"{name}-model"): Parcel(source)}
    chunks: list[tuple[int, ...]] = [(length,) for length in (size, *shape)]
    grid, places = (0,) * (len(shape) - 1), [*enumerate(np.ndindex(paths))]
    if isinstance(sampler, SegmentedSampler):
        step_bytes = int(np.prod(shape[1:])) * itemsize
        if (steps is None and runs in (None, "auto")) or not isinstance(
            steps, Integral | tuple | None
        ):
            steps = sampler.length * max(_CHUNK_BYTES // (sampler.length * step_bytes), 1)
        chunks[1] = normalize_chunks((-1 if steps is None else steps,), shape[:1])[0]
        _require_few(size * len(places) * len(chunks[1]))
        chunks[0] = (1,) * size
        require_memory(
            max(chunks[1]) * step_bytes,
            f"A chunk of {max(chunks[1]):,} steps",
            'Pass chunks="auto", which cuts long runs along time.',
        )
        # Each chunk goes on from the place at which the one before it has left the run. It also
        # has a task of its own to start from. Without one, dask draws all before it writes any.
        for run, (path, index) in product(range(size), places):
            place: Any = Parcel(Place(run))
            for k, count in enumerate(chunks[1]):
                own, both = (f"{name}-shape", run, path, k), (f"{name}-segments", run, path, k)
                graph[own] = (partial(Parcel, (1, *[1] * len(paths), count, *shape[1:])),)
                graph[both] = _continued, model, path, place, own, count
                graph[name, run, *index, k, *grid] = itemgetter(0), both
                graph[place := (f"{name}-place", run, path, k)] = itemgetter(1), both
    else:
        if not isinstance(runs, Integral) or int(runs) < 1:
            runs = _length(sampler, _CHUNK_BYTES // (int(np.prod(shape)) * itemsize))
        _require_few(-(-size // int(runs)) * len(places))
        length = _length(sampler, int(runs))
        edges = [*range(0, size, length), size]
        chunks[0] = tuple(np.diff(edges).tolist())
        shaped = Parcel((*[1] * len(paths), *shape))
        for (k, (start, stop)), (path, index) in product(enumerate(pairwise(edges)), places):
            graph[name, k, *index, 0, *grid] = _whole, model, path, start, stop, shaped
    chunks[1:1] = [(1,) * count for count in paths]
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), sampler.dtype))


def _length(sampler: Sampler, wanted: int) -> int:
    """Of every chunk but the last, as Zarr needs it.

    A task makes each group that it has a part in, so chunks smaller than those are cut later.
    """
    group = sampler.group_sizes[1]
    return wanted if wanted >= group * _OVERLAP_TOLERATED else group * max(wanted // group, 1)


def _require_few(chunks: int) -> None:
    if chunks > _MOST_CHUNKS:
        raise TooLargeError(
            f"These realizations would take {chunks:,} chunks, and the limit is {_MOST_CHUNKS:,}. "
            "Draw them in batches, each with a seed of its own, or ask for larger chunks."
        )


def _whole(source: Parcel, path: int, start: int, stop: int, shape: Parcel) -> np.ndarray:
    sampler, entropy = source.content.of(path)
    return sampler.on_grid(entropy, start, stop).reshape(-1, *shape.content)


def _continued(
    source: Parcel, path: int, place: Parcel, shape: Parcel, steps: int
) -> tuple[np.ndarray, Parcel]:
    sampler, entropy = source.content.of(path)
    result = np.empty(shape.content, sampler.dtype)
    following = sampler.continued(entropy, place.content, result.reshape(steps, -1))
    return result, Parcel(following)
