"""A training Dataset, or a DataArray with levels, as one DataArray for each quantity."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from xtm.labels import Dims
from xtm.labels.attributes import carried_coordinate
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place import ugrid
from xtm.labels.place.coordinates import locate
from xtm.labels.place.detection import position_variables
from xtm.labels.place.projections import is_grid_mapping
from xtm.labels.time.dates import TIME_NAMES
from xtm.labels.time.stamps import with_positions
from xtm.labels.values import read_once, require_array, without_quantities
from xtm.labels.variables.carrying import Carried, cell_bounds, named_in, references_of
from xtm.labels.variables.layout import NOT_MODELLED, Fields, Layout, Variable
from xtm.labels.variables.sameness import is_long, the_same
from xtm.notices import about, option, warn, xarray_note


def with_labels_as_coords(ds: xr.Dataset, named: Iterable[Any] = ()) -> xr.Dataset:
    """Positions, dates and grid mappings that are stored as data variables become coordinates.

    Its variables then also know what only it could tell: their mesh, and their time bounds.
    """
    ds = with_positions(ugrid.with_centers(ds))
    labels = [name for name, v in ds.variables.items() if _is_label(name, v)]
    labels += [v.attrs.get("grid_mapping") for v in ds.variables.values()]
    labels += [name for name in named if isinstance(name, str)]
    positions = {*position_variables(ds)} - cell_bounds(ds)
    return ds.set_coords([name for name in (*labels, *positions) if name in ds.data_vars])


def _is_label(name: Hashable, variable: xr.Variable) -> bool:
    """Such as WRF's Times, which no attribute links to the fields."""
    dates = variable.ndim == 1 and (
        TIME_NAMES.fullmatch(str(name)) or name in ("year", "month", "day")
    )
    dates = dates or (name == "time" and variable.ndim > 1)  # each station's own
    return bool(dates) or (not variable.ndim and is_grid_mapping(variable))


def _with_terms_as_fields(ds: xr.Dataset) -> xr.Dataset:
    """Such as the surface pressure of hybrid levels, which xarray may have made a coordinate."""
    texts = (references_of(variable).get("formula_terms", "") for variable in ds.variables.values())
    terms = {name for text in texts for name in named_in(text)} - cell_bounds(ds)
    return ds.reset_coords([name for name in ds.coords if name in terms and ds[name].ndim > 2])


def own_array(ds: xr.Dataset, name: Hashable) -> xr.DataArray:
    """Without the levels of other variables, such as their `height`, which a Dataset gives all."""

    def listed(variable: xr.Variable) -> set[str]:
        return {*str({**variable.encoding, **variable.attrs}.get("coordinates", "")).split()}

    theirs = {word for v in ds.data_vars.variables.values() for word in listed(v)}
    foreign = (theirs - listed(ds[name].variable)) & ds.coords.keys()
    levels = [n for n in foreign if not ds[n].ndim and role_of(n, ds[n].variable) is Role.LEVELS]
    return ds[name].drop_vars(levels)


def split(
    data: Fields, dim: Dims, levels: Dims, time: Hashable | None, where: Mapping[str, Any]
) -> tuple[Layout, list[xr.DataArray]]:
    """The quantities are in the input's order. `where` holds lat=, lon= and xy=."""
    if isinstance(data, xr.Dataset):
        named = (
            where["lat"],
            where["lon"],
            *(xy if isinstance(xy := where["xy"], tuple | list) else ()),
            time,
        )
        data = _with_terms_as_fields(with_labels_as_coords(data, named))
    else:
        data = require_array(data, "The input")
    dims = _level_dims(data, levels, dim, time)
    if isinstance(data, xr.DataArray) and not dims:
        return Layout.plain(data.name), [data]
    arrays = {data.name: data} if isinstance(data, xr.DataArray) else _located(data, dims, where)
    first = {name: _on_level(da, dict.fromkeys(dims, 0)) for name, da in arrays.items()}
    main = max(first.values(), key=lambda da: (da.ndim - locate(da, **where).x.ndim, da.size))
    with about(main.name if len(first) > 1 else None):
        replicates = replicate_dims(main, locate(main, **where), dim, time_dim(main, time))
    leading = [*replicates, *[time_dim(main, time)] * (time is not None)]
    along = {
        name: carried_coordinate(without_quantities(xr.DataArray(labels)).variable)
        for name, labels in data.coords.variables.items()
        if not set(labels.dims).isdisjoint(dims)
        and set(labels.dims).isdisjoint(leading)
        and any(name in da.coords for da in arrays.values())
    }
    layout, variables, pieces = Layout((), along), [], list[xr.DataArray]()
    for da in arrays.values():
        if _has_fields(da, leading, first[da.name], where):
            variable, own = _by_level(da, dims, leading, len(pieces))
            variables += [variable] * bool(own)
            if not own and da.isnull().all():
                warn(f"{da.name!r} is NaN throughout, and will be in the samples too.")
            pieces += own
    if not pieces:
        raise ValueError(
            "Every cell is constant or NaN, so there is nothing to learn. Check that the fields "
            "differ, and that no member was given twice."
        )
    layout = replace(layout, variables=tuple(variables))
    if isinstance(data, xr.Dataset):
        fitted = [variable.name for variable in variables]
        layout = replace(layout, carried=Carried.of(data, fitted, replicates, leading))
    return layout, pieces


