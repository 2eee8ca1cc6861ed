"""Several variables from the files named on the command line, as one Dataset."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xtm.cli.members import on_one_clock, read_members
from xtm.cli.opening import last_part, open_file
from xtm.cli.sources import variable
from xtm.labels.members.dimensions import time_dim
from xtm.labels.members.roles import Role, role_of
from xtm.labels.variables.layout import Fields

_RUN = ("source_id", "experiment_id", "variant_label", "model_id", "realization")


def read_fields(
    paths: Sequence[Path],
    names: Sequence[Hashable],
    selection: Mapping[str, Any],
    named: Sequence[str],
    time: Hashable,
) -> tuple[Fields, str | None]:
    """As `read_members`. A file holds all the variables, or each has files in the same order."""
    if len(names) == 1:
        return read_members(paths, names[0], selection, named, time)
    if len({*map(last_part, names)}) < len(names):
        raise ValueError(f"Two of {[*names]} have one name, which the samples cannot. Rename one.")
    opened = {name: {path: open_file(path, name) for path in paths} for name in names}
    holding = {
        name: {path: ds for path, ds in own.items() if last_part(name) in ds.data_vars}
        for name, own in opened.items()
    }
    for name in (name for name in names if not holding[name]):
        variable(opened[name][paths[0]], name, paths[0])
    _require_pairs(paths, holding)
    arrays: list[xr.DataArray] = []
    dims = {name: next(iter(own.values()))[last_part(name)].dims for name, own in holding.items()}
    for name, own in holding.items():
        # A level is selected only from the variables that have levels.
        chosen = {
            dim: index
            for dim, index in selection.items()
            if dim in dims[name] or not any(dim in each for each in dims.values())
        }
        da, files = read_members([*own], name, chosen, named, time)
        arrays.append(da if not arrays or files is None else da.drop_vars(files))
    arrays = _with_own_levels(arrays)
    time = time_dim(arrays[0], time)
    if all(time in da.dims for da in arrays):
        arrays = on_one_clock(arrays, time)
    try:
        ds = xr.merge(arrays, join="exact", compat="minimal", combine_attrs="override")
    except ValueError as error:
        raise ValueError(
            f"The variables {[*names]} do not share their members, times and grid. Select or "
            f"regrid them alike, or give another grid's dimensions other names. ({error})"
        ) from error
    ds.attrs = {}
    return ds, files


def _with_own_levels(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """A Dataset has one coordinate of a name, so two heights become height_tas and height_uas."""
    levels = [
        {
            n: v
            for n, v in da.coords.variables.items()
            if not v.ndim and role_of(n, v) is Role.LEVELS
        }
        for da in arrays
    ]
    found = []
    for da, own in zip(arrays, levels, strict=True):
        differing = [n for n, v in own.items() if any(not v.equals(x.get(n, v)) for x in levels)]
        da = da.rename({name: f"{name}_{da.name}" for name in differing}).copy(deep=False)
        da.encoding["coordinates"] = " ".join(str(n) for n in da.coords if n not in da.dims)
        found.append(da)
    return found


def _require_pairs(
    paths: Sequence[Path], holding: Mapping[Hashable, Mapping[Path, xr.Dataset]]
) -> None:
    (first, theirs), *others = holding.items()
    if idle := [path for path in paths if not any(path in own for own in holding.values())]:
        raise ValueError(f"{idle[0]} has none of the variables {[*holding]}. Leave it out.")
    for name, own in others:
        if len(own) != len(theirs):
            raise ValueError(
                f"{first!r} is in {len(theirs)} of the files, and {name!r} in {len(own)}. Give "
                "each variable for each member."
            )
        for one, other in zip(theirs, own, strict=True):
            ours, yours = theirs[one].attrs, own[other].attrs
            for key in (key for key in _RUN if key in ours and key in yours):
                if str(ours[key]) != str(yours[key]):
                    raise ValueError(
                        f"{one} and {other} would be one member, but their {key} is {ours[key]} "
                        f"and {yours[key]}. Name each variable's files in the same order."
                    )
