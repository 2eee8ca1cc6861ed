"""Join the files named on the command line as the members of one ensemble."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xtm.cli.opening import open_file
from xtm.cli.sources import variable
from xtm.labels.agreement import projection_fault
from xtm.labels.members.dimensions import FILE_DIMS, replicate_dims, time_dim
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place.coordinates import by_grid_mapping, locate
from xtm.labels.place.detection import position_variables
from xtm.labels.place.drift import typical_step
from xtm.labels.place.projections import grid_mapping, mapping_of
from xtm.labels.time.clock import usual_step
from xtm.labels.time.dates import read_axis
from xtm.labels.time.stamps import POSITION
from xtm.labels.units import require_units
from xtm.labels.values import chunked
from xtm.notices import label_of
from xtm.tables.table import piece_length

_ORIGINS = ("source_id", "experiment_id", "model_id", "driving_model_id")


def read_members(
    paths: Sequence[Path],
    name: Hashable,
    selection: Mapping[str, Any],
    named: Sequence[str],
    time: Hashable,
) -> tuple[xr.DataArray, str | None]:
    """One file as it is, or several along a new dimension, with the name of that.

    Files of one step each are joined along `time` instead. `named` are to be coordinates.
    """
    arrays, origins = [], []
    for path in paths:
        ds = open_file(path, name)
        da = variable(ds.set_coords([n for n in named if n in ds.data_vars]), name, path)
        for dim, index in selection.items():
            if (
                isinstance(index, int)
                and dim in da.dims
                and not -da.sizes[dim] <= index < da.sizes[dim]
            ):
                raise ValueError(f"--isel is out of range for {path}, which has {dict(da.sizes)}.")
        if unknown := [dim for dim in selection if dim not in da.dims]:
            raise ValueError(f"--isel names {unknown[0]!r}, but {path} has {dict(da.sizes)}.")
        arrays.append(da.isel(selection))
        origins.append(_origin(ds, arrays[-1]))
    if len(arrays) == 1:
        return arrays[0], None
    time = time_dim(arrays[0], time)
    if sum(da.size for da in arrays) > piece_length(1):  # joining them would read them
        arrays = [da.copy(data=chunked(da.variable, da.dims[:1]).data) for da in arrays]
    like_first = [
        _conformed(arrays[0], da, path, named, time) for path, da in zip(paths, arrays, strict=True)
    ]
    options: dict[str, Any] = {"join": "outer", "coords": "minimal", "compat": "override"}
    if time in (*arrays[0].dims, *arrays[0].coords) and all(da[time].size == 1 for da in arrays):
        _require_one_origin(paths, origins)
        return xr.concat(like_first, time, **options), None
    if time in arrays[0].dims:
        like_first = on_one_clock(like_first, time)
    taken = {*arrays[0].dims, *arrays[0].coords}
    files = next(name for name in FILE_DIMS if name not in taken)
    joined = xr.concat(like_first, files, **options)
    differing = {key: (files, labels) for key, labels in _differing(origins).items()}
    dates = [_labels_of_file(da, Role.TIMES) for da in arrays]
    joined = joined.drop_vars(list(_differing(dates)), errors="ignore")
    joined = joined.squeeze([key for key in differing if key in joined.dims])
    return joined.assign_coords({files: [str(path) for path in paths], **differing}), files


def _origin(ds: xr.Dataset, da: xr.DataArray) -> dict[Hashable, str]:
    """What would show two files to be other than members of one ensemble."""
    unlike = (Role.LEVELS, Role.SCENARIOS, Role.MODELS)
    return {
        "variable": str(da.name),
        **{key: str(ds.attrs[key]) for key in _ORIGINS if key in ds.attrs},
        **_labels_of_file(da, *unlike),
    }


def _labels_of_file(da: xr.DataArray, *roles: Role) -> dict[Hashable, str]:
    """The coordinates in those roles that hold for the whole of a file."""
    return {
        name: label_of(coord.values.ravel()[0])
        for name, coord in da.coords.variables.items()
        if coord.size == 1 and role_of(name, coord) in roles
    }


def _differing(labels: list[dict[Hashable, str]]) -> dict[Hashable, list[str]]:
    keys = {key: None for of_file in labels for key in of_file}
    columns = {key: [of_file.get(key, "") for of_file in labels] for key in keys}
    return {key: column for key, column in columns.items() if len({*column} - {""}) > 1}


def _require_one_origin(paths: Sequence[Path], origins: list[dict[Hashable, str]]) -> None:
    for key, labels in _differing(origins).items():
        if key != "experiment_id":  # a scenario goes on from its historical run
            other = next(k for k, label in enumerate(labels) if label != labels[0])
            raise ValueError(
                f"Files of one step each are joined as one run, but {key} is {labels[0]!r} in "
                f"{paths[0]} and {labels[other]!r} in {paths[other]}. Give the files of one run."
            )


def _conformed(
    first: xr.DataArray, da: xr.DataArray, path: Path, named: Sequence[str], time: Hashable
) -> xr.DataArray:
    """`da` with the first file's labels, where its own mean the same."""
    require_units(first.attrs, da.attrs, str(path))
    if any(da.sizes.get(dim) != size for dim, size in first.sizes.items() if dim != time) or {
        *da.dims
    } != {*first.dims}:
        raise ValueError(
            f"{path} has sizes {dict(da.sizes)}, but the first file has {dict(first.sizes)}. "
            "Members need one grid."
        )
    if fault := _grid_fault(first, da, named, time):
        raise ValueError(
            f"{path} is on another grid than the first file: {fault}. Regrid or sort it."
        )
    shared = {dim: first[dim].variable for dim in first.dims if dim in first.coords and dim != time}
    return da.assign_coords(shared)


