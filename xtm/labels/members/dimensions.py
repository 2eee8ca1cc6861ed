"""Which dimensions hold the fields."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import Dims
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place.coordinates import Positions
from xtm.notices import label_of, option, phrase, xarray_note

_NEVER_REPLICATES = (Role.LEVELS, Role.VARIABLES, Role.CATEGORIES, Role.STATISTICS, Role.RELEASES)
_IN_TIME = (Role.TIMES, Role.LEADS, Role.SEASONS, None)
FILE_DIMS = ("file", "input_file", "xtm_file")  # along which the command line joins its inputs


def own_role(da: xr.DataArray, dim: Hashable) -> Role | None:
    """By the dimension's name and index. The name of a stack says nothing."""
    stacked = isinstance(da.indexes.get(dim), pd.MultiIndex)
    return None if stacked else role_of(dim, da.coords.variables.get(dim))


def role_along(da: xr.DataArray, dim: Hashable) -> Role | None:
    """By the dimension itself, or else by another coordinate that tells its entries apart."""
    if role := own_role(da, dim):
        return role
    roles = [role_of(name, labels) for name, labels in varying_along(da, dim).items()]
    first = (Role.TIMES, *_NEVER_REPLICATES[:2], Role.MEMBERS)
    return next((role for role in first if role in roles), None)


def varying_along(da: xr.DataArray, dim: Hashable) -> dict[Hashable, xr.Variable]:
    return {
        name: labels
        for name, labels in da.coords.variables.items()
        if labels.dims == (dim,)
        and not (name == dim and isinstance(da.indexes.get(dim), pd.MultiIndex))
        and len(set(map(str, labels.values[:1000]))) > 1
    }


def may_be_time(da: xr.DataArray, dim: Hashable) -> bool:
    return role_along(da, dim) in _IN_TIME


def time_dim(da: xr.DataArray, time: Hashable | None) -> Hashable | None:
    """`time=` names a dimension, or a coordinate along one."""
    named = isinstance(time, str) and time not in da.dims and time in da.coords
    return da[time].dims[0] if named and da[time].ndim == 1 else time


def replicate_dims(
    da: xr.DataArray, positions: Positions, dim: Dims, time: Hashable | None
) -> list[Hashable]:
    """The dimensions to pool. Every other must be spatial, `time`, or of length 1."""
    named = _named(da, dim, time)
    others = [d for d in da.dims if d not in (*positions.dims, *named, time) and da.sizes[d] > 1]
    _require_fixed_grid(da, positions, [*named, time], alone=not others and not named)
    if dim is None and len(others) <= 1:
        if others and (role := own_role(da, others[0])) in _NEVER_REPLICATES:
            raise ValueError(
                f"The dimension {others[0]!r} holds {role.value}, which are not members of an "
                f"ensemble. {_one_of(others[0], role)}, or pass {option('dim', others[0], repr)} "
                "to pool them all the same."
            )
        return others
    if others:
        raise ValueError(_left_over(da, positions, named, others, time))
    return [d for d in da.dims if d in named]


def describe_fields(da: xr.DataArray, leading: Sequence[Hashable], fields: np.ndarray) -> str:
    """The first few of some rows of `table`, for a message."""
    if not leading:
        return "the only field"
    places = zip(*np.unravel_index(fields[:3], [da.sizes[dim] for dim in leading]), strict=True)
    shown = [
        ", ".join(
            f"{dim}={label_of(da[dim].values[k])}" for dim, k in zip(leading, place, strict=True)
        )
        for place in places
    ]
    return "; ".join(shown) + ("; ..." if len(fields) > 3 else "")


def require_one_piece(sizes: dict[Hashable, int], empty: np.ndarray) -> None:
    """Raise if the fields that are not `empty` lie side by side, as pieces of one record."""
    there = ~empty.reshape(tuple(sizes.values()))
    for axis in sorted(range(there.ndim), key=lambda k: there.shape[k]) if there.ndim > 1 else ():
        if there.shape[axis] > 1 and (there.sum(axis) == 1).all():
            dim = list(sizes)[axis]
            raise ValueError(
                f"The entries of {dim!r} are pieces of one record: each is all NaN where another "
                f"has values. {_one_of(dim, Role.RELEASES)}."
            )


