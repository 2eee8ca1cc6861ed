"""Which columns of a table of stations hold what, and what their cells say."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from xtm.labels import sheets
from xtm.labels.place.coordinates import Positions
from xtm.labels.place.detection import LAT, LON
from xtm.labels.units import are_known

TABLE = "the table"
PARTS = "years?|yr|yyyy", "months?|mon?|mm", "days?|dy|dd", "hours?|hr|hh", "minutes?|mi|mn"
DAY_OF_YEAR = "days?|doy|day_?of_?year|[jy]day"

_WITH_UNITS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_IN_DEGREES = r"((station|site|decimal)_?)?({})(_?(deg\w*|dd|n|e|north|east))?"
_ON_SPHERE = _IN_DEGREES.format(f"{LON.names}|lng"), _IN_DEGREES.format(LAT.names)
_ON_PLANE = "x|easting", "y|northing"
_STATION = r"(stations?|sites?|stn|gauge|location)(_?(id|name|code|no|number))?|id|name|code"
_TIME = r"((valid|obs\w*?)_?)?(times?|dates?|date_?time|timestamp)(_utc)?"
_SIDE = re.compile(r"(?i)(?:°|deg(?:rees?)?)?[ _]?(s|w|south|west)")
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
        parts = [matching(headers, part)[:1] for part in PARTS]
        if not parts[1]:
            parts[1:3] = [matching(headers, DAY_OF_YEAR)[:1]]
        leading = [part[0] for k, part in enumerate(parts) if all(parts[: k + 1])]
        times = matching(headers, _TIME)
        if len(times) == 1 and not parts[0] and parts[-2]:
            times += parts[-2] + parts[-1]
        own = [header for header in headers if header == time]
        return cls(x, y, matching(headers, _STATION), times or leading or own)


def values_of(cells: pd.Series) -> np.ndarray:
    values = sheets.numbers(cells)
    sheets.require(~np.isnan(values) | sheets.is_absent(cells), cells, "a number", TABLE)
    return values


def positions_of(table: pd.DataFrame, header: Hashable) -> np.ndarray:
    """Numbers, or angles such as 11°30'W. The header or the next column may say south or west."""
    cells, sides = table[header], pd.Series("", table.index, object)
    if cells.dtype.kind in "iuf":
        values = sheets.numbers(cells)
    else:
        parts = cells.astype(str).str.extract(_ANGLE).fillna("").astype(object)
        degrees, minutes, seconds = (sheets.numbers(parts[k]) for k in range(3))
        size = abs(degrees) + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
        values, sides = np.copysign(size, degrees), parts[3]
    sheets.require(~np.isnan(values), cells, f"a position, for {header!r}", TABLE)
    if match := _SIDE.fullmatch(name_and_units(header)[1]):
        sides = sides.replace("", match[1][0])
    for name in table.columns[[*table].index(header) + 1 :][:1]:
        if table[name].isin([*"NESW"]).all() and not re.search("(?i)wind|wd|^d+$", str(name)):
            sides = table[name]
    is_negative = sides.isin([*"SWsw"]).to_numpy()
    sheets.require(~is_negative | (values >= 0), cells, "clear, as it is also south or west", TABLE)
    return np.where(is_negative, -values, values)


def units_in(text: str) -> str:
    """Of a header's brackets, or the row below it. A remark such as "daily mean" gives none."""
    text = text.strip("[]() ")
    is_remark = bool(re.fullmatch(r"[A-Za-z]+( [A-Za-z]+)+", text)) and not are_known(text)
    return "" if is_remark or sheets.is_absent(pd.Series([text]))[0] else text