def _grid_fault(
    first: xr.DataArray, da: xr.DataArray, named: Sequence[str], time: Hashable
) -> str | None:
    def same(ours: xr.Variable, theirs: xr.Variable) -> bool:
        ours, theirs = (x.isel({time: 0}, missing_dims="ignore") for x in (ours, theirs))
        if {*ours.dims} != {*theirs.dims}:
            return False
        both = np.stack([ours.values, theirs.transpose(*ours.dims).values])
        is_jitter = ours.ndim > 1 and typical_step(both[..., None]) is not None
        return is_jitter or np.allclose(both[0], both[1], 1e-6, 1e-4, equal_nan=True)

    for name in [*position_variables(first.coords.to_dataset()), *named]:
        if name in first.coords and not (
            name in da.coords and same(first[name].variable, da[name].variable)
        ):
            return f"{name!r} differs"
    if (mapped := by_grid_mapping(first)) is None:
        return None
    theirs = dict((by_grid_mapping(da) or ([], False))[0])
    for name, ours in mapped[0]:
        if name not in theirs or not same(ours, theirs[name]):
            return f"by the grid mappings, {name!r} differs"
    mapping = mapping_of(first.coords, grid_mapping(first), first.attrs)
    return projection_fault(locate(first), mapping, da) if mapped[1] else None


def on_one_clock(arrays: list[xr.DataArray], time: Hashable) -> list[xr.DataArray]:
    """With the first file's times if all have the same steps, and else with each one's dates."""
    axes = [read_axis(time, da.coords.variables, da.sizes[time]) for da in arrays]
    first, step = axes[0], usual_step(axes[0])
    bare = [da.drop_vars([n for n, c in da.coords.items() if c.dims == (time,)]) for da in arrays]
    same = [len(x) == len(first) and (abs(x.times - first.times) < step / 2).all() for x in axes]
    if all(same):
        return [da.assign_coords(first.labels) for da in bare]
    indexed = all(time in x.labels and x.labels[time].equals(x.stamps) for x in axes)
    moved = {} if indexed else {POSITION: "middle"}
    return [
        _with_first_positions(da, time).assign_coords(
            {time: xr.DataArray((first if alike else axis).stamps).assign_attrs(moved).variable}
        )
        for da, axis, alike in zip(bare, axes, same, strict=True)
    ]


def _with_first_positions(da: xr.DataArray, time: Hashable) -> xr.DataArray:
    """Positions along time would be NaN at the steps that only other files have."""
    positions = position_variables(da.coords.to_dataset())
    if not any(time in da[name].dims for name in positions):
        return da
    found = locate(da)
    replicate_dims(da, found, [d for d in da.dims if d not in (*found.dims, time)], time)
    return da.drop_vars(positions).assign_coords(found.coords)
