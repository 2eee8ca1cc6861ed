"""The intervals over which coarse time steps are means, and the model's steps in each."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xtm.labels import cf
from xtm.labels.time.calendars import calendar_name, middles_on
from xtm.labels.time.clock import DAY, MONTH, SEASONAL, Axis, is_about, usual_step
from xtm.labels.time.dates import Coords, read_axis
from xtm.labels.time.spellings import are_whole
from xtm.labels.time.stamps import LENGTH, POSITION
from xtm.labels.time.timeline import Timeline
from xtm.notices import counted, option, warn

_EDGE, _WHOLE = 0.01, 1.2  # in steps: round-off; and the most from an edge to the nearest step


@dataclass(frozen=True)
class Intervals(ABC):
    """One for each time of `axis`. `step` is the model's."""

    axis: Axis
    step: float

    @abstractmethod
    def span(self, rows: np.ndarray) -> tuple[float, float]:
        """Times that enclose those intervals."""

    @abstractmethod
    def in_words(self) -> str:
        """The first."""

    @abstractmethod
    def _edges(self, axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's first step of the sorted `axis`, that after its last, and if none lacks."""

    def members(self, axis: Axis) -> sparse.csr_array:
        """(intervals, steps of the sorted `axis`): 1 where one holds the other."""
        first, stop, _ = self._edges(axis)
        starts = np.append(0, np.cumsum(stop - first))
        steps = np.arange(starts[-1]) + np.repeat(first - starts[:-1], stop - first)
        return sparse.csr_array((np.ones(len(steps)), steps, starts), (len(first), len(axis)))

    def means(self, axis: Axis, rows: np.ndarray) -> sparse.csr_array:
        """As `members`, with weights that add to 1. The intervals `rows` must be there in full."""
        if (partial := rows[~self._edges(axis)[2][rows]]).size:
            raise ValueError(
                f"The mean at {self.axis.label(partial[0])} covers steps that are not among the "
                f"times from {axis.label(0)} to {axis.label(-1)}. Make it NaN, or pass a "
                f"{option('time')} that includes them all."
            )
        members = self.members(axis)
        return sparse.csr_array(sparse.diags_array(1 / members.sum(axis=1).clip(1)) @ members)


@dataclass(frozen=True)
class _Months(Intervals):
    """`count` calendar months from each of the `starts`, which are months since the year 0."""

    starts: np.ndarray
    count: int

    def span(self, rows: np.ndarray) -> tuple[float, float]:
        return (self.starts[rows].min() - 1) / 12, (self.starts[rows].max() + self.count + 1) / 12

    def in_words(self) -> str:
        year, month = divmod(round(self.starts[0]), 12)
        return f"{counted(self.count, 'month')} from {year}-{month + 1:02} on"

    def _edges(self, axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        clock, step, ends = _in_months(axis), 12 * self.step, self.starts + self.count
        clock = np.floor(clock) + 0.5 if step > 0.8 else clock
        first, stop = np.searchsorted(clock, np.array([self.starts, ends]) - _EDGE * step)
        inside = np.array([first, stop - 1]).clip(0, len(clock) - 1)
        gaps = np.append(0, np.cumsum(np.diff(clock) > 2 * _WHOLE * step))  # a leap day may lack
        reach = np.maximum(clock[inside[0]] - self.starts, ends - clock[inside[1]])
        return (
            first,
            stop,
            (stop > first) & (reach < _WHOLE * step) & ~np.ptp(gaps[inside], 0).astype(bool),
        )


@dataclass(frozen=True)
class _Steps(Intervals):
    """`count` of the model's steps, of which so many lie `before` each stamp."""

    count: int
    before: float

    def span(self, rows: np.ndarray) -> tuple[float, float]:
        times, reach = (
            self.axis.times[rows],
            1.1 * self.count * self.step + 2 * DAY * self.axis.dated,
        )
        return times.min() - reach, times.max() + reach

    def in_words(self) -> str:
        where = (
            "first" if not self.before else "middle" if 2 * self.before == self.count else "last"
        )
        return f"{self.count} steps, of which that is the {where}"

    def _edges(self, axis: Axis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        times, stamps = axis.times, np.nan_to_num(middles_on(axis, self.axis, 1e-9))
        padded = np.r_[times[0] - self.step, times, times[-1] + self.step]
        places = np.interp(stamps, padded, np.arange(-1, len(times) + 1))
        first = np.ceil(places - self.before - _EDGE).astype(int)
        inside = np.array([first, first + self.count - 1]).clip(0, len(times) - 1)
        # A day of a leap year is a little shorter on this clock.
        slack, steps = 0.003 * self.count, (times[inside] - stamps) / self.step + self.before
        is_whole = (abs(steps[0] - 0.5) < 0.6 + slack) & (np.ptp(inside, 0) == self.count - 1)
        is_whole &= np.ptp(steps, 0) < self.count - 0.5 + slack
        return first.clip(0, len(times)), (first + self.count).clip(0, len(times)), is_whole


def intervals_of(coords: Coords, size: int, timeline: Timeline, what: str) -> Intervals:
    """From the stamps' bounds if they had any, and else as xarray would have labelled them."""
    dim, step = timeline.dim, timeline.step
    along = {name: v for name, v in coords.items() if v.dims == (dim,)}
    along |= {dim: coords[dim].to_base_variable().set_dims((dim,))} if dim in coords else {}
    axis = read_axis(dim, along, size)
    if timeline.axis.dated and not axis.dated and dim in along and are_whole(axis.stamps):
        _require_longer(1.0, timeline, what)
        return _Months(axis, step, 12 * axis.times, 12)
    timeline.require_kind(axis)
    stated = next((v for v in (*axis.labels.values(), axis.stamps) if POSITION in v.attrs), None)
    position = None if stated is None else cf.text(stated, POSITION)
    days = next((v.attrs[LENGTH] for v in along.values() if LENGTH in v.attrs), None)
    is_guessed = days is None and len(np.unique(axis.times)) < 2
    length = (
        _guessed_length(axis, step, what)
        if is_guessed
        else days * DAY
        if days
        else usual_step(axis)
    )
    _require_longer(length, timeline, what)
    found: Intervals
    if (
        axis.dated
        and length > 0.8 * MONTH
        and (step > 0.8 * MONTH or _are_months(axis, length, position))
    ):
        found, is_plain = _months(axis, step, round(12 * length), position)
    else:
        days = length / DAY if is_guessed else days
        found, is_plain = _steps(axis, timeline, days, position)
    if is_guessed or not is_plain:
        warn(
            f"{what} does not say which steps its means cover. That at {axis.label(0)} is taken "
            f"to be of {found.in_words()}. To be sure, give the Dataset that holds the time "
            "bounds; or give two or more times in a row, with NaN where nothing is known, and set "
            f'their attribute {POSITION} to "start", "middle" or "end".'
        )
    return found


def with_time(da: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Annual means from `groupby` lie along "year"."""
    return da.rename(year=dim) if dim not in {*da.dims, *da.coords} and "year" in da.coords else da


def _require_longer(length: float, timeline: Timeline, what: str) -> None:
    if length < 1.5 * timeline.step:
        raise ValueError(
            f"{what} has steps no longer than the model's, which are {timeline.step_in_words}, "
            f"so {option('over', 'steps')} does not apply. Leave it out."
        )


def _guessed_length(axis: Axis, step: float, what: str) -> float:
    """Of a single mean: the next longer period of the calendar."""
    if not axis.dated or step > SEASONAL:
        raise ValueError(
            f"{what} has one time, so the length of its step is unknown. Give two or more in a "
            f"row, with NaN where nothing is known, or give {option('over')} as weights."
        )
    return next(length for length in (DAY, MONTH, 1.0) if length > 1.5 * step)


def _in_months(axis: Axis) -> np.ndarray:
    """Since the year 0."""
    date = xr.DataArray(axis.stamps).dt
    days = date.day - 1 + (date.hour + date.minute / 60) / 24
    return (12 * date.year + date.month - 1 + days / date.days_in_month).values


def _elapsed(axis: Axis, origin: Axis) -> np.ndarray:
    """Since the first time of the `origin`, which has the same calendar; in days, for dates."""
    if not axis.dated:
        return axis.times - origin.times[0]
    since = pd.to_timedelta(axis.stamps.values - origin.stamps.values[0])
    return (since / pd.Timedelta(days=1)).to_numpy()


def _spacing(axis: Axis) -> np.ndarray:
    return np.diff(np.unique(_elapsed(axis, axis)))


def _are_months(axis: Axis, length: float, position: str | None) -> bool:
    """Whether the stamps follow the calendar, unlike those of blocks of 30 days."""
    date, spacing = xr.DataArray(axis.stamps).dt, _spacing(axis)
    if abs(12 * length - round(12 * length)) > 0.1:
        return False
    if (date.day == 1).all() or (position != "start" and (date.day == date.days_in_month).all()):
        return True
    is_even = len(spacing) > 1 and not np.ptp(spacing) and calendar_name(axis) != "360_day"
    edges = _in_months(axis) - round(12 * length) / 2
    is_centered = (abs(edges - edges.round()) < 0.07).all() and position != "start"
    return bool(is_centered and (not is_even or len(np.unique(date.day)) == 1))


def _months(axis: Axis, step: float, count: int, position: str | None) -> tuple[Intervals, bool]:
    """Of so many, and whether the stamps leave no doubt. A stamp at an end has been centred."""
    clock, date = _in_months(axis), xr.DataArray(axis.stamps).dt
    if count == 1:
        return _Months(axis, step, np.floor(clock), 1), True
    if position is None and (date.day == 1).all() and not date.hour.any():
        before = 0.0
    elif position is None and (date.day == date.days_in_month).all():
        before = 1.0
    else:
        before = 0.0 if position == "start" else 0.5
    starts = np.round(clock - before * count)
    # Every summer's mean, say, is also stamped a year apart.
    is_plain = position is not None or count % 12 > 0 or not (starts % 12).any()
    return _Months(axis, step, starts, count), is_plain


def _steps(
    axis: Axis, timeline: Timeline, days: float | None, position: str | None
) -> tuple[Intervals, bool]:
    """As `_months`. `resample` stamps the first step, or a week's last; `coarsen`, the middle."""
    model, step = timeline.axis, _spacing(timeline.axis).min()
    length = days or _spacing(axis).min()
    count = round(length / step)

    def stamped(before: float) -> Intervals:
        return _Steps(axis, timeline.step, count, before)

    if position is not None:
        return stamped(0 if position == "start" else count / 2), True
    if axis.dated and is_about(length, 1) and (hour := axis.phases(DAY)[0, 1]) in (0, 0.5):
        has_bounds = "bounds" in {**axis.stamps.attrs, **axis.stamps.encoding}
        return stamped(count * hour), not hour or has_bounds
    if axis.dated and type(axis.stamps.values[0]) is not type(model.stamps.values[0]):
        return stamped(0), False
    offset = _elapsed(axis, model)[0] / step
    # `resample` rounds its stamps down to the hour or the day, and `coarsen` does not.
    is_between = abs(offset % 1 - 0.5) < 0.25
    is_rounded = axis.dated and abs((axis.phases(DAY)[0, 1] / min(step, 1) + 0.5) % 1 - 0.5) < 0.01
    may_be_first, may_be_middle = is_rounded or not is_between, is_between != count % 2
    # Weeks, and a gauge's days, are often stamped at their end.
    may_be_last = axis.dated and (length == 7 or (may_be_first and is_about(length, 1)))
    if may_be_first != may_be_middle and not may_be_last:
        return stamped(count / 2 * may_be_middle), True
    # Intervals that start with training's first step leave no doubt. Others line up by chance.
    as_first, as_middle = abs((offset - np.array([0, count - 1]) / 2 + 0.75) % count - 0.75)
    if as_middle < 0.25 or as_first < 0.6:
        return stamped(count / 2 * (as_middle < 0.25)), -0.75 < offset < count - 0.75
    if is_between and not count % 2:
        return stamped(count / 2), False
    return stamped(count - 1 if axis.dated and length == 7 else 0), False
