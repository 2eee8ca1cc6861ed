"""Which columns of a table hold times, labels and values, and what their cells say."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import sheets
from xtm.labels.members.roles import Role, role_of
from xtm.labels.time import spellings

_TIME = re.compile(r"(?i)(years?|yr|times?|dates?|datetime|timebounds|timepoints)\b[^,;|\t]*")
_YEAR = re.compile(r"[XYxy]?([12]\d{3})(\.0*|-\d\d-\d\d([ T][\d:]+)?)?")
_NUMBERED = re.compile(r"(?i)configs?|paths?|\w*_id|id|index|quantile|percentile|unnamed: \d+|")
LAYOUT = "Name a column year, time or date; or give the years as headers, as IAMC files do."


def is_header(cells: Sequence[str]) -> bool:
    years = [cell for cell in cells if _YEAR.fullmatch(cell)]
    is_wide = len({*years}) == sum(cell[:1].isdigit() or cell in years for cell in cells) > 1
    is_indexed = not cells[0] and all(cell[:1].isalpha() for cell in cells[1:])  # as by pandas
    return is_wide or is_indexed or (any(map(_TIME.fullmatch, cells)) and sum(map(bool, cells)) > 1)


def whole_years(years: np.ndarray) -> np.ndarray:
    return years if (years % 1).any() else years.astype(int)


def as_long(table: pd.DataFrame) -> tuple[pd.DataFrame, str | None]:
    """With one time a row, and the column of those; None if the rows have no times."""
    if table.columns.nlevels > 1:
        table = table.stack([*range(table.columns.nlevels)]).to_frame("value")
    index, table = table.index, table.set_axis(map(_header, table.columns), axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The forcing has two columns named {twice!r}. Give each its own name.")
    years = [name for name in table if _YEAR.fullmatch(name)]
    if any(name.isdigit() for name in {*table} - {*years}):  # they number paths, a thousand or more
        years = []
    if len(years) < 2 and not {"time", "year"} & {*table}:
        table = table.rename(columns={"": "time"})
    has_times = len(years) > 1 or "time" in table or "year" in table
    counts = index.name is None and index.dtype.kind == "i"
    if index.name != sheets.LINE and not (
        counts and (has_times or index.equals(pd.RangeIndex(len(index))))
    ):
        unnamed = "path" if has_times else "time"
        levels = [_header(unnamed if name is None else name) for name in index.names]
        levels = ["time"] if len(levels) == 1 and not has_times else levels
        table = table.rename_axis(levels).reset_index([n for n in levels if n not in table])
    if len(years) > 1 and "time" not in table and "year" not in table:
        table = table.rename(columns={"": "path", "Unnamed: 0": "path"})
        others = [name for name in table if name not in years]
        if table.duplicated(others).any() if others else len(table) > 1:
            table, others = (
                table.assign(path=range(len(table))),
                [*dict.fromkeys([*others, "path"])],
            )
        table = table.astype({name: "category" for name in others})
        table = table if index.name == sheets.LINE else table.reset_index(drop=True)
        return table.melt(others, years, "time", ignore_index=False).sort_index(
            kind="stable"
        ), "time"
    if "year" in table and "month" in table and "time" not in table:
        parts = table[[part for part in ("year", "month", "day") if part in table]].astype(str)
        days = ["-".join([*(x.zfill(2) for x in row), "16"][:3]) for row in parts.to_numpy()]
        return table.drop(columns=parts.columns).assign(time=days), "time"
    if "time" in table:
        return table.drop(columns=["year", "month", "day"], errors="ignore"), "time"
    return table, "year" if "year" in table else None


def _header(name: Hashable) -> str:
    """In lower case, if it is a name that says what a column holds."""
    text = str(name).strip()
    if match := _TIME.fullmatch(text):
        return "year" if match[1].lower().startswith("y") else "time"
    known = {"units": "unit"} | {x: x for x in ("unit", "variable", "value", "month", "day")}
    return known.get(text.lower(), text)


def holds_labels(name: str, cells: pd.Series) -> bool:
    if name == "variable" or isinstance(cells.dtype, pd.CategoricalDtype):
        return True
    if role_of(name.lower(), None) in (Role.MEMBERS, Role.SCENARIOS) or _NUMBERED.fullmatch(name):
        return True
    present = cells[~sheets.is_absent(cells)]
    return not len(present) or bool(np.isnan(sheets.numbers(present)).mean() > 0.5)


def values_of(cells: pd.Series, wanted: np.ndarray) -> np.ndarray:
    values = sheets.numbers(cells)
    _require(~(np.isnan(values) & wanted) | sheets.is_absent(cells), cells, "a number")
    return values


def times_of(cells: pd.Series) -> np.ndarray:
    """Dates that fall one to a year are given as years, whose spelling cannot mislead."""
    if cells.dtype.kind in "Mm" or isinstance(cells.dtype, pd.PeriodDtype):
        index = pd.Index(cells)
        return (index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index).to_numpy()
    if hasattr(cells.iloc[0], "calendar"):
        return cells.to_numpy()
    if cells.dtype.kind not in "iuf":
        cells = cells.astype(str).str.replace(r"^[XYxy](?=\d{4}$)", "", regex=True)
    if not np.isnan(numbers := sheets.numbers(cells)).any():
        distinct = np.unique(numbers)
        is_annual = (
            spellings.are_years(xr.Variable("time", distinct)) and (np.diff(distinct) > 0.9).all()
        )
        return whole_years(np.floor(numbers) if is_annual else numbers)
    _require(~np.isnan(numbers) | (np.isnan(numbers).mean() > 0.5), cells, "a year")
    if (dates := spellings.decoded(xr.Variable("time", cells.to_numpy(object)))) is not None:
        years = np.array([date.year for date in pd.Index(dates)])
    else:
        found = sheets.dates(cells, years_suffice=True)
        _require(found.notna(), cells, "a year or a date")
        dates, years = found.to_numpy(), found.year.to_numpy()
    return years if len({*years}) == len({*dates}) else dates


def _require(valid: np.ndarray, cells: pd.Series, what: str) -> None:
    sheets.require(valid, cells, what, "the forcing")
