"""Dates that are written as numbers or as text."""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import timedelta

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import cf

_DATE = re.compile(
    r"(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[ T_]?(\d\d)(?::?(\d\d)(?::?(\d\d)(?:\.0*)?)?)?)?)?Z?"
)
_SINCE = re.compile(r"(?:common_)?(month|year)s? since (-?\d+)(?:-(\d+))?")
_YEARS = re.compile(r"(decimal[ _])?(years?|yrs?|a)( ?(a\.?d\.?|ce))?")
_STEPS_A_YEAR = np.array([2, 3, 4, 6, 12, 24, 36, 52, 73, 360, 365, 730, 1460, 2920, 8760])
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}
_CODED = re.compile(r"^$|^1$|%|yy|date")  # units that leave room for 20010131
_JULIAN_1970 = 2440587.5
_LIKELY_YEARS = (1000, 2500)


def decoded(variable: xr.Variable, step: float | None = None) -> np.ndarray | None:
    """The dates that a coordinate spells, or None. Whole years are left as the numbers they are.

    `step`, in years, is that of a model whose own times were dates.
    """
    values, units = np.ravel(variable.values), cf.text(variable, "units")
    calendar = calendar_of(variable)
    if values.dtype.kind in "OSUT":
        texts = (v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in values)
        return _of_texts([text.strip("\0 ") for text in texts], calendar)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    values = values.astype(float)
    if since := _SINCE.match(units):
        start = int(since[2]) + (int(since[3] or 1) - 1) / 12
        return of_years(start + (values / 12 if since[1] == "month" else values), step)
    if "since" in units:
        return None
    if are_years(variable):
        fractions = step is None or (values % 1).any() or len(values) == 1
        spacing = step or _spacing(values)
        usual = abs(spacing * _STEPS_A_YEAR - 1).min() < 0.05 or bool(units)
        return of_years(values, step) if fractions and usual and spacing < 0.6 else None
    if units.startswith("julian"):
        return cftime.num2date(values - _JULIAN_1970, "days since 1970-01-01", "standard")
    if not _CODED.search(units):
        return None
    dates = _of_codes(values, units, calendar)
    if dates is None and values.min() > 1e8 and values.max() < 5e9 and not (values % 900).any():
        return cftime.num2date(values, "seconds since 1970-01-01", "standard")
    return dates


def calendar_of(variable: xr.Variable) -> str:
    """By its CF name, where the IRI Data Library has a shorter one."""
    return _CALENDARS.get(name := cf.text(variable, "calendar"), name)


def are_years(variable: xr.Variable) -> bool:
    if variable.dtype.kind not in "iuf":
        return False
    (low, high), units = _LIKELY_YEARS, cf.text(variable, "units")
    return bool(_YEARS.fullmatch(units)) or (
        not units and bool(((variable >= low) & (variable < high)).all())
    )


