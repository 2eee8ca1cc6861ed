"""Several quantities, and where they lie among variables and levels ⇄ a description and arrays."""

from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any, TypedDict

import xarray as xr

from xtm.labels.variables.carrying import Carried
from xtm.labels.variables.layout import NOT_MODELLED, Layout, Variable
from xtm.layers.contract import require
from xtm.legacy import format2
from xtm.storage.labels import Arrays, Name
from xtm.storage.layers import typed
from xtm.storage.quantity import Packed
from xtm.storage.variables import pack_attrs, pack_group, pack_name, unpack_attrs, unpack_group

_References = list[tuple[Name, dict[str, str]]]


class _Variable(TypedDict):
    name: Name | None
    levels: list[tuple[Name, int]]
    dims: list[Name]
    quantities: list[int]


def pack(layout: Layout, quantities: Sequence[Packed]) -> Packed:
    """The arrays and dimensions of quantity k get the prefix ``quantity{k}_``."""
    carried, references = layout.carried or layout.of_file or (xr.Dataset(), {})
    description: dict[str, Any] = {
        "quantities": [about for about, _ in quantities],
        "variables": [
            {
                "name": pack_name(variable.name),
                "levels": [[pack_name(dim), size] for dim, size in variable.levels.items()],
                "dims": [*map(pack_name, variable.dims)],
                "quantities": variable.quantities,
            }
            for variable in layout.variables
        ],
        "dataset_attrs": None if layout.carried is None else pack_attrs(carried.attrs),
        "references": [[pack_name(name), own] for name, own in references.items()],
    }
    arrays = {
        f"quantity{k}_{name}": xr.Variable([f"quantity{k}_{d}" for d in array.dims], array.values)
        for k, (_, own) in enumerate(quantities)
        for name, array in own.items()
    }
    groups: dict[str, Mapping[Any, xr.Variable]] = {
        "level_coords": layout.level_coords,
        "carried": carried.data_vars.variables,
        "carried_coords": carried.coords.variables,
        **{f"fixed{k}": variable.fixed for k, variable in enumerate(layout.variables)},
    }
    for group, variables in groups.items():
        description[group], numbers = pack_group(group, variables)
        arrays |= numbers
    return description, arrays


def unpack(description: Mapping[str, Any], arrays: Arrays) -> tuple[Layout, list[Any]]:
    """With the description and arrays of each quantity."""

    def group(name: str) -> dict[Any, xr.Variable]:
        return unpack_group(name, description[name], arrays)

    variables = []
    for k, about in enumerate(typed(description["variables"], list[_Variable], "variables")):
        levels, quantities, fixed = dict(about["levels"]), about["quantities"], group(f"fixed{k}")
        unmodelled = {level for level, found in enumerate(quantities) if found == NOT_MODELLED}
        fits = len(quantities) == prod(levels.values()) > len(fixed) and unmodelled == fixed.keys()
        require(fits, f"the levels of {about['name']!r} are invalid")
        variables.append(Variable(about["name"], levels, (*about["dims"],), (*quantities,), fixed))
    attrs, each = description["dataset_attrs"], description["quantities"]
    others = xr.Dataset(group("carried"), group("carried_coords"), unpack_attrs(attrs or {}))
    references = description.get("references") or format2.references(others)
    carried = Carried(others, dict(typed(references, _References, "references")))
    roles = (None, carried) if attrs is None else (carried, None)
    layout = Layout(tuple(variables), group("level_coords"), *roles)
    require(sorted(layout.places) == [*range(len(each))], "its variables do not fit its quantities")
    return layout, [(about, _of(f"quantity{k}_", arrays)) for k, about in enumerate(each)]


def _of(prefix: str, arrays: Arrays) -> dict[Hashable, xr.Variable]:
    return {
        str(name).removeprefix(prefix): xr.Variable(
            [str(dim).removeprefix(prefix) for dim in array.dims], array.values
        )
        for name, array in arrays.items()
        if str(name).startswith(prefix)
    }
