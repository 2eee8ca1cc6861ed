"""Observed times among a model's steps, which may be of another calendar and another length."""

from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from xtm.labels.time.clock import DAY, MONTH, Axis, is_about, usual_step
from xtm.notices import duration, option, warn

_PERIODS = {
    "day": DAY,
    "week": 7 * DAY,
    "dekad": 10 * DAY,
    "month": MONTH,
    "season": 3 * MONTH,
    "year": 1.0,
}
_REAL = "standard", "gregorian", "proleptic_gregorian"


def middles_on(calendar: Axis, axis: Axis, step: float) -> np.ndarray:
    """`axis`.middles, of the same dates in the calendar of another axis; NaN where it lacks one."""
    name = calendar_name(calendar)
    if not axis.dated or step > 0.8 * MONTH or calendar_name(axis) == name:
        return axis.middles(step)
    date = xr.DataArray(axis.stamps).dt
    parts = [date.year, date.month, date.day, date.hour, date.minute, date.second]
    dates, middles = {}, np.full(len(axis), np.nan)
    for k, (year, month, day, hour, minute, second) in enumerate(np.transpose(parts).tolist()):
        with suppress(ValueError):
            dates[k] = cftime.datetime(year, month, day, hour, minute, second, calendar=name)
    if dates:  # xarray knows only the classes of each calendar, which num2date returns
        units = "seconds since 2000-01-01"
        known = cftime.num2date(cftime.date2num([*dates.values()], units, name), units, name)
        middles[[*dates]] = Axis(xr.Variable("time", known)).middles(step)
    return middles


def calendar_name(axis: Axis) -> str:
    name = getattr(axis.stamps.values[0], "calendar", "standard")
    return "proleptic_gregorian" if name in _REAL else name


def slots(middles: np.ndarray, step: float) -> np.ndarray:
    """For each time, a number that it shares with those of the same step."""
    numbers, start, count = np.empty(len(middles), int), -np.inf, -1
    for k in np.argsort(middles, kind="stable"):
        if not middles[k] - start < step / 2:
            start, count = middles[k], count + 1
        numbers[k] = count
    return numbers


def warn_of_longer_means(axis: Axis, days: float | None, step: float, step_in_words: str) -> None:
    """`days` is the length of the observations' own steps, if their bounds told it."""
    if not axis.dated:
        return
    if days is not None:
        period = f"cover {duration(86400 * days)} each" if days * DAY > 1.5 * step else None
    else:
        period = (name := _period(axis, step)) and f"are stamped as means of a {name} are"
    if period:
        warn(
            f"The observations {period}, but each is taken as the value of one step of "
            f"{step_in_words}, from {axis.label(0)} on. If they are means, condition on them with "
            f"{option('over', 'steps')}. If they are values of single steps, reindex them to the "
            "model's times, with NaN between."
        )


def _period(axis: Axis, step: float) -> str | None:
    """One that is longer than the `step`. Values a month apart are seldom those of single days."""
    if (count := len(np.unique(axis.times))) < 2:
        return None
    spacing, date = usual_step(axis), xr.DataArray(axis.stamps).dt
    name = next((name for name, years in _PERIODS.items() if is_about(spacing, years)), None)
    if spacing < 1.5 * step:
        return None
    if spacing < 0.8 * MONTH:
        is_even = count > 2 and np.diff(np.unique(axis.times)).max() < 1.4 * spacing
        return name if is_even or name == "day" else None
    if name == "year" and len(np.unique(date.month)) == 1:
        return name
    if step > 0.8 * MONTH:
        return name if name == "season" and count > 2 else None
    # Means are stamped at the start, the end or the middle of their month.
    on_edge = (date.day == 1).all() or (date.day == date.days_in_month).all()
    return "month" if on_edge or (name and date.day.isin([14, 15, 16, 17]).all()) else None
