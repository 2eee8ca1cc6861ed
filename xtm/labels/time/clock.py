"""A time axis: its calendar, its step, its gaps, and which stamps mean one step."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr

from xtm.labels.attributes import carried_coordinate, is_cftime, zone_of, zoned_times
from xtm.labels.time.spellings import calendar_of
from xtm.notices import label_of, option, xarray_note
from xtm.tables.table import Table

DAY, MONTH = 1 / 365, 1 / 12  # in years
SEASONAL = 0.6  # years: the longest step that shows seasons
_SLACK = 0.2  # how far a step may be from the usual one; months differ by 0.1


@dataclass(frozen=True)
class Axis:
    """Time stamps, with what the calendar says of them.

    Attributes
    ----------
    stamps : dates without a zone, durations or numbers
    labels : the coordinates along the dimension, as results are to carry them
    """

    stamps: xr.Variable
    labels: Mapping[Hashable, xr.Variable] = field(default_factory=dict)

    @classmethod
    def of(cls, dim: Hashable, stamps: xr.Variable) -> "Axis":
        if "since" in str(stamps.attrs.get("units")) and stamps.dtype.kind in "iuf":
            try:
                coder = xr.coders.CFDatetimeCoder(use_cftime=True)
                stamps = stamps.to_base_variable().copy(deep=False)
                if calendar := calendar_of(stamps):
                    stamps.attrs = {**stamps.attrs, "calendar": calendar}
                stamps = coder.decode(stamps).load()
            except ValueError as error:
                raise ValueError(
                    f"The times in {dim!r} cannot be decoded from {stamps.attrs['units']!r}, so "
                    "their seasons are unknown. Assign dates, as from xr.date_range, or plain "
                    f"years.{xarray_note()}"
                ) from error
        stamps = carried_coordinate(
            xr.Variable((dim,), np.ravel(stamps.values), stamps.attrs, stamps.encoding)
        )
        values = stamps.values
        if values.dtype.kind not in "iufmM" and not (
            is_cftime(values) and len({*map(type, values)}) == 1
        ):
            raise TypeError(
                f"The times in {dim!r} must be numbers or dates of one calendar; found "
                f"{sorted({type(v).__name__ for v in values})}. If calendars are mixed, use "
                f"convert_calendar; else assign dates, as from xr.date_range.{xarray_note()}"
            )
        if stamps.isnull().any():
            raise ValueError(f"Some times in {dim!r} are missing (NaN or NaT); drop those steps.")
        axis = cls(stamps, {dim: stamps})
        if axis.dated:
            stamps.attrs.setdefault("standard_name", "time")
        return axis

    def __len__(self) -> int:
        return self.stamps.size

    def __getitem__(self, rows: np.ndarray) -> "Axis":
        return Axis(self.stamps[rows], {name: v[rows] for name, v in self.labels.items()})

    @property
    def dim(self) -> Hashable:
        return self.stamps.dims[0]

    @property
    def dated(self) -> bool:
        return self.stamps.dtype.kind in "MO"

    @cached_property
    def times(self) -> np.ndarray:
        """Dates in years, so that calendars can be compared; numbers as they are."""
        if self.stamps.dtype.kind == "m":
            return self.stamps.values / np.timedelta64(1, "D")
        if not self.dated:
            return self.stamps.values.astype(float)
        date = xr.DataArray(self.stamps).dt
        return (date.year + (date.dayofyear - 1 + self._time_of_day) / date.days_in_year).values

    @cached_property
    def _time_of_day(self) -> np.ndarray:
        date = xr.DataArray(self.stamps).dt
        return ((date.hour + date.minute / 60 + date.second / 3600) / 24).values

    def middles(self, step: float) -> np.ndarray:
        """`times`, with annual, monthly or daily stamps moved to the middle of their period."""
        if not self.dated:
            return self.times
        date = xr.DataArray(self.stamps).dt
        if is_about(step, 1):
            return date.year.values + 0.5
        if is_about(step, MONTH):
            return (date.year + (date.month - 0.5) / 12).values
        if is_about(step, DAY):
            return (date.year + (date.dayofyear - 0.5) / date.days_in_year).values
        return self.times

    def centered(self, step: float, present: np.ndarray | None = None) -> np.ndarray:
        """`middles`, or `times` if those would merge two stamps of a run; see `usual_step`."""
        if (middles := self.middles(step)) is self.times:
            return middles
        runs = [...] if present is None else present
        distinct = all(len(np.unique(middles[r])) == len(np.unique(self.times[r])) for r in runs)
        return middles if distinct else self.times

    def phases(self, step: float) -> np.ndarray:
        """(steps, 2): the fraction of the year, and of the day."""
        if not self.dated:
            return np.zeros((len(self), 2))
        return np.column_stack([self.centered(step) % 1, self._time_of_day])

    def label(self, row: int | np.integer) -> str:
        """As the input had it."""
        own = self.labels.get(self.dim, self.stamps)
        if zone_of(own) is not None:
            return f"{zoned_times(own)[row]:%Y-%m-%dT%H:%M %Z}"
        return label_of((own if own.dtype.kind in "MO" else self.stamps).values[row])


def is_about(step: float, usual: float) -> bool:
    return abs(step / usual - 1) <= _SLACK


def nearest(times: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of the nearest of the sorted `times` to each wanted one, and how far it is."""
    index = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    return index, abs(times[index] - wanted)