def _level_dims(data: Fields, levels: Dims, dim: Dims, time: Hashable | None) -> list[Hashable]:
    def listed(names: Dims) -> list[Any]:
        several = isinstance(names, Iterable) and not isinstance(names, str | xr.DataArray)
        return [] if names is None else list(names) if several else [names]  # type: ignore[arg-type]

    for k, name in enumerate(dims := listed(levels)):
        if not isinstance(name, Hashable) or isinstance(name, xr.DataArray):
            raise TypeError(
                f"{option('levels')} takes the name of a dimension, not {type(name).__name__}."
            )
        if name not in data.dims:
            raise ValueError(
                f"{option('levels', name, repr)} is not a dimension; choose among "
                f"{list(data.dims)}."
            )
        if name in (*dims[:k], *listed(dim), time):
            raise ValueError(
                f"{name!r} is named twice in {option('dim')}, {option('time')} and "
                f"{option('levels')}; name it once."
            )
        if isinstance(data.indexes.get(name), pd.MultiIndex):
            raise ValueError(
                f"{name!r} is a stack. Unstack it, and name its parts in {option('levels')}."
            )
    return dims


def _on_level(da: xr.DataArray, level: Mapping[Hashable, int]) -> xr.DataArray:
    along = [name for name, labels in da.coords.items() if not level.keys().isdisjoint(labels.dims)]
    return da.drop_vars(along).isel(level, missing_dims="ignore")


def _located(
    ds: xr.Dataset, levels: list[Hashable], where: Mapping[str, Any]
) -> dict[Hashable, xr.DataArray]:
    """The variables that lie on a map."""
    found, faults, of_grid = {}, {}, cell_bounds(ds) | ugrid.mesh_variables(ds)
    for name, da in ds.data_vars.items():
        if name not in of_grid and da.dtype.kind in "iufmb" and da.ndim:
            try:
                locate(_on_level(da, dict.fromkeys(levels, 0)), **where)
                found[name] = own_array(ds, name)
            except ValueError as error:
                faults[name] = error
    if not found and not faults:
        raise ValueError(f"The Dataset holds no fields, only {list(ds.data_vars)}.")
    if not found:
        with about(name := max(faults, key=lambda name: ds[name].size)):
            raise faults[name]
    most = max(da.ndim - sum(dim in da.dims for dim in levels) for da in found.values())
    for name in faults:
        if len(set(ds[name].dims) - set(levels)) >= max(most, 2):
            raise ValueError(
                f"{name!r} lies along {ds[name].dims}, but its cells' positions are not known, as "
                "on a staggered grid. Give it its own with assign_coords, interpolate it to the "
                f"other variables' grid, or leave it out with drop_vars. ({faults[name]})"
                f"{xarray_note()}"
            )
    return found


def _has_fields(
    da: xr.DataArray, leading: list[Hashable], one_level: xr.DataArray, where: Mapping[str, Any]
) -> bool:
    """Unlike a mask or the cells' areas."""
    lacking = [dim for dim in leading if dim not in da.dims]
    if lacking and (lacking != leading or one_level.size > locate(one_level, **where).x.size):
        raise ValueError(
            f"{da.name!r} lies along {da.dims}, without the {lacking[0]!r} that the other "
            "variables have, so its fields cannot be paired with theirs. Rename its dimension, or "
            f"leave it out with drop_vars.{xarray_note()}"
        )
    return not lacking


def _by_level(
    da: xr.DataArray, levels: list[Hashable], leading: list[Hashable], start: int
) -> tuple[Variable, list[xr.DataArray]]:
    """With the levels that vary, which are quantities from `start` on."""
    sizes = {dim: size for dim, size in da.sizes.items() if dim in levels}
    variable = Variable(da.name, sizes, tuple(d for d in da.dims if d not in leading), ())
    quantities, fixed, pieces = [], {}, list[xr.DataArray]()
    if sizes:  # a chunk may hold all levels, and is not to be read again for each
        da = read_once(without_quantities(da), [*sizes], leading)
    for k, level in enumerate(variable.each_level()):
        piece = _on_level(da, level)
        if not is_long(piece.variable, leading):
            piece = piece.transpose(*leading, ...).compute()
        if (same := the_same(without_quantities(piece).variable, leading)) is None:
            quantities.append(start + len(pieces))
            pieces.append(require_array(piece, repr(da.name)))
        else:
            quantities.append(NOT_MODELLED)
            fixed[k] = same
    return replace(variable, quantities=tuple(quantities), fixed=fixed), pieces
