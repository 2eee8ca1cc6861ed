"""The intervals over which coarse time steps are means, and the model's steps in each."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from xtm.labels import cf
from xtm.labels.time.calendars import middles_on
from xtm.labels.time.clock import DAY, MONTH, Axis, is_about, usual_step
from xtm.labels.time.dates import Coords, read_axis
from xtm.labels.time.spellings import are_whole
from xtm.labels.time.stamps import LENGTH, POSITION
from xtm.labels.time.timeline import Timeline
from xtm.notices import counted, option, warn

_BEFORE = {"start": 0.0, "middle": 0.5, "end": 1.0}  # the share of an interval before its stamp
_EDGE, _WHOLE = 0.01, 1.2  # in steps: round-off; and the most from an edge to the nearest step


class Intervals(NamedTuple):
    """One for each time of `axis`, from its start until before its end.

    Whole months are counted in months, since calendars agree on those. Others are on the model's
    clock.
    """

    axis: Axis
    starts: np.ndarray
    length: float
    in_months: bool

    @classmethod
    def of(cls, coords: Coords, size: int, timeline: Timeline, what: str) -> "Intervals":
        """From the stamps' bounds if they had any, and else as xarray's `resample` labels them."""
        dim, model = timeline.dim, timeline.axis
        stamps = coords[dim].to_base_variable().set_dims((dim,)) if dim in coords else None
        along = {name: v for name, v in coords.items() if v.dims == (dim,)}
        axis = read_axis(dim, along if stamps is None else {**along, dim: stamps}, size)
        if model.dated and not axis.dated and stamps is not None and are_whole(axis.stamps):
            return cls(axis, 12 * axis.times, 12, True)._longer(timeline, what)
        timeline.require_kind(axis)
        attrs = next((v for v in axis.labels.values() if POSITION in v.attrs), axis.stamps)
        position = cf.text(attrs, POSITION) or None
        days = next((v.attrs[LENGTH] for v in coords.values() if LENGTH in v.attrs), None)
        length, is_sure = _length(axis, days, timeline, what)
        if model.dated and length > 0.8 * MONTH:
            found, is_plain = _months(axis, round(12 * length), position)
        else:
            found, is_plain = _others(axis, length, position, timeline)
        found = found._longer(timeline, what)
        if not (is_sure and is_plain):
            found._warn_of_guess(timeline, what)
        return found

    def span(self, rows: np.ndarray) -> tuple[float, float]:
        """Of those, with a margin, on the model's clock."""
        first, end = self.starts[rows].min(), self.starts[rows].max() + self.length
        return (first / 12 - MONTH, end / 12 + MONTH) if self.in_months else (first, end)

    def members(self, axis: Axis, step: float) -> sparse.csr_array:
        """(intervals, steps of the sorted `axis`): 1 where one holds the other."""
        clock, step = self._clock(axis, step)
        edges = self.starts + np.array([[0], [self.length]]) - _EDGE * step
        first, stop = np.searchsorted(clock, edges)
        starts = np.append(0, np.cumsum(stop - first))
        steps = np.arange(starts[-1]) + np.repeat(first - starts[:-1], stop - first)
        return sparse.csr_array((np.ones(len(steps)), steps, starts), (len(first), len(axis)))

    def means(self, axis: Axis, step: float, rows: np.ndarray) -> sparse.csr_array:
        """As `members`, with weights that add to 1. The intervals `rows` must be there in full."""
        members, (clock, own_step) = self.members(axis, step), self._clock(axis, step)
        for row in rows:
            inside = clock[members.indices[members.indptr[row] : members.indptr[row + 1]]]
            gaps = np.diff([self.starts[row], *inside, self.starts[row] + self.length]) / own_step
            if not len(inside) or max(gaps[[0, -1]]) > _WHOLE or gaps.max() > 2 * _WHOLE:
                raise ValueError(
                    f"The mean at {self.axis.label(row)} covers steps that are not among the times "
                    f"from {axis.label(0)} to {axis.label(-1)}. Make it NaN, or pass a "
                    f"{option('time')} that includes them all."
                )
        return sparse.csr_array(sparse.diags_array(1 / members.sum(axis=1).clip(1)) @ members)

    def _clock(self, axis: Axis, step: float) -> tuple[np.ndarray, float]:
        if not self.in_months:
            return axis.times, step
        clock = _in_months(axis)
        return (np.floor(clock) + 0.5 if step > 0.8 * MONTH else clock), 12 * step

    def _longer(self, timeline: Timeline, what: str) -> "Intervals":
        if self.length < 1.5 * timeline.step * (12 if self.in_months else 1):
            raise ValueError(
                f"{what} has steps no longer than the model's, which are {timeline.step_in_words}, "
                f"so {option('over', 'steps')} does not apply. Leave it out."
            )
        return self

    def _warn_of_guess(self, timeline: Timeline, what: str) -> None:
        if self.in_months:
            year, month = divmod(round(self.starts[0]), 12)
            taken = f"{counted(round(self.length), 'month')} from {year}-{month + 1:02} on"
        else:
            before = (self.axis.times[0] - self.starts[0]) / self.length
            where = min(_BEFORE, key=lambda name: abs(_BEFORE[name] - before))
            taken = f"{round(self.length / timeline.step)} steps, of which that is the {where}"
        warn(
            f"{what} does not say which steps its means cover. That at {self.axis.label(0)} is "
            f"taken to be of {taken}. To be sure, give the Dataset that holds the time bounds; or "
            "give two or more times in a row, with NaN where nothing is known, and set their "
            f'attribute {POSITION} to "start", "middle" or "end".'
        )