def usual_step(axis: Axis, present: np.ndarray | None = None) -> float:
    """The step of runs that have the stamps `present` (runs, stamps). Gaps are allowed."""
    gaps = np.concatenate(
        [np.diff(np.unique(axis.times[run])) for run in ([...] if present is None else present)]
    )
    if not len(gaps):
        raise ValueError(
            f"{axis.dim!r} has one time a run. Give several, or leave {option('time')} out."
        )
    shortest = gaps[gaps < 1.5 * gaps.min()]
    if len(shortest) < len(gaps) / 4:
        shortest = gaps
    return float(np.median(shortest))


@dataclass(frozen=True)
class Runs:
    """Fields in order of run, then of time, on one sorted axis.

    Attributes
    ----------
    rows, run, step, history : (fields,)
        Each field's row in the input's table, its run, its place on `axis`, and how many steps
        lead up to it without a gap.
    """

    axis: Axis
    rows: np.ndarray
    run: np.ndarray
    step: np.ndarray
    history: np.ndarray

    def without(self, dropped: np.ndarray) -> "Runs":
        """Less the fields in a mask. The runs keep their numbers, even if some have none left."""
        starts = ((self.history == 0) | np.append(False, dropped[:-1]))[~dropped]
        rows, run, step = (x[~dropped] for x in (self.rows, self.run, self.step))
        return Runs(self.axis, rows, run, step, history_from(starts))


def history_from(starts: np.ndarray) -> np.ndarray:
    """How many steps each one lies after the last start."""
    index = np.arange(len(starts))
    return index - np.maximum.accumulate(np.where(starts, index, 0))


def arrange(
    axis: Axis, present: np.ndarray, step: float, values: np.ndarray | Table | None = None
) -> Runs:
    """Sort the stamps, and merge those of one step, as from members stamped differently.

    A repeated time must repeat its row of `values` (runs × stamps, grid), if those are given.
    """
    used = np.flatnonzero(present.any(axis=0))
    used = used[np.argsort(axis.times[used], kind="stable")]
    opens = np.append(True, np.diff(axis.centered(step, present)[used]) >= step / 2)
    slot = np.full(len(axis), -1)
    slot[used] = np.cumsum(opens) - 1
    run, stamp = np.nonzero(present[:, used])
    stamp = used[stamp]
    rows, gaps = run * len(axis) + stamp, np.diff(axis.times[stamp]) / step
    same_run = run[1:] == run[:-1]
    repeats = same_run & (gaps == 0)
    for k in np.flatnonzero(repeats):
        if values is None or not np.array_equal(
            values[rows[[k]]], values[rows[[k + 1]]], equal_nan=True
        ):
            raise ValueError(
                f"The time {axis.label(stamp[k])} is repeated in {axis.dim!r}"
                f"{'' if values is None else ', with different values'}. Keep one with "
                "drop_duplicates, or put separate runs along a dimension of their own."
                f"{xarray_note()}"
            )
    uneven = same_run & ~repeats & (gaps < 3.5) & (abs(gaps - np.maximum(gaps.round(), 1)) > _SLACK)
    uneven |= same_run & ~repeats & (np.diff(slot[stamp]) == 0)
    if uneven.any():
        k = np.argmax(uneven)
        raise ValueError(
            f"The times in {axis.dim!r} are irregular: from {axis.label(stamp[k])} to "
            f"{axis.label(stamp[k + 1])} is {gaps[k]:.2f} of the model's step. Resample to one "
            "regular step, the same for all members; gaps of whole steps are fine."
        )
    keep = np.append(True, ~repeats)
    history = history_from(np.append(True, ~same_run | (gaps > 1.5))[keep])
    return Runs(axis[used[opens]], rows[keep], run[keep], slot[stamp][keep], history)
