"""A model's own steps over another span of time, in its own calendar and with its own stamps."""

import numpy as np
import xarray as xr

from xtm.labels.attributes import holds_dates, zone_of
from xtm.labels.time.clock import MONTH, SEASONAL, Axis, nearest


def steps_between(axis: Axis, step: float, first: float, last: float) -> Axis:
    """Those whose middles lie from `first` until before `last`, in the seasons that `axis` has."""
    fitted = axis.centered(step)
    if axis.dated and step > 0.8 * MONTH:
        rows = np.unique(_months(axis) * (step < SEASONAL), return_index=True)[1]
        period = float(max(round(step), 1))
    else:
        rows, period = np.zeros(1, int), step
    # A year of days is a little longer than 365 steps of the shortest.
    reach = np.array([first - fitted[rows].max(), last - fitted[rows].min()]) / period
    reach += np.array([-1, 1]) * (2 + 0.01 * abs(reach))
    turns = np.arange(*reach.round().astype(int))
    rows, turns = np.tile(rows, len(turns)), np.repeat(turns, len(rows))

    def repeated(variable: xr.Variable) -> xr.Variable:
        values = _later(variable.values, rows, turns, axis, step)
        return xr.Variable(variable.dims, values, variable.attrs, variable.encoding)

    stamps, index = repeated(axis.stamps), axis.labels.get(axis.dim, axis.stamps)
    is_alike = holds_dates(index) == axis.dated and zone_of(index) is None
    found = Axis(stamps, {axis.dim: repeated(index) if is_alike else stamps})
    times = found.centered(step)
    in_season = in_seasons(axis, step, found)
    if axis.dated and step < SEASONAL:
        in_season &= np.isin(_months(found), _months(axis))
    wanted = np.flatnonzero((times >= first) & (times < last) & in_season)
    found = found[wanted[np.argsort(times[wanted])]]
    own, distance = nearest(fitted, found.centered(step)) if len(found) else (wanted, wanted)
    if (known := distance < step / 2).all():
        return axis[own]
    if is_alike:
        label = found.labels[axis.dim]
        label.values[known] = index.values[own[known]]
    return found


def in_seasons(axis: Axis, step: float, others: Axis) -> np.ndarray:
    """Which of the `others` fall at a time of year that `axis` has."""
    if not axis.dated or step > SEASONAL:
        return np.ones(len(others), bool)
    fitted = np.unique(axis.phases(step)[:, 0])
    gap = nearest(np.concatenate([fitted - 1, fitted, fitted + 1]), others.phases(step)[:, 0])[1]
    return gap <= max(0.6 * step, 0.6 * MONTH)


def _months(axis: Axis) -> np.ndarray:
    return xr.DataArray(axis.stamps).dt.month.values


def _later(
    values: np.ndarray, rows: np.ndarray, turns: np.ndarray, axis: Axis, step: float
) -> np.ndarray:
    """Each of the `rows` of `values`, so many years or steps later."""
    if values.dtype.kind == "M":
        moved = _later_dates(values.astype("M8[us]"), rows, turns, axis, step)
        fits = (moved.astype(values.dtype).astype(moved.dtype) == moved).all()
        return moved.astype(values.dtype) if fits else moved
    if axis.dated:
        return _later_dates(values, rows, turns, axis, step)
    return values[rows] + turns * np.diff(values).min()


def _later_dates(
    dates: np.ndarray, rows: np.ndarray, turns: np.ndarray, axis: Axis, step: float
) -> np.ndarray:
    if step <= 0.8 * MONTH:
        shortest = abs(np.diff(axis.times) - step).argmin()
        return dates[rows] + turns * (dates[shortest + 1] - dates[shortest])
    years = turns * max(round(step), 1)
    if dates.dtype.kind == "O":
        days = (min(d.day, 28) if d.month == 2 else d.day for d in dates[rows])
        moved = zip(dates[rows], years.tolist(), days, strict=True)
        return np.array([d.replace(year=d.year + more, day=day) for d, more, day in moved])
    months = dates[rows].astype("M8[M]")
    later = months + 12 * years + (dates[rows] - months)
    return later - (later.astype("M8[M]") > months + 12 * years) * np.timedelta64(1, "D")
