"""A fit to a DataTree of scenarios, as one to a Dataset."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import xarray as xr

from xtm.fitting.request import Request
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.place.coordinates import locate
from xtm.labels.trees import SCENARIO, scenarios_of, stacked, stacked_forcing
from xtm.labels.variables.splitting import split
from xtm.notices import about, option, quietly, xarray_note


def from_tree(tree: xr.DataTree, asked: Request) -> tuple[xr.Dataset, Request]:
    """With the scenarios and their members as the replicate dimensions."""
    if asked.time is None:
        raise ValueError(
            "A DataTree holds scenarios, which are runs through time; name that, as in "
            f"{option('time', 'time')}. To pool other fields, join them with xr.concat."
            f"{xarray_note()}"
        )
    scenarios, members = scenarios_of(tree, "The input"), dict[Hashable, None]()
    named: Any = [asked.dim] if isinstance(asked.dim, str) else asked.dim
    for name, ds in scenarios.items():
        dim = None if named is None else [d for d in named if d in ds.dims]
        with about(name), quietly():
            da = split(ds, dim, asked.levels, asked.time, asked.where)[1][0]
            time = time_dim(da, asked.time)
            members |= dict.fromkeys(replicate_dims(da, locate(da, **asked.where), dim, time))
    whole = stacked(scenarios, time, [*members])
    if asked.forcing is None and sum(name.lower() != "historical" for name in scenarios) > 1:
        raise ValueError(
            f"The scenarios {[*scenarios]} each need their own forcing. Give {option('forcing')} "
            "a DataTree with the same children, such as of their smoothed global mean "
            "temperatures."
        )
    dims = [dim for dim in whole.dims if dim in (SCENARIO, *members)]
    if isinstance(forcing := asked.forcing, xr.DataTree):
        names = whole[SCENARIO].values.tolist()
        forcing = stacked_forcing(forcing, with_past="historical" in map(str.lower, names))
        if absent := [name for name in names if name not in forcing[SCENARIO]]:
            raise ValueError(
                f"{option('forcing')} has no child {absent[0]!r}. Give one for each scenario."
            )
    return whole, replace(asked, dim=dims, time=time, forcing=forcing)