def with_time(da: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Annual means from `groupby` lie along "year"."""
    return da.rename(year=dim) if dim not in {*da.dims, *da.coords} and "year" in da.coords else da


def _length(axis: Axis, days: float | None, timeline: Timeline, what: str) -> tuple[float, bool]:
    """On the model's clock, and whether it is known. One mean is of the next longer period."""
    if days is not None:
        return days * DAY, True
    if len(np.unique(axis.times)) > 1:
        return usual_step(axis), True
    if not axis.dated or timeline.step > 0.6:
        raise ValueError(
            f"{what} has one time, so the length of its step is unknown. Give two or more in a "
            f"row, with NaN where nothing is known, or give {option('over')} as weights."
        )
    return next(x for x in (DAY, MONTH, 1.0) if x > 1.5 * timeline.step), False


def _in_months(axis: Axis) -> np.ndarray:
    """Since the year 0."""
    date = xr.DataArray(axis.stamps).dt
    days = date.day - 1 + (date.hour + date.minute / 60) / 24
    return (12 * date.year + date.month - 1 + days / date.days_in_month).values


def _months(axis: Axis, count: int, position: str | None) -> tuple[Intervals, bool]:
    """Of so many, and whether the stamps leave no doubt. A stamp at an end has been centred."""
    clock, date = _in_months(axis), xr.DataArray(axis.stamps).dt
    if count == 1:
        return Intervals(axis, np.floor(clock), 1, True), True
    if position is None and (date.day == 1).all() and not date.hour.any():
        before = 0.0
    elif position is None and (date.day == date.days_in_month).all():
        before = 1.0
    else:
        before = 0.0 if position == "start" else 0.5
    starts = np.round(clock - before * count)
    # Every summer's mean, say, is also stamped a year apart.
    is_plain = position is not None or count % 12 > 0 or not (starts % 12).any()
    return Intervals(axis, starts, count, True), is_plain


def _others(
    axis: Axis, length: float, position: str | None, timeline: Timeline
) -> tuple[Intervals, bool]:
    """As `_months`. `resample` stamps the first step, and `coarsen` the middle."""
    model, step = timeline.axis, timeline.step
    times, length = middles_on(model, axis, 1e-9), step * round(length / step)
    if model.dated and is_about(length, DAY):
        return Intervals(axis, middles_on(model, axis, DAY) - DAY / 2, DAY, False), True
    middle = (length - step) / 2
    if position is not None:
        return Intervals(axis, times - (0 if position == "start" else middle), length, False), True
    # The stamps are plain if just one reading puts their intervals in line with the training.
    offsets = (times[0] - model.times[0] - np.array([0, middle])) / step
    on_step = abs(offsets - offsets.round()) < 0.25
    in_line = on_step & (offsets.round() % round(length / step) == 0)
    is_middle = not on_step[0] or (in_line[1] and not in_line[0])
    is_weekly = model.dated and is_about(length, 7 * DAY) and not is_middle  # "W" stamps the end
    is_plain = (not on_step[0] or in_line.any()) and not (is_weekly and not in_line[0])
    return Intervals(axis, times - is_middle * middle - step / 4, length, False), bool(is_plain)
