"""Read the files named on the command line."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xtm.cli.opening import choices, last_part, open_file
from xtm.labels.forcing.tables import read_table
from xtm.labels.observed import columns
from xtm.labels.observed.tables import Stations
from xtm.labels.place.ugrid import mesh_variables
from xtm.labels.sheets import SUFFIXES
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.splitting import own_array


def variable(ds: xr.Dataset, name: Hashable | None, path: Path) -> xr.DataArray:
    name, fields = last_part(name), {*ds.data_vars} - mesh_variables(ds)
    if name is None and len(fields) == 1:
        (name,) = fields
    if name in ds.coords or not choices(path, ds):
        labels = [name] if name in ds.coords else [x for x in ds.coords if x not in ds.dims]
        raise ValueError(
            f"{path} has no field to read: {labels} are taken for coordinates. If one is a field, "
            "remove the standard_name, axis or units that mark it as a position."
        )
    if name not in ds.data_vars:
        fault = "several variables" if name is None else f"no variable {name!r}"
        raise ValueError(
            f"{path} has {fault}. Choose among {choices(path, ds)} with --var; "
            "repeat it for several."
        )
    return own_array(ds, name)


def predictors(path: Path, names: Sequence[str] | None, like: xr.Dataset | None) -> xr.Dataset:
    """`like` is the forcing of a fitted model, whose names a table need not repeat."""
    if _is_table(path):
        return read_table(path, names, like)
    ds = open_file(path, names[0] if names else None)
    if absent := [name for name in names or () if last_part(name) not in ds]:
        raise ValueError(
            f"{path} has no variable {absent[0]!r}. Choose among {choices(path, ds)} with "
            "--forcing-var."
        )
    return ds[[*map(last_part, names or ds.data_vars)]]


def number_or_field(text: str, names: Sequence[Any]) -> float | Fields:
    try:
        return float(text)
    except ValueError:
        return open_file(Path(text)) if len(names) > 1 else only_or_named(Path(text), names[0])


def observed(path: Path, chosen: Sequence[str] | None, stations: Stations) -> Any:
    """The `chosen` variables, or else those of the model's that the file has."""
    modelled = [each.name for each in stations.layout.variables]
    if _is_table(path):
        return _with_only(stations.read(path), chosen, modelled) if chosen else stations.read(path)
    if not chosen and len(modelled) == 1:
        return only_or_named(path, modelled[0])
    if not chosen:
        ds = open_file(path, modelled[0])
        return ds[[name for name in modelled if name in ds.data_vars] or [*ds.data_vars]]
    arrays = [variable(open_file(path, name), name, path) for name in chosen]
    return xr.Dataset({da.name: da for da in arrays}) if len(arrays) > 1 else arrays[0]


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _with_only(table: pd.DataFrame, chosen: Sequence[str], modelled: Sequence[Any]) -> pd.DataFrame:
    """Without the model's other variables. If it has but one, the `chosen` column stands for it."""
    headers = [columns.named(table, name) for name in chosen]
    if None in headers:
        raise ValueError(
            f"--var names {chosen[headers.index(None)]!r}, but the columns are {[*table]}."
        )
    others = {columns.named(table, name) for name in modelled} - {None, *headers}
    units = columns.name_and_units(headers[0])[1]
    renamed = {headers[0]: f"{modelled[0] or 'value'} ({units})"} if len(modelled) == 1 else {}
    return table.drop(columns=[*others]).rename(columns=renamed)


def option(
    key: str, texts: Sequence[str] | None, beside: Path | None, modelled: Sequence[Any]
) -> Any:
    """--error or --over: a number, a word, a variable or column of `beside`, or another file.

    With a variable's name and "=" before it, it holds for that alone.
    """

    def value(text: str, names: Sequence[Any]) -> Any:
        if key == "over" and {*(words := tuple(text.split(",")))} <= {"cells", "steps"}:
            return words
        if beside and _is_table(beside) and key == "error" and not Path(text).exists():
            return (
                text if pd.isna(number := pd.to_numeric(text, errors="coerce")) else float(number)
            )
        ds = xr.Dataset() if not beside or _is_table(beside) else open_file(beside, modelled[0])
        if text in ds.variables:
            return ds[text]
        try:
            return number_or_field(text, names)
        except FileNotFoundError:
            usual = "'cells', 'steps'" if key == "over" else "a number"
            if beside is None:
                raise ValueError(f"--{key} {text} is not {usual} or a file.") from None
            raise ValueError(
                f"--{key} {text} is not {usual}, a file, or one of the variables of {beside}, "
                f"{[*ds.data_vars]}."
            ) from None

    found: dict[Any, Any] = {}
    for text in texts or ():
        name, _, rest = text.partition("=")
        named = name in modelled and bool(rest)
        found[name if named else None] = value(rest, [name]) if named else value(text, modelled)
    common = found.pop(None, None)
    if found and isinstance(common, xr.Dataset):
        return {**common, **found}
    return dict.fromkeys(modelled, common) | found if found else common


def limits(texts: Mapping[str, Sequence[str]], modelled: Sequence[Any]) -> dict[str, Any]:
    """--above and --below, with their --over, as the options of `condition`."""
    return {key: option(key, own, None, modelled) for key, own in texts.items()}


def only_or_named(path: Path, name: Hashable | None) -> xr.DataArray:
    ds = open_file(path, name)
    return variable(ds, name if len(ds.data_vars) > 1 else None, path)
