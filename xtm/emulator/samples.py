"""Realizations as a DataArray or Dataset, in memory or lazily."""

from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtm.emulator.lazy import lazy
from xtm.labels.frame import realizations
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import counted
from xtm.seeds import Seed, entropy_from
from xtm.system.memory import require_memory

Chunks = int | str | Mapping[Hashable, Any] | tuple[Any, ...] | None


class Along(NamedTuple):
    """How the fields of one realization are laid out.

    Attributes
    ----------
    labels
        The scalar coordinates of what was observed.
    steps
        For each field, its step of the sampler, or −1 for NaN. By default they are in order.
    """

    sizes: Mapping[Hashable, int]
    coords: Mapping[Hashable, xr.Variable]
    labels: Mapping[Hashable, xr.Variable]
    steps: np.ndarray | None = None

    @classmethod
    def of(cls, period: Period | None, labels: Mapping[Hashable, xr.Variable]) -> "Along":
        """One field, or one run."""
        if period is None:
            return cls({}, {}, labels)
        return cls({period.runs.axis.dim: len(period.steps)}, period.coords, labels)


def sample(
    whole: Multivariate,
    sampler: Sampler,
    along: Along,
    size: int,
    rng: Seed,
    chunks: Chunks,
    dim: Hashable,
) -> Fields:
    if isinstance(size, bool) or not isinstance(size, Integral):
        raise TypeError(f"size must be a whole number of realizations; got {size!r}.")
    if size < 1:
        raise ValueError(f"size must be at least 1; got {size}.")
    if dim in along.sizes:
        raise ValueError(
            f"dim={dim!r} is the time dimension, or another of the fields. Choose another name."
        )
    size, steps, entropy = int(size), sampler.steps, entropy_from(rng)
    shapes = [(*along.sizes.values(), *model.frame.shape) for model in sampler.models]
    padded = along.steps is not None and len(along.steps) > len(steps)
    # Several quantities are drawn side by side. One alone needs no cutting apart, in dask either.
    is_cut = len(shapes) > 1 or padded
    shape = (len(steps), sampler.columns[-1].stop) if is_cut else shapes[0]
    require_memory(
        sampler.working_bytes * sampler.steps_at_once * sampler.sites,
        f"Drawing a run of {counted(len(steps), 'step')}",
        "Give a shorter time=, or fewer fields at once.",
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
        chunks = _as_mapping(chunks, (dim, *along.sizes, *whole.dims))
        time = next(iter(along.sizes), None)
        data = lazy(sampler, entropy, size, shape, chunks.get(dim), chunks.get(time))
    more: dict[str, Any] = {"seed": str(rng)} if isinstance(rng, Integral) else {}
    coords = {dim: realizations(dim, size), **along.coords}
    more, columns, arrays = more | sampler.provenance, sampler.columns, []
    if padded and along.steps is not None:
        data = np.where(along.steps[:, None] < 0, np.nan, data[:, along.steps])
    for k, (model, dtype) in enumerate(zip(sampler.models, sampler.dtypes, strict=True)):
        frame = model.frame.for_samples(along.labels)
        values = data[..., columns[k]].reshape(size, *shapes[k]) if is_cut else data
        values = values if values.dtype == dtype else values.astype(dtype)
        da = frame.dress(values, (dim, *along.sizes), coords, model.attrs(**more))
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


def laid_out_like(drawn: Fields, fields: Fields, dim: Hashable) -> Fields:
    """With `dim` first, and then the dimensions of `fields` in their order."""

    def transposed(da: xr.DataArray, like: Any) -> xr.DataArray:
        alike = dim in da.dims and like is not None and set(like.dims) == set(da.dims) - {dim}
        return da.transpose(dim, *like.dims, transpose_coords=False) if alike else da

    if isinstance(drawn, xr.DataArray):
        return transposed(drawn, fields)
    given = fields if isinstance(fields, xr.Dataset) else {fields.name: fields}
    return drawn.assign({n: transposed(da, given.get(n)).variable for n, da in drawn.items()})


def _as_mapping(chunks: Chunks, dims: tuple[Hashable, ...]) -> dict[Hashable, Any]:
    if isinstance(chunks, tuple | list) and len(chunks) == len(dims):
        return dict(zip(dims, chunks, strict=True))
    if (
        isinstance(chunks, Mapping)
        and set(chunks) <= set(dims)
        and all(map(_is_size, chunks.values()))
    ):
        return dict(chunks)
    if chunks == "auto" or (isinstance(chunks, Integral) and _is_size(chunks)):
        return {dims[0]: chunks}
    raise ValueError(
        f'chunks= takes the realizations in a chunk, "auto", or a mapping of sizes over {dims}; '
        f"got {chunks!r}."
    )


def _is_size(given: Any) -> bool:
    """As dask takes them; −1 is the whole dimension."""
    if isinstance(given, Integral):
        return int(given) > 0 or given == -1
    return isinstance(given, str | tuple | list | None)
