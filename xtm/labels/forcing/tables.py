"""A forcing in a table: long, with a column of times; or wide, with the times as headers."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import sheets
from xtm.labels.forcing import columns
from xtm.notices import label_of, warn

_NAMED = "xtm_named"  # marks predictors that a column of names told apart, so are no paths


def read_table(path: Path, names: Sequence[str] | None, like: xr.Dataset | None) -> xr.Dataset:
    """The predictors with those `names`, or all, from a CSV file; see `from_table`."""
    table = sheets.read_sheet(path, columns.is_header, columns.LAYOUT)
    try:
        forcing = from_table(table, None)
    except ValueError as error:
        raise ValueError(f"In {path}: {error}") from error
    held = {str(name).lower(): name for name in forcing}
    if absent := [name for name in names or () if name.lower() not in held]:
        raise ValueError(f"{path} has no predictor {absent[0]!r}. Choose among {[*forcing]}.")
    return _named(forcing[[held[name.lower()] for name in names or held]], like)


def from_table(table: pd.DataFrame, like: xr.Dataset | None, fills: bool = True) -> xr.Dataset:
    """Columns of labels, such as scenario, become dimensions.

    If it `fills`, empty cells between values are interpolated, and empty ends are left out.
    The predictors get the names of those in `like`, whatever their case. If that has only one,
    and no column has its name, each column is taken for a path of it.
    """
    table, time = columns.as_long(table)
    names = [n for n in table if n not in (time, "unit") and not columns.holds_labels(n, table[n])]
    names = ["value"] if "value" in names else names
    if not names or not len(table):
        raise ValueError(f"The forcing has no column of numbers beside its times. {columns.LAYOUT}")
    # A row of units above the values has no time, and a note below them has no values.
    dated = table[time or names[0]].astype(str).str.contains(r"\d").to_numpy(bool)
    table = table.assign(**{name: columns.values_of(table[name], dated) for name in names})
    known = table[names].notna().any(axis=1).to_numpy()
    if time is None:
        return _named(xr.Dataset({name: ("time", table[name].to_numpy()) for name in names}), like)
    timed = table[time].astype(str).str.match(r"[XYxy]?\d").to_numpy(bool)
    forcing = _by_path(table[known | timed], time, names, fills)
    if fills:
        forcing = _after_history(_without_empty_ends(forcing))
    return _named(forcing, like)


def _without_empty_ends(forcing: xr.Dataset) -> xr.Dataset:
    known = forcing.to_dataarray("predictor").notnull()
    there = np.flatnonzero(known.any([dim for dim in known.dims if dim != "time"]))
    if not there.size:
        raise ValueError(f"The forcing has no values beside its times. {columns.LAYOUT}")
    if len(there) < forcing.sizes["time"]:
        first, last = (label_of(x) for x in forcing["time"].values[there[[0, -1]]])
        warn(
            f"The forcing has no value at {forcing.sizes['time'] - len(there):,} of its times, so "
            f"it covers only {first} to {last}. Fill the empty cells, or remove those times."
        )
    return forcing.isel(time=there)


def _after_history(forcing: xr.Dataset) -> xr.Dataset:
    """Where a scenario is named historical, the others start with its values."""
    if "historical" not in forcing.indexes.get("scenario", ()):
        return forcing
    begun = forcing.notnull().cumsum("time").assign_coords(time=forcing["time"]) > 0
    return forcing.where(begun, forcing.sel(scenario="historical", drop=True))


def _by_path(table: pd.DataFrame, time: str, names: list[str], fills: bool) -> xr.Dataset:
    """From a long `table`, whose columns of values have those `names`."""
    others = (name for name in table if name not in (time, "variable", "unit", *names))
    path, sizes, coords = _paths(table[[name for name in others if table[name].nunique() > 1]])
    step, times = pd.factorize(columns.times_of(table[time]), sort=True)
    places = {name: (name, np.ones(len(table), bool)) for name in names}
    if "variable" in table and len(names) == 1:
        each = table["variable"]
        places = {name: (names[0], (each == name).to_numpy()) for name in each.unique()}
    variables, paths = {}, math.prod(sizes.values())
    for name, (column, rows) in places.items():
        values = _spread(table[column][rows], path[rows], step[rows], paths, times, fills)
        units = [*filter(None, table["unit"][rows].dropna().unique())] if "unit" in table else []
        if len(units) > 1:
            raise ValueError(f"{name!r} is in several units, {units}. Convert it to one.")
        attrs = {"units": str(units[0])} if units else {}
        variables[name] = (*sizes, "time"), values.reshape(*sizes.values(), -1), attrs
    return xr.Dataset(variables, {**coords, "time": times}, {_NAMED: "variable" in table})


def _paths(labels: pd.DataFrame) -> tuple[np.ndarray, dict[str, int], dict[str, Any]]:
    """Each row's path; and their dimensions, with coordinates.

    Labels that occur in every combination are a dimension each. Others lie along `path`.
    """
    labels = labels.loc[:, [bool(name) and not name.startswith("Unnamed") for name in labels]]
    if not labels.shape[1]:
        return np.zeros(len(labels), int), {}, {}
    coded = {
        name.lower(): pd.factorize(labels[name].astype(object), use_na_sentinel=False)
        for name in labels
    }
    sizes = {name: len(distinct) for name, (_, distinct) in coded.items()}
    codes = np.array([codes for codes, _ in coded.values()])
    path, present = pd.factorize(pd.MultiIndex.from_arrays([*codes]))
    if len(present) == math.prod(sizes.values()):
        coords = {name: _labels(distinct) for name, (_, distinct) in coded.items()}
        return np.ravel_multi_index(tuple(codes), tuple(sizes.values())), sizes, coords
    first = np.unique(path, return_index=True)[1]
    along = {name: ("path", _labels(x)[codes[first]]) for name, (codes, x) in coded.items()}
    return path, {"path": len(present)}, along


def _labels(distinct: pd.Index) -> np.ndarray:
    numbers = pd.to_numeric(pd.Series(distinct), errors="coerce")
    return np.array([*map(str, distinct)]) if numbers.isna().any() else numbers.to_numpy()


def _spread(
    cells: pd.Series, path: np.ndarray, step: np.ndarray, paths: int, times: np.ndarray, fills: bool
) -> np.ndarray:
    """(paths, times). NaN lies beyond a path's ends and, unless it `fills`, in its gaps."""
    table, values = np.full((paths, len(times)), np.nan), cells.to_numpy()
    table[path, step] = values
    if (clash := (table[path, step] != values) & ~np.isnan(values)).any():
        raise ValueError(
            f"The forcing has several values for {times[step[clash.argmax()]]}. Keep one, or add a "
            "column such as scenario or member that tells them apart."
        )
    if not fills:
        return table
    numeric = times.dtype.kind in "iuf"
    clock = times if numeric else np.array([(t - times[0]) / pd.Timedelta("1s") for t in times])
    for row in table:
        if (known := ~np.isnan(row)).any():
            row[:] = np.interp(clock, clock[known], row[known], np.nan, np.nan)
    return table


def _named(forcing: xr.Dataset, like: xr.Dataset | None) -> xr.Dataset:
    wanted = {} if like is None else {str(name).lower(): name for name in like}
    forcing = forcing.rename(
        {n: wanted[str(n).lower()] for n in forcing if str(n).lower() in wanted}
    )
    if len(wanted) != 1 or (only := next(iter(wanted.values()))) in forcing:
        return forcing
    if len(forcing) == 1:
        return forcing.rename({next(iter(forcing)): only})
    if forcing.attrs.get(_NAMED):
        raise ValueError(
            f"The forcing has the variables {[*forcing]}, and none is the model's {only!r}. Keep "
            "the one that is; on the command line, name it with --forcing-var."
        )
    return forcing.to_dataarray("column").rename(only).to_dataset()
