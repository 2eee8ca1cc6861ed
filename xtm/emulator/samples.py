"""Realizations as a DataArray or Dataset, in memory or lazily."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from xtm.labels.frame import realizations
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import counted
from xtm.seeds import Seed, entropy_from
from xtm.system.memory import require_memory
from xtm.transport.numerics.workers import Parcel

Chunks = int | str | Mapping[Hashable, Any] | tuple[Any, ...] | None

_CHUNK_BYTES = 2**26
_WORKING_BYTES = 48  # a value, while a group is being made


def sample(
    whole: Multivariate,
    sampler: Sampler,
    period: Period | None,
    size: int,
    rng: Seed,
    chunks: Chunks,
    dim: Hashable,
    observed_labels: Mapping[int, Mapping[Hashable, xr.Variable]],
) -> Fields:
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"size must be a whole number of realizations; got {size!r}.")
    if size < 1:
        raise ValueError(f"size must be at least 1; got {size}.")
    if period is not None and dim == period.runs.axis.dim:
        raise ValueError(f"dim={dim!r} is the time dimension; choose another name.")
    size, steps, entropy = int(size), sampler.steps, entropy_from(rng)
    along_time = {} if period is None else {period.runs.axis.dim: len(steps)}
    shapes = [(*along_time.values(), *model.frame.shape) for model in sampler.models]
    # Several quantities are drawn side by side. One alone needs no cutting apart, in dask either.
    shape = shapes[0] if len(shapes) == 1 else (len(steps), sampler.columns[-1].stop)
    require_memory(
        _WORKING_BYTES * sampler.group_size * len(steps) * sampler.sites,
        f"Drawing a run of {counted(len(steps), 'step')}",
        "Give a shorter time=.",
    )
    if chunks is None:
        copies = 1 + any(variable.levels for variable in whole.layout.variables)
        require_memory(
            copies * size * float(np.prod(shape)) * sampler.dtype.itemsize,
            f"Holding {counted(size, 'realization')}",
            'Pass chunks="auto" for a lazy array, and write it with to_netcdf or to_zarr.',
        )
        data = sampler.on_grid(entropy, 0, size).reshape(size, *shape)
    else:
        chunks = _as_mapping(chunks, (dim, *along_time, *whole.dims))
        data = _lazy(sampler, entropy, size, shape, chunks.get(dim))
    more: dict[str, Any] = {"seed": str(rng)} if isinstance(rng, Integral) else {}
    coords = {dim: realizations(dim, size), **({} if period is None else period.coords)}
    more, columns, arrays = more | sampler.provenance, sampler.columns, []
    labels = {name: label for own in observed_labels.values() for name, label in own.items()}
    for k, (model, dtype) in enumerate(zip(sampler.models, sampler.dtypes, strict=True)):
        frame = model.frame.for_samples(labels)
        values = data if len(shapes) == 1 else data[..., columns[k]].reshape(size, *shapes[k])
        values = values if values.dtype == dtype else values.astype(dtype)
        da = frame.dress(values, (dim, *along_time), coords, model.attrs(**more))
        arrays.append(frame.as_input_type(da))
    fields = whole.join(arrays, **more)
    if not isinstance(chunks, dict):
        return fields
    chunks = {d: c for d, c in chunks.items() if c != "auto" and d in fields.dims}

    def chunked(da: xr.DataArray) -> Any:
        """Labels, and what is carried along, stay in memory."""
        own = {d: c for d, c in chunks.items() if d in da.dims}
        return da.variable.chunk(own).data if da.chunks else da.data

    if isinstance(fields, xr.DataArray):
        return fields.copy(deep=False, data=chunked(fields))
    return fields.copy(data={name: chunked(da) for name, da in fields.items()})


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


def _lazy(sampler: Sampler, entropy: int, size: int, shape: tuple[int, ...], wanted: Any) -> Any:
    """Each task makes whole groups, so that small chunks do not repeat work."""
    import dask
    import dask.array

    group = sampler.group_size
    if not isinstance(wanted, Integral) or int(wanted) < 1:
        wanted = _CHUNK_BYTES // (int(np.prod(shape)) * sampler.dtype.itemsize)
    per_task = group * max(1, int(wanted) // group)
    sampler.prepare()
    name = f"xtm-sample-{uuid4().hex}"
    model = dask.delayed(Parcel(sampler), name=f"{name}-model", traverse=False)
    return dask.array.map_blocks(
        _block,
        model,
        entropy,
        name=name,
        chunks=dask.array.core.normalize_chunks((per_task, *shape), (size, *shape)),
        meta=np.empty((0,) * (1 + len(shape)), sampler.dtype),
    )


def _block(parcel: Parcel, entropy: int, block_info: Any = None) -> np.ndarray:
    info = block_info[None]
    return parcel.content.on_grid(entropy, *info["array-location"][0]).reshape(info["chunk-shape"])
