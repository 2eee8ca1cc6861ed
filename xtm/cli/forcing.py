"""The forcing that the command line's flags name."""

import re
from argparse import Namespace
from pathlib import Path

import xarray as xr

from xtm.cli.members import on_one_clock
from xtm.cli.sources import predictors
from xtm.labels.attributes import holds_dates
from xtm.labels.variables.layout import Fields
from xtm.notices import counted, label_of


def read_forcing(
    given: Namespace, like: xr.Dataset | None, da: Fields | None = None, files: str | None = None
) -> xr.Dataset | None:
    """For the fields `da`, whose dimension `files` counts the input files, if they are several.

    Predictors that are named without a file are in the input files themselves. `like` is the
    forcing of the fitted model, if there is one.
    """
    if (constant := _constant(given.forcing or [], like)) is not None:
        return constant
    inputs = [] if da is None else given.inputs
    if da is not None and files is not None:  # of the first variable, if each has its own
        inputs = [*map(Path, da[files].values)]
    if not (paths := given.forcing or (inputs if given.forcing_var else [])):
        return None
    each = [predictors(path, given.forcing_var, like) for path in paths]
    if len(each) == 1:
        return each[0] if da is None or files is None else _by_file(each[0], da, files)
    if files is None or len(each) != len(inputs):
        runs = counted(len(inputs) if files else 1, "file")
        raise ValueError(
            f"There are {len(each)} files of forcing, for {runs} of runs. Give one --forcing, or "
            "one for each file, in the same order."
        )
    joined = {}
    for name in each[0]:
        for path, ds in zip(paths, each, strict=True):
            if name not in ds or ds[name].squeeze().dims != each[0][name].squeeze().dims[:1]:
                raise ValueError(
                    f"{path} must have {name!r}, along the same time dimension as in every file "
                    "and along no other. Choose the predictors with --forcing-var."
                )
        series = [ds[name].squeeze().reset_coords(drop=True) for ds in each]
        joined[name] = xr.concat(on_one_clock(series, series[0].dims[0]), files, join="outer")
    return xr.Dataset(joined)


def _constant(paths: list[Path], like: xr.Dataset | None) -> xr.Dataset | None:
    """From a NUMBER, or from NAME=NUMBER for each predictor, unless those are files."""
    parts = [str(path).rpartition("=") for path in paths if not path.exists()]
    try:
        values = {name: float(number) for name, _, number in parts}
    except ValueError:
        return None
    if not values or len(parts) < len(paths):
        return None
    return xr.Dataset({name or next(iter(like or ["forcing"])): x for name, x in values.items()})


def _by_file(forcing: xr.Dataset, da: Fields, files: str) -> xr.Dataset:
    """With a dimension of its own taken to be that of the files: by its names, or else in order."""
    own = [
        dim for dim, size in forcing.sizes.items() if dim not in (*da.dims, *da.coords) and size > 1
    ]
    names = [name for name, v in forcing.coords.items() if {*v.dims} & {*own} and _is_text(v)]
    own = (
        [dim for dim in own if forcing.sizes[dim] == da.sizes[files]]
        if not names
        else [forcing[names[0]].dims[0]]
    )
    if len(forcing.sizes) < 2 or len(own) != 1:
        return forcing
    if names:
        forcing = forcing.isel({own[0]: _places(forcing[names[0]], da, files)})
    labels = [name for name, v in forcing.coords.items() if own[0] in v.dims]
    return forcing.drop_vars(labels).rename_dims({own[0]: files})


def _is_text(labels: xr.DataArray) -> bool:
    return labels.ndim == 1 and labels.dtype.kind in "OSUT" and not holds_dates(labels.variable)


def _places(names: xr.DataArray, da: Fields, files: str) -> list[int]:
    """Of each file among the `names`, by its experiment or else by its path."""
    labels, places = [label_of(name).lower() for name in names.values], []
    for k, path in enumerate(da[files].values):
        said = [label_of(v.values[k]).lower() for v in da.coords.values() if v.dims == (files,)]
        found = [j for j, label in enumerate(labels) if label in said] or [
            j
            for j, label in enumerate(labels)
            if re.search(rf"(?<![a-z0-9]){re.escape(label)}(?![a-z0-9])", path.lower())
        ]
        if len(found) != 1:
            raise ValueError(
                f"The forcing has {labels} along {names.dims[0]!r}, but neither the experiment_id "
                f"nor the name of {path} says which one it follows. Give one --forcing for each "
                "file."
            )
        places += found
    return places
