"""What the input files hold for their fields, such as bounds, which the output is to hold too."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xtm.cli.opening import open_file
from xtm.emulator import Emulator
from xtm.labels.place import ugrid
from xtm.labels.variables.carrying import Carried, named_in, references_of
from xtm.labels.variables.layout import Fields
from xtm.notices import quietly, warn


def with_companions(
    model: Emulator,
    fields: Fields,
    paths: Sequence[Path],
    names: Sequence[Hashable],
    selection: Mapping[str, Any],
) -> Emulator:
    """`fields` are what the `model` was fitted on. Each variable's first file tells the rest."""
    whole, timeline = model._whole, model._model.timeline
    arrays = [fields] if isinstance(fields, xr.DataArray) else [*fields.values()]
    own = {*whole.dims, *(dim for each in whole.models for dim in each.frame.sizes)}
    others, references = xr.Dataset(), dict[Hashable, Mapping[str, str]]()
    for name, da in zip(names, arrays, strict=True):
        opened = (open_file(path, name) for path in paths)
        ds = next(ds for ds in opened if da.name in ds).isel(selection, missing_dims="ignore")
        leading = [dim for dim in ds[da.name].dims if dim not in own]
        replicates = [dim for dim in leading if timeline is None or dim != timeline.dim]
        ds = ds.drop_vars({*ds.variables} - _belonging(ds, ds[da.name]))
        ds = ds.reset_coords([n for n in ds.coords if n not in ds[da.name].coords])
        with quietly():
            found = Carried.of(ds.drop_attrs(deep=False), [da.name], replicates, leading)
        unlike = [d for d, size in found.others.sizes.items() if others.sizes.get(d, size) != size]
        others = others.merge(found.others.drop_dims(unlike), join="override", compat="override")
        references = {**found.references, **references}
    _warn_of_terms(references, {*others.variables, *(da.name for da in arrays)}, fields)
    if (layout := whole.layout).carried is not None:
        others = layout.carried.others.merge(others, compat="override")
        layout = replace(layout, carried=Carried(others, references))
    elif others.data_vars:
        layout = replace(layout, of_file=Carried(others, references))
    return Emulator(replace(whole, layout=layout))


def _belonging(ds: xr.Dataset, da: xr.DataArray) -> set[Hashable]:
    """The variable and its labels, and all that they refer to."""
    waiting = [da.name, *da.coords, *(ugrid.mesh_variables(ds) if "mesh" in da.attrs else ())]
    found = set[Hashable]()
    while waiting:
        if (name := waiting.pop()) in ds.variables and name not in found:
            found.add(name)
            waiting += [
                n for text in references_of(ds.variables[name]).values() for n in named_in(text)
            ]
    return found


def _warn_of_terms(
    references: Mapping[Hashable, Mapping[str, str]], kept: set[Any], fields: Fields
) -> None:
    for dim in references.keys() & set(fields.dims):
        terms = named_in(references[dim].get("formula_terms", ""))
        if lacking := [name for name in terms if name not in {*kept, *fields.coords}]:
            warn(
                f"The levels in {dim!r} are defined by {lacking[0]!r}, which is not fitted, so the "
                f"samples will have no formula_terms. To keep them, add --var {lacking[0]}."
            )