def if_it_is_time(dim: Hashable) -> str:
    """The remedy for pooled fields that may be the steps of a run."""
    usual = f"If that dimension is time, pass {option('time', dim, repr)}"
    of_files = "If each file is one step of a run, name their time with --time"
    return phrase(usual, of_files if dim in FILE_DIMS else usual)


def drop_empty_members() -> str:
    """The remedy for members that are all NaN."""
    return phrase(
        'Drop such members with da.dropna(dim, how="all")',
        "Leave them out, with --isel or as files",
    )


def _first_of(dim: Hashable) -> str:
    return phrase(f".isel({dim}=0)", f"--isel {dim}=0")


def _one_of(dim: Hashable, role: Role | None) -> str:
    if role is Role.RELEASES:
        merge = f"Merge them with xarray, as in da.isel({dim}=0).combine_first(da.isel({dim}=1))"
        return merge + phrase("", ", and write the result to a new file")
    if role in (Role.LEVELS, Role.VARIABLES, Role.CATEGORIES, None):
        return (
            f"Model its entries jointly with {option('levels', dim, repr)}, or select one with "
            f"{_first_of(dim)}"
        )
    return f"Select one with {_first_of(dim)} and fit each in turn"


def _named(da: xr.DataArray, dim: Dims, time: Hashable | None) -> list[Hashable]:
    named: list[Hashable] = []
    if dim is not None:
        named = [dim] if isinstance(dim, str) or not isinstance(dim, Iterable) else list(dim)
    for keyword, name in [*(("dim", n) for n in named), *[("time", time)] * (time is not None)]:
        if not isinstance(name, Hashable) or isinstance(name, xr.DataArray):
            raise TypeError(
                f"{option(keyword)} takes the name of a dimension, not {type(name).__name__}."
            )
        if name not in da.dims:
            raise ValueError(
                f"{option(keyword, name, repr)} is not a dimension; choose among {list(da.dims)}."
            )
    if len({*named, time}) <= len(named):
        raise ValueError(
            f"A dimension is named twice in {option('dim')} and {option('time')}; name each once."
        )
    return named


def _require_fixed_grid(
    da: xr.DataArray, positions: Positions, named: list[Hashable], alone: bool
) -> None:
    """`alone` says that there would be but one field."""
    for dim in positions.dims:
        counts_fields = own_role(da, dim) in (
            Role.TIMES,
            Role.LEADS,
            Role.MEMBERS,
        )
        # A track lies along time too, and a swath along time and one more dimension.
        fewest = 2 if alone or dim in named else 3
        if counts_fields and da.sizes[dim] > 1 and len(positions.dims) >= fewest:
            raise ValueError(
                f"The grid moves along {dim!r}, by up to {positions.drift(dim)}, as a moving nest "
                "does. Regrid the fields to one grid first. If that dimension is part of space, "
                f"as in a swath, stack it: da.stack(cell={list(positions.dims)}).{xarray_note()}"
            )
        if dim in named:
            raise ValueError(
                f"{dim!r} is a spatial dimension: the cells' positions change along it. Name the "
                "dimension of the members, or put all fields on one grid."
            )


def _left_over(
    da: xr.DataArray,
    positions: Positions,
    named: list[Hashable],
    others: list[Hashable],
    time: Hashable | None,
) -> str:
    roles = {dim: role_along(da, dim) for dim in others}
    unlike = [d for d in others if roles[d] not in (*_IN_TIME, Role.MEMBERS)]
    extra = (unlike or [d for d in others if roles[d] is not Role.MEMBERS] or others)[-1]
    role, remedies = roles[extra], []
    if time is None and role in _IN_TIME:
        remedies.append(f"model it with {option('time', extra, repr)}")
    remedies.append(f"pool it as replicates with {option('dim', [*named, *others], repr)}")
    return (
        f"Besides the grid {positions.dims}, there are the dimensions "
        f"{ {d: da.sizes[d] for d in (*named, *others)} }, and {extra!r} is left over"
        f"{f'; it holds {role.value}' if role else ''}. {_one_of(extra, role)}, or "
        f"{', or '.join(remedies)}."
    )
