"""Draw realizations, in memory or lazily.

Draws are made in groups whose size depends on the model alone, each from its own random stream.
So draw k is the same, to the last bit, whatever the size, the chunks or the scheduler.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from xtm.emulator.evidence import Evidence
from xtm.emulator.stages import Stages
from xtm.labels.frame import realizations
from xtm.labels.timeline import Period
from xtm.margins.steps import Steps
from xtm.memory import require_memory
from xtm.notices import counted
from xtm.seeds import Seed, entropy_from, stream
from xtm.transport.workers import Parcel

Chunks = int | str | Mapping[Hashable, Any] | tuple[Any, ...] | None

_GROUPS = ((300, 1000), (30_000, 100), (100_000, 50), (300_000, 20))  # (up to cells, fields)
_RUN_VALUES, _CONDITIONAL_RUN_VALUES = 2**20, 2**23
_CHUNK_BYTES = 2**26
_WORKING_BYTES = 48  # a value, while a group is being made


@dataclass(frozen=True)
class Sampler:
    stages: Stages
    steps: Steps
    evidence: Evidence | None
    entropy: int

    @property
    def group_size(self) -> int:
        cells = len(self.stages.cells.points)
        fields = next((size for most, size in _GROUPS if cells <= most), 10)
        if self.stages.timeline is None:
            return fields
        budget = _RUN_VALUES if self.evidence is None else _CONDITIONAL_RUN_VALUES
        return int(np.clip(budget // (len(self.steps) * cells), 1, 50))

    @property
    def dtype(self) -> np.dtype:
        return self.stages.frame.dtype if self.evidence is None else self.evidence.dtype

    def groups(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Draws `start` to `stop`, some at a time, each (draws, steps, cells)."""
        size, margins = self.group_size, self.stages.margins
        steps = self.steps.repeated(size)
        for first in range(start - start % size, stop, size):
            generator = stream(self.entropy, first // size)
            if self.evidence is None:
                innovations = self.stages.map.sample(generator, len(steps))
                values = margins.from_innovations(innovations, steps)
            else:
                values = margins.from_anomalies(self.evidence.sample(generator, size), steps)
            yield values.reshape(size, len(self.steps), -1)[max(start - first, 0) : stop - first]

    def on_grid(self, start: int, stop: int) -> np.ndarray:
        """(draws, steps, grid)."""
        cells = self.stages.cells
        result = np.empty((stop - start, len(self.steps), len(cells.source)), self.dtype)
        done = 0
        for values in self.groups(start, stop):
            if not np.isfinite(values).all():
                raise FloatingPointError(
                    "The model drew values that are not finite. Refit it with fewer fixed "
                    "parameters, or check the observed values and the forcing."
                )
            result[done : done + len(values)] = cells.spread(values.astype(self.dtype))
            done += len(values)
        return result if self.evidence is None else self.evidence.overlay(result)


def sample(
    stages: Stages,
    period: Period | None,
    evidence: Evidence | None,
    size: int,
    rng: Seed,
    chunks: Chunks,
    dim: Hashable,
) -> xr.DataArray:
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"size must be a whole number of realizations; got {size!r}.")
    if size < 1:
        raise ValueError(f"size must be at least 1; got {size}.")
    if period is not None and dim == period.runs.axis.dim:
        raise ValueError(f"dim={dim!r} is the time dimension; choose another name.")
    size, steps = int(size), Steps.independent(1) if period is None else period.steps
    sampler = Sampler(stages, steps, evidence, entropy_from(rng))
    along_time = {} if period is None else {period.runs.axis.dim: len(steps)}
    shape = (*along_time.values(), *stages.frame.shape)
    require_memory(
        _WORKING_BYTES * sampler.group_size * len(steps) * len(stages.cells.points),
        f"Drawing a run of {counted(len(steps), 'step')}",
        "Give a shorter time=.",
    )
    if chunks is None:
        require_memory(
            size * float(np.prod(shape)) * sampler.dtype.itemsize,
            f"Holding {counted(size, 'realization')}",
            'Pass chunks="auto" for a lazy array, and write it with to_netcdf or to_zarr.',
        )
        data = sampler.on_grid(0, size).reshape(size, *shape)
    else:
        chunks = _as_mapping(chunks, (dim, *along_time, *stages.frame.sizes))
        data = _lazy(sampler, size, shape, chunks.get(dim))
    more: dict[str, Any] = {"seed": str(rng)} if isinstance(rng, Integral) else {}
    if evidence is not None:
        more["observed_values"] = np.int32(evidence.count)
    coords = {dim: realizations(dim, size), **({} if period is None else period.coords)}
    da = stages.frame.dress(data, (dim, *along_time), coords, stages.attrs(**more))
    return (
        da.chunk({d: c for d, c in chunks.items() if c != "auto"})
        if isinstance(chunks, dict)
        else da
    )


def _as_mapping(chunks: Chunks, dims: tuple[Hashable, ...]) -> dict[Hashable, Any]:
    if isinstance(chunks, tuple | list) and len(chunks) == len(dims):
        return dict(zip(dims, chunks, strict=True))
    if isinstance(chunks, Mapping) and set(chunks) <= set(dims):
        return dict(chunks)
    if chunks == "auto" or (isinstance(chunks, Integral) and (int(chunks) > 0 or chunks == -1)):
        return {dims[0]: chunks}
    raise ValueError(
        f'chunks= takes the realizations in a chunk, "auto", or a mapping over {dims}; got '
        f"{chunks!r}."
    )


def _lazy(sampler: Sampler, size: int, shape: tuple[int, ...], wanted: Any) -> Any:
    """Each task makes whole groups, so that small chunks do not repeat work."""
    import dask
    import dask.array

    group = sampler.group_size
    if not isinstance(wanted, Integral) or int(wanted) < 1:
        wanted = _CHUNK_BYTES // (int(np.prod(shape)) * sampler.dtype.itemsize)
    per_task = group * max(1, int(wanted) // group)
    if sampler.evidence is None:
        _ = sampler.stages.map.links  # once here, not once a worker
    name = f"xtm-sample-{uuid4().hex}"
    model = dask.delayed(Parcel(sampler), name=f"{name}-model", traverse=False)
    return dask.array.map_blocks(
        _block,
        model,
        name=name,
        chunks=dask.array.core.normalize_chunks((per_task, *shape), (size, *shape)),
        meta=np.empty((0,) * (1 + len(shape)), sampler.dtype),
    )


def _block(parcel: Parcel, block_info: Any = None) -> np.ndarray:
    info = block_info[None]
    return parcel.content.on_grid(*info["array-location"][0]).reshape(info["chunk-shape"])
