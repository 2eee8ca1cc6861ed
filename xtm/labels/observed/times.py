"""The times in a table of stations, and the model's step that each row falls in."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import sheets
from xtm.labels.observed.columns import (
    DAY_OF_YEAR,
    PARTS,
    TABLE,
    matching,
    name_and_units,
    values_of,
)
from xtm.labels.time import spellings
from xtm.labels.time.calendars import slots
from xtm.labels.time.clock import DAY, MONTH, SEASONAL
from xtm.labels.time.timeline import Timeline
from xtm.notices import quietly, warn

_CLOCK = r"(?i)\d{1,4}|\d\d?(:\d\d)+|\d\d?(:\d\d)* ?[ap]m"
_OFFSET = re.compile(r"(?i)(?:utc?|gmt|z) ?(?:([-+]\d\d?)(?::?(\d\d))?)?|.*(?:yy|hh).*|")


def steps_of(
    cells: pd.DataFrame, timeline: Timeline, attrs: Mapping[str, Any]
) -> tuple[np.ndarray, xr.Variable]:
    """Each row's step of the model, and a time in each of those steps."""
    at, times = pd.factorize(_times(cells), sort=True)
    is_dated, step = timeline.axis.dated, timeline.step
    if is_dated and step < 0.8 * DAY and (offset := _from_utc(cells)):
        times = pd.Index(times) - offset
    stamps = xr.IndexVariable((timeline.dim,), times, attrs)
    if is_dated and step > SEASONAL and spellings.are_years(stamps):
        stamps = xr.IndexVariable(stamps.dims, spellings.of_years(np.floor(times) + 0.5, 1.0))
    elif timeline.has_calendar and not is_dated and stamps.dtype.kind in "MO":
        stamps = xr.IndexVariable(stamps.dims, [date.year for date in pd.Index(times)])
    with quietly():  # they are read again
        axis = timeline.read({timeline.dim: stamps}, len(times))
    timeline.require_kind(axis)
    if is_dated and step < 0.8 * MONTH and _lack_days(cells):
        warn(
            f"The table names months but no days, in {[*cells]}, so its values are taken as those "
            f"of single steps, from {axis.label(0)} on. To use monthly means, fit a model of "
            "months."
        )
    _, first, slot = np.unique(slots(axis.middles(step), step), True, True)
    return slot[at], stamps[first]


def _times(columns: pd.DataFrame) -> np.ndarray | pd.DatetimeIndex:
    """Dates or numbers: from one column, a date and a time of day, or years, months and so on."""
    cells = columns.iloc[:, 0]
    if columns.shape[1] > 1:
        if matching(columns.columns[:1], PARTS[0]):
            return _of_parts(columns)
        cells = _with_time_of_day(columns)
    sheets.require(~sheets.is_absent(cells), cells, "a time", TABLE)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(cells).to_timestamp()
    if cells.dtype.kind == "M":
        return pd.DatetimeIndex(cells)
    if cells.dtype.kind in "iufm" or hasattr(cells.iloc[0], "calendar"):
        return cells.to_numpy()
    texts = cells.astype(str).astype(object)
    if texts.str.fullmatch(r"-?\d+([.,]\d+)?").all():
        return sheets.numbers(texts)
    if (dates := spellings.decoded(xr.Variable("time", texts.to_numpy()))) is not None:
        return dates
    found = sheets.dates(texts)
    sheets.require(found.year > 1, cells, "a date with its year", TABLE)
    return found


def _of_parts(columns: pd.DataFrame) -> np.ndarray:
    parts = np.array([values_of(part) for _, part in columns.items()])
    sheets.require(~np.isnan(parts.sum(axis=0)), columns.iloc[:, 0], "part of a whole date", TABLE)
    year, *rest = parts.astype(int)
    if matching(columns.columns[1:2], DAY_OF_YEAR):
        firsts = spellings.of_parts([year, 0 * year + 1, 0 * year + 1, *rest[1:]])
        dates = None if firsts is None else firsts + (rest[0] - 1) * timedelta(days=1)
    else:
        dates = spellings.of_parts([year, *rest])
    if dates is None:
        raise ValueError(f"The columns {[*columns]} hold a date that no calendar has. Correct it.")
    return dates


def _with_time_of_day(columns: pd.DataFrame) -> pd.Series:
    texts = columns.astype(str)
    clock = [name for name, x in texts.items() if x.str.fullmatch(_CLOCK).all()]
    if len(clock) != columns.shape[1] - 1 or (len(clock) > 1 and not matching(clock[1:], PARTS[4])):
        raise ValueError(f"The table has several columns of times, {[*columns]}. Keep one.")
    time = texts.pop(clock[0])
    if len(clock) > 1:
        time = time + ":" + texts.pop(clock[1]).str.zfill(2)
    elif time.str.fullmatch(r"\d+").all():  # hours, or 1730
        digits = time.str.zfill(4) if time.str.len().max() > 2 else time + "00"
        time = digits.str[:-2] + ":" + digits.str[-2:]
    return texts.iloc[:, 0] + " " + time


def _from_utc(columns: pd.DataFrame) -> timedelta | None:
    """By a header such as "time (UTC+2)"."""
    for header in columns:
        if not (match := _OFFSET.fullmatch(zone := name_and_units(header)[1])):
            warn(
                f"The times in {header!r} are read as those of the model, whatever {zone!r} means. "
                "If they differ, give the zone as in (UTC+2)."
            )
        elif match[1]:
            return timedelta(hours=int(match[1]), minutes=int(match[1][0] + (match[2] or "0")))
    return None


def _lack_days(cells: pd.DataFrame) -> bool:
    if cells.shape[1] > 1:
        return cells.shape[1] == 2 and bool(matching(cells.columns[1:], PARTS[1]))
    month = r"\d{4}[-/.]?\d\d?|(\d\d?|[A-Za-z]+)[-/. ]\d{4}"
    return bool(re.fullmatch(month, str(cells.iloc[0, 0])))
