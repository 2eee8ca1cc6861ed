"""Several variables from the files named on the command line, as one Dataset."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xtm.cli.members import on_one_clock, read_members
from xtm.cli.sources import open_file, variable
from xtm.labels.members.dimensions import time_dim
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.splitting import cell_bounds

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
    opened = {path: open_file(path) for path in paths}
    holding = {name: [path for path in paths if name in opened[path].data_vars] for name in names}
    _require_pairs(opened, holding)
    arrays: list[xr.DataArray] = []
    dims = {dim for name, own in holding.items() for dim in opened[own[0]][name].dims}
    for name, own in holding.items():
        # A level is selected only from the variables that have levels.
        chosen = {
            d: i for d, i in selection.items() if d not in dims or d in opened[own[0]][name].dims
        }
        da, files = read_members(own, name, chosen, named, time)
        arrays.append(da if not arrays or files is None else da.drop_vars(files))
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
    first = opened[holding[names[0]][0]]
    first = first.isel(selection, missing_dims="ignore")
    bounds = {
        name: first[name].variable
        for name, bounded in cell_bounds(first).items()
        if bounded in ds.coords and ds[bounded].variable.equals(first[bounded].variable)
    }
    ds.attrs = {}
    return ds.assign(bounds), files


def _require_pairs(
    opened: Mapping[Path, xr.Dataset], holding: Mapping[Hashable, list[Path]]
) -> None:
    (first, theirs), *others = holding.items()
    for name, own in holding.items():
        if not own:
            variable(opened[path := next(iter(opened))], name, path)
    if idle := [path for path in opened if not any(path in own for own in holding.values())]:
        raise ValueError(f"{idle[0]} has none of the variables {[*holding]}. Leave it out.")
    for name, own in others:
        if len(own) != len(theirs):
            raise ValueError(
                f"{first!r} is in {len(theirs)} of the files, and {name!r} in {len(own)}. Give "
                "each variable for each member."
            )
        for one, other in zip(theirs, own, strict=True):
            ours, yours = opened[one].attrs, opened[other].attrs
            for key in (key for key in _RUN if key in ours and key in yours):
                if str(ours[key]) != str(yours[key]):
                    raise ValueError(
                        f"{one} and {other} would be one member, but their {key} is {ours[key]} "
                        f"and {yours[key]}. Name each variable's files in the same order."
                    )