def of_years(years: np.ndarray, step: float | None) -> np.ndarray:
    """From decimal years. A month is a twelfth, which no real calendar's first days agree with."""
    in_months = 12 * (step or _spacing(years))
    if in_months > 11.5 or (in_months > 0.5 and abs(in_months - round(in_months)) < 0.13):
        months = np.floor(12 * years + 0.12).astype(int)  # beyond rounding to two decimals
        return np.array([cftime.DatetimeNoLeap(m // 12, m % 12 + 1, 16) for m in months.tolist()])
    minutes = np.round(years * 365 * 1440)
    return cftime.num2date(minutes, "minutes since 0000-01-01", "noleap", has_year_zero=True)


def of_parts(parts: list[np.ndarray], calendar: str = "") -> np.ndarray | None:
    """From years and months, and perhaps days, hours, minutes and seconds; None if invalid."""
    rows = np.column_stack([*parts, *[np.full(len(parts[0]), 16)] * (len(parts) == 2)]).tolist()
    days = {(row[1], row[2]) for row in rows}
    skips_leap_day = {(2, 28), (3, 1)} <= days and (2, 29) not in days
    usual = ["noleap"] * skips_leap_day + ["proleptic_gregorian", "360_day"]
    for name in [calendar] if calendar else usual:
        with suppress(ValueError):
            midnights = (cftime.datetime(row[0], row[1], row[2], calendar=name) for row in rows)
            dates = [_at(day, *row[3:]) for day, row in zip(midnights, rows, strict=True)]
            # xarray knows only the classes of each calendar, which num2date returns.
            units = "seconds since 2000-01-01"
            return cftime.num2date(cftime.date2num(dates, units, name), units, name)
    return None


def are_whole(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iuf" and bool((variable.values % 1 == 0).all())


def of_cycle(name: Hashable, index: xr.Variable) -> np.ndarray | None:
    """Dates in a nominal year, for the months, days or hours that grouping leaves without one."""
    if not are_whole(index):
        return None
    numbers = index.values.astype(int).tolist()
    kind, low, high = str(name).lower(), min(numbers), max(numbers)
    later = np.cumsum(np.diff(numbers, prepend=numbers[0]) < 0)
    if later[-1] > 1 or numbers[-1] > numbers[0]:  # else one turn, as from November to March
        later[:] = 0
    if kind in ("month", "months", "month_number") and 1 <= low <= high <= 12:
        return of_parts([1 + later, np.array(numbers)], "noleap")
    if kind in ("dayofyear", "doy") and 1 <= low <= high <= 366:
        year, calendar = (366, "all_leap") if high == 366 else (365, "noleap")
        return cftime.num2date(later * year + numbers - 1, "days since 0001-01-01", calendar)
    if kind == "hour" and 0 <= low <= high <= 24:
        return cftime.num2date(later * 24 + numbers, "hours since 0001-01-01", "noleap")
    return None


def _at(day: cftime.datetime, hour: int = 0, minute: int = 0, second: int = 0) -> cftime.datetime:
    if hour > 24 or minute > 59 or second > 59:
        raise ValueError
    return day + timedelta(hours=hour, minutes=minute, seconds=second)


def _of_texts(texts: list[str], calendar: str) -> np.ndarray | None:
    if all(re.search(r":\d\d[-+]\d\d:?\d\d$", text) for text in texts):
        with suppress(ValueError):
            return pd.to_datetime(texts, utc=True, format="ISO8601").tz_convert(None).to_numpy()
    found = [_DATE.fullmatch(text) for text in texts]
    rows = [[int(part) for part in match.groups() if part] for match in found if match]
    if len(rows) < len(texts) or len({len(row) for row in rows}) > 1:
        return None
    return of_parts(list(np.transpose(rows)), calendar)


def _of_codes(values: np.ndarray, units: str, calendar: str) -> np.ndarray | None:
    """Such as 200101, 20010131, 2001013112 or 2001031, or CDO's 20010131.5."""
    whole = np.floor(values).astype(np.int64)
    digits = 8 if re.search("%y%m%d|yyyymmdd$", units) else len(str(whole.max()))
    years = whole // 10 ** max(digits - 4, 0)
    if "%" not in units and "yy" not in units:
        low, high = _LIKELY_YEARS
        if digits < 6 or years.min() < low or years.max() >= high:
            return None
    if digits == 7:
        days = whole % 1000
        firsts = of_parts([years, 0 * days + 1, 0 * days + 1], calendar)
        valid = firsts is not None and days.min() >= 1 and days.max() <= 366
        dates = firsts + (days - 1) * timedelta(days=1) if valid else None
    else:
        dates = _of_texts([f"{number:0{digits}d}" for number in whole.tolist()], calendar)
    if dates is not None and digits in (7, 8):
        dates = dates + np.round((values - whole) * 1440) * timedelta(minutes=1)
    return dates


def _spacing(values: np.ndarray) -> float:
    """The mean of the steps that are no gaps, which evens out their rounding."""
    steps = np.diff(np.unique(values))
    return float(steps[steps < 1.6 * np.median(steps)].mean()) if len(steps) else 1.0
