"""Observed times among a model's steps, which may be of another calendar and another length."""

from contextlib import suppress

import cftime
import numpy as np
import xarray as xr

from xtm.labels.time.clock import DAY, MONTH, Axis, is_about, usual_step
from xtm.notices import warn

_PERIODS = {"day": DAY, "month": MONTH, "season": 3 * MONTH, "year": 1.0}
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


def warn_of_longer_means(axis: Axis, step: float, step_in_words: str) -> None:
    """Values a month apart are seldom those of single days."""
    if not axis.dated or len(np.unique(axis.times)) < 2:
        return
    spacing, date = usual_step(axis), xr.DataArray(axis.stamps).dt
    period = next((name for name, years in _PERIODS.items() if is_about(spacing, years)), None)
    if period is None or spacing < 1.5 * step:
        return
    # Means are stamped at the start, the middle or the end of their month.
    is_regular = period == "day" or any(
        np.isin(days, usual).all()
        for days, usual in (
            (date.day, [1]),
            (date.day, [14, 15, 16, 17]),
            (date.days_in_month - date.day, [0]),
        )
    )
    if is_regular or period == "year":
        warn(
            f"The observations are a {period} apart, as means of whole {period}s are, but each is "
            f"taken as the value of one step of {step_in_words}, from {axis.label(0)} on. To use "
            f"such means, fit a model of {period}s. If they are values of single steps, reindex "
            "them to the model's times, with NaN between."
        )
