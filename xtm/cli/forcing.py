"""The forcing that the command line's flags name."""

from argparse import Namespace

import xarray as xr

from xtm.cli.members import on_one_clock
from xtm.cli.sources import predictors
from xtm.notices import counted


def read_forcing(
    given: Namespace, da: xr.DataArray | None = None, files: str | None = None
) -> xr.Dataset | None:
    """For the fields `da`, whose dimension `files` counts the input files, if they are several.

    Predictors that are named without a file are in the input files themselves.
    """
    inputs = [] if da is None else given.inputs
    if not (paths := given.forcing or (inputs if given.forcing_var else [])):
        return None
    each = [predictors(path, given.forcing_var) for path in paths]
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


def _by_file(forcing: xr.Dataset, da: xr.DataArray, files: str) -> xr.Dataset:
    """With a dimension of its own, of one entry for each file, taken to be that of the files."""
    own = [dim for dim in forcing.sizes if dim not in (*da.dims, *da.coords)]
    own = [dim for dim in own if forcing.sizes[dim] == da.sizes[files]]
    if len(forcing.sizes) < 2 or len(own) != 1:
        return forcing
    return forcing.drop_vars(own, errors="ignore").rename_dims({own[0]: files})
