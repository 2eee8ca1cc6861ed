"""Find a fitted model's quantities in a second input."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.units import conversion
from xtm.labels.values import require_array
from xtm.labels.variables.layout import Fields, Layout, Level, Variable
from xtm.labels.variables.splitting import own_array, with_labels_as_coords
from xtm.notices import label_of, phrase, warn


def select(layout: Layout, data: Fields, what: str) -> list[xr.DataArray | None]:
    """By quantity, with None for those that `data` does not hold."""
    if layout.carried is None and isinstance(data, xr.Dataset) and layout.variables[0].name in data:
        data = own_array(with_labels_as_coords(data), layout.variables[0].name)
    if layout.is_plain:
        return [data]  # type: ignore[list-item]
    arrays, places = _by_name(layout, data, what), layout.places
    found = (
        on_level(layout, arrays[variable.name], variable, level, what)
        if variable.name in arrays
        else None
        for variable, level in map(places.__getitem__, sorted(places))
    )
    return list(found)


def select_all(layout: Layout, data: Fields, what: str) -> list[xr.DataArray]:
    found = select(layout, data, what)
    if lacking := [name for k, name in layout.names.items() if found[k] is None]:
        raise ValueError(
            f"{what} lacks {'; '.join(lacking[:4])}{'; ...' * (len(lacking) > 4)}. Give every "
            f"variable and level; {phrase('model.condition', '--given')} takes some of them."
        )
    return [da for da in found if da is not None]


def part_of(layout: Layout, given: Any, quantity: int, what: str) -> Any:
    """Of an option that may differ by variable and by level; None if it says nothing of this."""
    variable, level = layout.places[quantity]
    if isinstance(given, Mapping):
        given = given.get(variable.name)
    if not isinstance(given, xr.DataArray) or layout.is_plain:
        return given
    own = {dim: k for dim, k in level.items() if dim in (*given.dims, *given.coords)}
    return on_level(layout, given, variable, own, what)


def quantity_at(layout: Layout, name: Hashable | None, labels: Mapping[str, Any]) -> int:
    """Of the variable `name`, on the level with those `labels`, or positions where it has none."""
    names = [variable.name for variable in layout.variables]
    if name not in names and (name is not None or len(names) > 1):
        raise ValueError(f"The model has no variable {name!r}; choose among {names}.")
    variable = layout.variables[0 if name is None else names.index(name)]
    if {*map(str, variable.levels)} != labels.keys():
        wanted = ", ".join(f"{dim}=" for dim in variable.levels) or "no level"
        raise ValueError(f"For {variable.name!r}, give {wanted}; got {dict(labels)}.")
    level = {}
    for dim, size in variable.levels.items():
        ours = layout.level_coords.get(dim, xr.Variable((dim,), np.arange(size)))
        level[dim] = level_of(ours, labels[str(dim)], dim, "The choice")
    for k, place in layout.places.items():
        if place[0] is variable and place[1] == level:
            return k
    raise ValueError(
        f"{layout.name_of(variable.name, level)} is constant or masked throughout, and so is not "
        "modelled. Choose another level."
    )


def _by_name(layout: Layout, data: Fields, what: str) -> dict[Hashable, xr.DataArray]:
    names = [variable.name for variable in layout.variables]
    if isinstance(data, xr.Dataset) and layout.carried is not None:
        data = with_labels_as_coords(data)
        known = {name: own_array(data, name) for name in names if name in data.data_vars}
        if not known:
            raise ValueError(f"{what} has {list(data.data_vars)}, but the model's are {names}.")
        dims = min((set(da.dims) for da in known.values()), key=len)
        others = [
            n for n, da in data.items() if n not in {*known, *layout.carried.others.variables}
        ]
        if unused := [name for name in others if dims <= set(data[name].dims)]:
            warn(f"{what} also has {unused}, of which the model knows nothing; it has {names}.")
        return known
    if not isinstance(data, xr.DataArray) and layout.carried is not None:
        raise TypeError(f"{what} must be a Dataset or a DataArray, not {type(data).__name__}.")
    if layout.carried is None:
        require_array(data, what)
    assert isinstance(data, xr.DataArray)
    if len(names) > 1 and data.name not in names:
        raise ValueError(
            f"{what} is named {data.name!r}, but the model's variables are {names}. Rename it, or "
            "give a Dataset."
        )
    return {data.name if len(names) > 1 else names[0]: data}


def on_level(
    layout: Layout, da: xr.DataArray, variable: Variable, level: Level, what: str
) -> xr.DataArray | None:
    """Levels are matched by label if both sides have labels, and else by position."""
    for dim, k in level.items():
        ours, size = layout.level_coords.get(dim), variable.levels[dim]
        if ours is not None and dim in da.coords and da[dim].ndim <= 1:
            theirs = da[dim].variable
            places = [level_of(ours, label, dim, what, theirs) for label in np.ravel(theirs)]
            if len(set(places)) < len(places) and not theirs.equals(ours):
                raise ValueError(f"{what} has a level of {dim!r} twice. Keep one.")
            places = [*range(size)] if theirs.equals(ours) else places
            if k not in places:
                return None
            da = da.isel({theirs.dims[0]: places.index(k)}) if theirs.ndim else da
        elif da.sizes.get(dim, 1) == size:
            da = da.isel({dim: k}, missing_dims="ignore")
        else:
            raise ValueError(
                f"{what} does not say which of the {size} levels of {dim!r} it is on. Give them "
                f"all, with NaN where nothing is known, or label both with a coordinate {dim!r}."
            )
    of_levels = {*layout.level_coords, *(dim for v in layout.variables for dim in v.levels)}
    return da.drop_vars(of_levels & set(da.coords))


def level_of(
    ours: xr.Variable, label: object, dim: Hashable, what: str, theirs: xr.Variable | None = None
) -> int:
    """Its position among `ours`. `theirs` is the coordinate that it comes from."""
    units = [str(v.attrs.get("units", "")) for v in (ours if theirs is None else theirs, ours)]
    if ours.dtype.kind in "iuf" and np.asarray(label).dtype.kind in "iuf":
        found = all(units) and conversion(*units)
        value = np.asarray(label) * (found.scale if found else 1)
        gaps = abs(ours.values - value)
        same = (gaps == gaps.min()) & (gaps <= 1e-5 * abs(value))
    else:
        same = np.array([label_of(x) == label_of(label) for x in ours.values])
    if not same.any():
        raise ValueError(
            f"{what} is at {dim} = {label_of(label)}, but the model's levels are "
            f"{', '.join(map(label_of, ours.values))}. Select among those, or interpolate to them."
        )
    return int(same.argmax())
