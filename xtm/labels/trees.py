"""A DataTree whose children are scenarios, as one Dataset with a dimension for them."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtm.labels.attributes import holds_dates
from xtm.labels.members.roles import Role, role_of
from xtm.labels.time.bounds import bounds_at
from xtm.labels.units import require_units
from xtm.labels.variables.carrying import cell_bounds, references_of
from xtm.labels.variables.splitting import with_labels_as_coords
from xtm.notices import xarray_note

SCENARIO = "scenario"


def scenarios_of(tree: xr.DataTree, what: str) -> dict[str, xr.Dataset]:
    """Each child, with what the root holds for all, such as the cells' areas."""
    if nested := [node.path for node in tree.subtree if node.level > 1]:
        raise ValueError(
            f"{what} is a tree with the grandchild {nested[0]!r}. Its children must be scenarios, "
            "each a Dataset with its members along a dimension."
        )
    common = tree.to_dataset().data_vars
    found = {
        name: xr.Dataset({**common, **child.data_vars}, child.coords, child.attrs)
        for name, node in tree.children.items()
        if len(child := node.to_dataset())
    }
    if not found:
        raise ValueError(
            f"{what} is a tree without scenarios. Give its Dataset, tree.to_dataset()."
        )
    (first, theirs), *others = found.items()
    for name, ds in others:
        if odd := ({*ds} ^ {*theirs}) - {*cell_bounds(ds), *cell_bounds(theirs)}:
            raise ValueError(
                f"In {what.lower()}, only one of {first!r} and {name!r} has {odd.pop()!r}. Give "
                "every scenario the same variables."
            )
        for variable in {*ds} & {*theirs}:
            require_units(theirs[variable].attrs, ds[variable].attrs, f"{variable!r} of {name!r}")
    return {name: with_labels_as_coords(ds) for name, ds in found.items()}


def stacked(
    scenarios: dict[str, xr.Dataset],
    time: Hashable,
    members: list[Hashable],
    with_past: bool = False,
) -> xr.Dataset:
    """Each member of a scenario starts with the historical member of the same label, if any.

    The historical runs are also a scenario of their own if no other has all their members, or
    `with_past`. NaN pads the times and members that a scenario lacks.
    """
    for name, ds in scenarios.items():
        if time not in ds.indexes or SCENARIO in ds.dims:
            raise ValueError(
                f"Each scenario needs a coordinate {time!r}, and no dimension {SCENARIO!r}; "
                f"{name!r} has the dimensions {[*ds.dims]}. Rename or assign those."
            )
    if (
        len(
            {
                type(ds.indexes[time][0])
                for ds in scenarios.values()
                if holds_dates(ds[time].variable)
            }
        )
        > 1
    ):
        raise ValueError(
            f"The scenarios have different calendars. Use convert_calendar on some.{xarray_note()}"
        )
    try:
        xr.align(*scenarios.values(), join="exact", exclude=[time, *members])
    except ValueError as error:
        raise ValueError(
            f"The scenarios are not on one grid. Give them the same coordinates. ({error})"
        ) from error
    first = next(iter(scenarios.values()))
    names = [name for name in first if time in first[name].dims and name not in cell_bounds(first)]
    members = [dim for dim in members if any(dim in ds.dims for ds in scenarios.values())]
    parts = {name: _labelled(ds[names], time, members) for name, ds in scenarios.items()}
    if (past := next((name for name in parts if name.lower() == "historical"), None)) is not None:
        later = {name: _after(parts[past], ds, time) for name, ds in parts.items() if name != past}
        held = (all(parts[past][d].isin(ds[d]).all() for d in members) for ds in later.values())
        parts = later if any(held) and not with_past else {past: parts[past], **later}
    whole = _joined([*parts.values()], xr.DataArray([*parts], dims=SCENARIO, name=SCENARIO))
    if (name := references_of(first[time].variable).get("bounds", "")) in first.variables:
        own = (
            first[name].isel(dict.fromkeys(members, 0), missing_dims="ignore").transpose(time, ...)
        )
        if (edges := bounds_at(whole[time].variable, first[time].variable, own.values)) is not None:
            whole[name] = own.dims, edges, own.attrs
    steady = first.drop_dims([time, *members], errors="ignore").drop_vars(SCENARIO, errors="ignore")
    return whole.assign({n: v.variable for n, v in steady.items()}).assign_coords(
        {n: v.variable for n, v in steady.coords.items() if v.ndim and n not in whole.coords}
    )


def stacked_forcing(tree: xr.DataTree, with_past: bool = False) -> xr.Dataset:
    """As `stacked`. A scenario that has one forcing has it for every member."""
    scenarios = scenarios_of(tree, "The forcing")
    dims = [*dict.fromkeys(dim for ds in scenarios.values() for dim in ds.dims)]
    times = dims if len(dims) == 1 else [d for d in dims if role_of(d, None) is Role.TIMES]
    if len(times) != 1:
        raise ValueError(f"The forcing has the dimensions {dims}. Name that of its times 'time'.")
    members = [dim for dim in dims if dim != times[0]]
    labelled = (
        _labelled(ds, times[0], [d for d in members if d in ds.dims]) for ds in scenarios.values()
    )
    every = xr.merge(
        [xr.Dataset(coords={d: ds[d].values for d in members if d in ds.dims}) for ds in labelled],
        join="outer",
    ).indexes
    for name, ds in scenarios.items():
        scenarios[name] = ds.expand_dims(
            {d: every[d] for d in members if d not in ds.variables and d not in ds.dims}
        )
    return stacked(scenarios, times[0], members, with_past)


def _labelled(ds: xr.Dataset, time: Hashable, members: list[Hashable]) -> xr.Dataset:
    """With an index along each of the `members`, and no other labels of members or times."""
    ds = ds.expand_dims([dim for dim in members if dim not in ds.dims])
    ds = ds.assign_coords({d: np.arange(ds.sizes[d]) for d in members if d not in ds.indexes})
    along = [n for n, v in ds.coords.items() if n not in ds.dims and {*v.dims} & {time, *members}]
    return ds.drop_vars([*along, SCENARIO], errors="ignore")


def _after(past: xr.Dataset, ds: xr.Dataset, time: Hashable) -> xr.Dataset:
    earlier = past.isel({time: past.indexes[time] < ds.indexes[time].min()})
    own = {dim: ds.indexes[dim] for dim in ds.indexes if dim != time}
    return _joined([earlier.reindex(own), ds], time) if earlier.sizes[time] else ds


def _joined(parts: list[xr.Dataset], dim: Hashable | xr.DataArray) -> xr.Dataset:
    return xr.concat(parts, dim, "all", "minimal", "override", join="outer")
