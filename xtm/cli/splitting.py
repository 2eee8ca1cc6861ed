"""One file for each realization, with time first, as CMIP has them and as CDO needs them."""

import math
from collections.abc import Collection, Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xtm.cli.outputs import DOING, as_file, require_free, require_room, write_file
from xtm.labels.members.dimensions import role_along
from xtm.labels.members.roles import Role
from xtm.labels.variables.carrying import Carried
from xtm.labels.variables.layout import Fields
from xtm.notices import label_of
from xtm.system.memory import TooLargeError
from xtm.system.progress import bar

_REALIZATION = "realization"
_MOST_FILES = 10**6


def write_members(
    ensemble: Fields,
    path: Path,
    beside: Carried | None,
    of_field: Collection[Hashable],
    time: Hashable | None,
    *,
    force: bool,
    progress: bool,
) -> None:
    """Also one for each entry of any other dimension, but `time` and those `of_field`."""
    dataset = as_file(ensemble, path, beside)
    fields = [da for da in dataset.values() if _REALIZATION in da.dims]
    dims = [dim for dim in fields[0].dims if dim not in (*of_field, time)]
    if (
        len(dims) > 1 and time is None
    ):  # fields with gaps, whose times are no dimension of the model
        time = next((dim for dim in dims if role_along(fields[0], dim) is Role.TIMES), None)
    dims = [dim for dim in dims if dim != time]
    sizes = [dataset.sizes[dim] for dim in dims]
    if (count := math.prod(sizes)) > _MOST_FILES:
        raise TooLargeError(
            f"--split writes at most {_MOST_FILES:,} files, not {count:,}. Leave it out."
        )
    paths = {at: _numbered(path, dims, at, sizes) for at in np.ndindex(*sizes)}
    for each in paths.values():
        require_free(each, force)
    require_room(dataset, path)
    dataset = dataset.transpose(*[time] * (time is not None), ...)
    for name, coord in dataset.coords.variables.items():
        if name not in dataset.dims and coord.ndim:  # CDO would take stations for two axes
            coord.attrs.pop("axis", None)
    dataset.encoding["unlimited_dims"] = {time} - {None}  # by which CDO knows numbered steps
    labels = [name for name, v in dataset.coords.items() if v.dims and {*v.dims} <= {*dims}]
    lengths = fields[0].chunksizes.get(_REALIZATION, (dataset.sizes[_REALIZATION],))
    with bar(progress, total=count, desc=DOING, unit="file") as shown:
        for start, length in zip(np.cumsum([0, *lengths]).tolist(), lengths, strict=False):
            for other in np.ndindex(*sizes[1:]):
                chunk = dataset.isel(
                    dict(zip(dims, (slice(start, start + length), *other), strict=True))
                )
                chunk = chunk.compute(scheduler="synchronous") if length > 1 else chunk
                for k in range(length):
                    write_file(
                        _labelled(chunk.isel({_REALIZATION: k}), labels), paths[start + k, *other]
                    )
                    shown.update()


def _numbered(path: Path, dims: list[Hashable], at: tuple[int, ...], sizes: list[int]) -> Path:
    """From 1, as CMIP counts; and so that the names sort in order."""
    parts = (
        f"_{'r' if dim == _REALIZATION else dim}{k + 1:0{len(str(size))}}"
        for dim, k, size in zip(dims, at, sizes, strict=True)
    )
    return path.with_stem(path.stem + "".join(parts))


def _labelled(member: xr.Dataset, labels: list[Hashable]) -> xr.Dataset:
    """With those `labels` as attributes, since CDO would take a scalar coordinate for a level."""
    attrs = {f"xtm_{name}": label_of(member[name].values[()]) for name in labels}
    index = np.int32(member[_REALIZATION] + 1)
    return member.drop_vars(labels).assign_attrs(attrs, realization_index=index)
