"""Realizations as a DataArray or Dataset, in memory or lazily."""

import math
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtm.emulator.lazy import Source, lazy
from xtm.labels.forcing.paths import Paths
from xtm.labels.frame import realizations
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import counted, option, phrase
from xtm.seeds import Seed, entropy_from
from xtm.system.memory import TooLargeError, require_memory

Chunks = int | str | Mapping[Hashable, Any] | tuple[Any, ...] | None

_MOST = 10**8  # realizations


class Along(NamedTuple):
    """How the fields of one realization are laid out.

    Attributes
    ----------
    labels
        The scalar coordinates of what was observed.
    steps
        For each field, its step of the sampler, or −1 for NaN. By default they are in order.
    paths
        Of the forcing, if it has several. A realization then has those fields for each.
    """

    sizes: Mapping[Hashable, int]
    coords: Mapping[Hashable, xr.Variable]
    labels: Mapping[Hashable, xr.Variable]
    steps: np.ndarray | None = None
    paths: Paths | None = None

    @classmethod
    def of(
        cls,
        period: Period | None,
        labels: Mapping[Hashable, xr.Variable],
        paths: Paths | None = None,
    ) -> "Along":
        """One field, or one run for each path."""
        if period is None:
            return cls({}, {}, labels)
        return cls({period.runs.axis.dim: len(period.steps)}, period.coords, labels, paths=paths)

    @property
    def path_sizes(self) -> Mapping[Hashable, int]:
        return {} if self.paths is None else self.paths.sizes


def require_count(count: int, name: str, of: str) -> None:
    """Raise unless the argument with that `name` is a positive number `of` things."""
    if isinstance(count, bool) or not isinstance(count, Integral):
        raise TypeError(f"{name} must be a whole number of {of}; got {count!r:.60}.")
    if count < 1:
        raise ValueError(f"{name} must be at least 1; got {count}.")


def require_size(size: int) -> None:
    require_count(size, phrase("size", "--size"), "realizations")
    if size > _MOST:
        raise TooLargeError(
            f"{phrase('size', '--size')} must be at most {_MOST:,}; got {size:,}, which needs "
            f"about {4e-9 * size:,.1f} GB for the labels alone"
            f"{phrase(', even with chunks=', '')}. Draw in batches, each with its own seed."
        )


def sample(
    whole: Multivariate,
    sampler: Sampler,
    along: Along,
    size: int,
    rng: Seed,
    chunks: Chunks,
    dim: Hashable,
) -> Fields:
    require_size(size)
    if dim in (*along.sizes, *along.path_sizes):
        raise ValueError(
            f"{option('dim', dim, repr)} is the time dimension, or another of the fields. Choose "
            "another name."
        )
    size, steps, paths = int(size), sampler.steps, tuple(along.path_sizes.values())
    source = Source(
        sampler, entropy_from(rng), None if along.paths is None else along.paths.steps_of
    )
    # Several quantities are drawn side by side. One alone needs no cutting apart, in dask either.
    shape: tuple[int, ...] = (len(steps), sampler.columns[-1].stop)
    if len(sampler.models) == 1 and not _is_padded(along, sampler):
        shape = *along.sizes.values(), *sampler.model.frame.shape
    require_memory(
        sampler.working_bytes * sampler.steps_at_once * sampler.sites,
        f"Drawing a run of {counted(len(steps), 'step')}",
        f"Give a shorter {option('time')}, or fewer fields at once.",
    )
    if chunks is None:
        copies = 1 + any(variable.levels for variable in whole.layout.variables)
        require_memory(
            copies * size * float(math.prod([*paths, *shape])) * sampler.dtype.itemsize,
            f"Holding {counted(size * math.prod(paths), 'realization')}",
            'Pass chunks="auto" for a lazy array, and write it with to_netcdf or to_zarr.',
        )
        data = source.in_memory(size, math.prod(paths)).reshape(size, *paths, *shape)
    else:
        chunks = _as_mapping(chunks, (dim, *along.path_sizes, *along.sizes, *whole.dims))
        time = next(iter(along.sizes), None)
        data = lazy(source, size, paths, shape, chunks.get(dim), chunks.get(time))
    more = ({"seed": str(rng)} if isinstance(rng, Integral) else {}) | sampler.provenance
    fields = labelled(whole, sampler, data, along, {dim: realizations(dim, size)}, more)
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


def labelled(
    whole: Multivariate,
    sampler: Sampler,
    data: Any,
    along: Along,
    first: Mapping[Hashable, xr.Variable],
    more: Mapping[str, Any],
) -> Fields:
    """`data` lies along the coordinates `first`, the paths, the steps, and then the grids.

    `more` is for the attributes.
    """
    sizes = {**{dim: len(v) for dim, v in first.items()}, **along.path_sizes, **along.sizes}
    coords, arrays = {**first, **along.coords}, []
    if _is_padded(along, sampler) and along.steps is not None:
        data = np.where(along.steps[:, None] < 0, np.nan, data[:, along.steps])
    if (paths := along.paths) is not None:
        if clash := {*paths.sizes} & {*whole.dims}:
            raise ValueError(
                f"{option('forcing')} varies along {clash.pop()!r}, a dimension of the fields. "
                "Average over cells first, or rename it."
            )
        coords = {**paths.coords, **coords}
        if not paths.present.all():
            present = np.expand_dims(paths.present, tuple(range(len(sizes) - data.ndim, 0)))
            data = np.where(present, data, np.nan)
    for model, dtype, columns in zip(sampler.models, sampler.dtypes, sampler.columns, strict=True):
        frame = model.frame.for_samples(along.labels)
        values = data[..., columns] if len(sampler.models) > 1 else data
        values = values.reshape(*sizes.values(), *frame.shape)
        values = values if values.dtype == dtype else values.astype(dtype)
        arrays.append(
            frame.as_input_type(frame.to_dataarray(values, (*sizes,), coords, model.attrs(**more)))
        )
    return whole.join(arrays, **more)


def _is_padded(along: Along, sampler: Sampler) -> bool:
    return along.steps is not None and len(along.steps) > len(sampler.steps)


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
