"""Which columns of a table of stations hold what, and what their cells say."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import sheets
from xtm.labels.place.coordinates import Positions
from xtm.labels.place.detection import LAT, LON
from xtm.labels.time import spellings

TABLE = "the table"

_WITH_UNITS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_IN_DEGREES = r"((station|site|decimal)_?)?({})(_?(deg\w*|dd|n|e|north|east))?"
_ON_SPHERE = _IN_DEGREES.format(f"{LON.names}|lng"), _IN_DEGREES.format(LAT.names)
_ON_PLANE = "x|easting", "y|northing"
_STATION = r"(stations?|sites?|stn|gauge|location)(_?(id|name|code|no|number))?|id|name|code"
_TIME = r"((valid|obs\w*?)_?)?(times?|dates?|date_?time|timestamp)(_utc)?"
_PARTS = "years?|yr", "months?|mon?", "days?", "hours?|hr"
_ANGLE = r"(?i)^(.*?\d)\s*[°º]?(?:\s*(\d+(?:\.\d+)?)\s*['′](?:\s*([\d.]+)\s*[\"″])?)?\s*([NESW]?)$"


def name_and_units(header: Hashable) -> tuple[str, str]:
    """("max_temp", "°C") of "Max temp (°C)"."""
    text = str(header).strip()
    name, units = match.groups() if (match := _WITH_UNITS.fullmatch(text)) else (text, "")
    return re.sub(r"[\s.-]+", "_", name).lower(), units.strip()


def matching(headers: Iterable[Hashable], pattern: str) -> list[Hashable]:
    return [header for header in headers if re.fullmatch(pattern, name_and_units(header)[0])]


def named(headers: Iterable[Hashable], name: Hashable, usual: str | None = None) -> Hashable | None:
    """The one that is spelt as `name`, or so but for its case, or else in the `usual` way."""
    headers = [*headers]
    alike = matching(headers, re.escape(name_and_units(name)[0]))
    found = (
        [x for x in headers if x == name] or alike or (matching(headers, usual) if usual else [])
    )
    if len(found) > 1:
        raise ValueError(f"The table has several columns for {name!r}: {found}. Keep one.")
    return found[0] if found else None


class Labels(NamedTuple):
    """The headers of the columns that say where and when. Any may be absent."""

    x: Hashable | None
    y: Hashable | None
    station: list[Hashable]
    time: list[Hashable]

    @classmethod
    def of(cls, headers: Iterable[Hashable], grid: Positions, time: Hashable | None) -> "Labels":
        """`time` is the model's dimension."""
        headers, usual = [*headers], _ON_PLANE if grid.planar else _ON_SPHERE
        x, y = (named(headers, name, like) for name, like in zip(grid.coords, usual, strict=True))
        parts = [matching(headers, part)[:1] for part in _PARTS]
        leading = [part[0] for k, part in enumerate(parts) if all(parts[: k + 1])]
        times = matching(headers, _TIME)
        if len(times) == 1 and not parts[0]:
            times += parts[3]
        own = [header for header in headers if header == time]
        return cls(x, y, matching(headers, _STATION), times or leading or own)


def values_of(cells: pd.Series) -> np.ndarray:
    values = sheets.numbers(cells)
    sheets.require(~np.isnan(values) | sheets.is_absent(cells), cells, "a number", TABLE)
    return values


def positions_of(cells: pd.Series) -> np.ndarray:
    """Numbers, or angles such as 43.5°S and 11°30'W."""
    if cells.dtype.kind in "iuf":
        values = sheets.numbers(cells)
    else:
        parts = cells.astype(str).str.extract(_ANGLE).fillna("").astype(object)
        degrees, minutes, seconds = (sheets.numbers(parts[k]) for k in range(3))
        values = abs(degrees) + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
        values[np.signbit(degrees) | parts[3].isin([*"SWsw"]).to_numpy()] *= -1
    sheets.require(~np.isnan(values), cells, f"a position, for {cells.name!r}", TABLE)
    return values


def times_of(columns: pd.DataFrame) -> np.ndarray | pd.DatetimeIndex:
    """Dates or numbers: from one column, a date and a time of day, or years, months and so on."""
    cells = columns.iloc[:, 0]
    if columns.shape[1] > 1 and matching(columns.columns[:1], _PARTS[0]):
        parts = [values_of(part) for _, part in columns.items()]
        sheets.require(~np.isnan(np.sum(parts, axis=0)), cells, "part of a whole date", TABLE)
        if (dates := spellings.of_parts([part.astype(int) for part in parts])) is None:
            raise ValueError(
                f"The columns {[*columns]} hold a date that no calendar has. Correct it."
            )
        return dates
    if columns.shape[1] > 1:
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
    sheets.require(found.notna(), cells, "a date", TABLE)
    return found


def _with_time_of_day(columns: pd.DataFrame) -> pd.Series:
    texts = columns.astype(str)
    clock = [
        name for name, x in texts.items() if x.str.fullmatch(r"(?i)\d\d?(:\d\d)*( ?[ap]m)?").all()
    ]
    if columns.shape[1] > 2 or len(clock) != 1:
        raise ValueError(f"The table has several columns of times, {[*columns]}. Keep one.")
    hours = texts.pop(clock[0]).str.replace(r"^(\d+)$", r"\1:00", regex=True)
    return texts.iloc[:, 0] + " " + hours
