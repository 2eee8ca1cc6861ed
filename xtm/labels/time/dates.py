"""Read a time axis from the coordinates along a dimension, wherever and however they hold dates."""

import math
import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import cf
from xtm.labels.attributes import carried_coordinate, holds_dates, is_cftime, zone_of, zoned_times
from xtm.labels.place.coordinates import Positions
from xtm.labels.time import spellings, stamps
from xtm.labels.time.clock import DAY, SEASONAL, Axis, usual_step
from xtm.notices import label_of, warn, xarray_note

Coords = Mapping[Any, xr.Variable]

TIME_NAMES = re.compile(r"(?i)(x|valid_?)?times?(_\w+)?|\w*date(time)?s?|y(yyy|ear_?)m\w+|\w+_time")
_OF_VALUES = re.compile(r"(?i)(valid_?|obs\w*_)?(times?|dates?|datetime)|time_obs\w*")
_PARTS = ("year", "month", "day", "hour")


class Like(NamedTuple):
    """The axis of a fitted model, whose conventions fill in what other times leave unsaid."""

    axis: Axis
    step: float


def read_axis(
    dim: Hashable, coords: Coords, size: int, like: Like | None = None, named: Hashable = None
) -> Axis:
    """`named` is the coordinate that the user says holds the dates."""
    labels = {n: _along(dim, v) for n, v in coords.items() if v.dims == (dim,)}
    labels |= {} if like is None else _scalars(dim, coords, labels, like)
    if isinstance(_index(labels.get(dim)), pd.MultiIndex):
        del labels[dim]
    index = labels.get(dim, xr.Variable((dim,), np.arange(size)))
    if like is not None and not like.axis.dated:
        return _labelled(Axis.of(dim, index), labels, dim)
    labels |= _valid_times(dim, index, coords, labels)
    name, dates = _dates(dim, labels, like, named)
    if dates is None and like is None:
        dates = _shared_seasons(dim, coords)
    if dates is None and like is None and (cycle := spellings.of_cycle(dim, index)) is not None:
        dates = xr.Variable((dim,), cycle)
    if dates is None and like is not None:
        dates = _by_position(index, like)
    if dates is None:
        return _labelled(Axis.of(dim, index), labels, dim)
    axis = Axis.of(dim, dates)
    counts_years = name != dim and dim in labels and like is None and named is None
    if counts_years and index.dtype.kind in "iuf" and _step(axis, None) > SEASONAL:
        return _labelled(Axis.of(dim, index), labels, dim)  # they have no seasons to tell
    as_given = name is not None and _is_plain(labels[name])
    axis = _labelled(axis, labels, name if as_given else None)
    return axis if name is None else _centered(axis, name, labels[name], like)


def warn_of_own_times(da: xr.DataArray, positions: Positions, what: str) -> None:
    """Of a coordinate that gives each station its own times, as CF's ragged arrays have it."""
    coords = da.coords.variables
    is_dated = any(
        holds_dates(v) and set(v.dims).isdisjoint(positions.dims) for v in coords.values()
    )
    for name, times in _own_times(coords, positions.dims).items():
        if is_dated and set(times.dims) <= set(positions.dims):  # such as the hour of reading
            continue
        table = times.transpose(..., *positions.dims, missing_dims="ignore").values
        places = math.prod(times.sizes.get(dim, 1) for dim in positions.dims)
        elapsed = _elapsed(table).reshape(-1, places)
        spread = np.fmax.reduce(elapsed, axis=1) - np.fmin.reduce(elapsed, axis=1)
        steps = abs(np.diff(elapsed, axis=0))
        usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
        if (apart := spread > usual / 2).any():
            row = table.reshape(-1, places)[apart.argmax()]
            first, last = (label_of(end(row[~pd.isna(row)])) for end in (np.min, np.max))
            warn(
                f"{what} gives each station, or cell, its own times in {name!r}, but values side "
                f"by side are taken as simultaneous, such as those of {first} and {last}. Put "
                f"them on one time axis, as with da.to_dataframe().set_index([{name!r}, "
                "station]).to_xarray(); or drop that coordinate, if the differences do not matter."
                f"{xarray_note()}"
            )


def _own_times(coords: Coords, places: Collection[Hashable]) -> Coords:
    """The times of the values, where they lie along the `places`. A station's first day is none."""
    return {
        name: v
        for name, v in coords.items()
        if not set(v.dims).isdisjoint(places)
        and (holds_dates(v) or v.dtype.kind in "iuf")
        and (
            cf.text(v, "standard_name") == "time"
            or _OF_VALUES.fullmatch(str(name))
            or (holds_dates(v) and not set(v.dims) <= set(places))
        )
    }


def _elapsed(times: np.ndarray) -> np.ndarray:
    """In any unit, with NaN where there is no time."""
    known, elapsed = ~pd.isna(times), np.full(times.shape, np.nan)
    since = times[known] - times[known][:1]
    elapsed[known] = since if times.dtype.kind in "iuf" else pd.to_timedelta(since).total_seconds()
    return elapsed


def _along(dim: Hashable, variable: xr.Variable) -> xr.Variable:
    if isinstance(index := _index(variable), pd.IntervalIndex):
        return xr.Variable((dim,), index.mid, variable.attrs)
    return variable


def _index(variable: xr.Variable | None) -> pd.Index | None:
    return variable.to_index() if isinstance(variable, xr.IndexVariable) else None


def _scalars(dim: Hashable, coords: Coords, labels: Coords, like: Like) -> Coords:
    """What is left of the time coordinates once one step has been selected."""
    if labels or any(dim in v.dims for v in coords.values()):
        return {}
    kept = {name: coords[name] for name in (dim, *like.axis.labels) if name in coords}
    return {name: v.set_dims((dim,)) for name, v in kept.items() if not v.ndim}


def _labelled(axis: Axis, labels: Coords, holder: Hashable) -> Axis:
    """`holder` is the label that takes the form of the axis's stamps, which are decoded."""
    kept = {name: carried_coordinate(variable) for name, variable in labels.items()}
    return replace(axis, labels=kept if holder is None else {**kept, holder: axis.stamps})


def _is_plain(variable: xr.Variable) -> bool:
    """Whether it holds dates without a zone, or numbers that xarray would decode to such."""
    units = cf.text(variable, "units")
    encoded = "since" in units and not units.startswith(("month", "year", "common_year"))
    return encoded or (holds_dates(variable) and zone_of(variable) is None)


def _valid_times(dim: Hashable, index: xr.Variable, coords: Coords, labels: Coords) -> Coords:
    """For lead times from one start."""
    starts = [v for v in coords.values() if v.size == 1 and dim not in v.dims and holds_dates(v)]
    unit = cf.text(index, "units")
    if index.dtype.kind in "iuf" and unit in ("days", "hours", "minutes", "seconds"):
        index = xr.Variable((dim,), pd.to_timedelta(index.values, unit).to_numpy())
    if index.dtype.kind != "m" or len(starts) != 1 or any(map(holds_dates, labels.values())):
        return {}
    start = np.ravel(starts[0].values)
    leads = pd.to_timedelta(index.values).to_pytimedelta() if is_cftime(start) else index.values
    return {} if "valid_time" in coords else {"valid_time": xr.Variable((dim,), start + leads)}


def _dates(
    dim: Hashable, labels: Coords, like: Like | None, named: Hashable
) -> tuple[Hashable, xr.Variable | None]:
    """The coordinate that holds the dates, or None if several do, and the dates without a zone."""

    def preference(name: Hashable) -> tuple[bool, ...]:
        of_start = cf.text(labels[name], "standard_name") == "forecast_reference_time"
        return (
            name != named,
            of_start,
            name != dim,
            name != "valid_time",
            not _is_plain(labels[name]),
        )

    for name in sorted(labels, key=preference):
        variable = labels[name]
        if name in (dim, named) or _is_plain(variable) or TIME_NAMES.fullmatch(str(name)):
            dates = _decoded(dim, variable, like, strict=name in (dim, named))
            if dates is not None and (name == dim or _are_distinct(dates)):
                return name, dates
    whole = {name: v for name, v in labels.items() if spellings.are_whole(v)}
    lower = {str(name).lower(): v.values.astype(int) for name, v in whole.items()}
    count = next((k for k, part in enumerate(_PARTS) if part not in lower), len(_PARTS))
    parts = spellings.of_parts([lower[part] for part in _PARTS[:count]]) if count > 1 else None
    return None, None if parts is None else xr.Variable((dim,), parts)


def _are_distinct(dates: xr.Variable) -> bool:
    return not dates.isnull().any() and len(set(dates.values.tolist())) > dates.size / 2


def _decoded(
    dim: Hashable, variable: xr.Variable, like: Like | None, strict: bool
) -> xr.Variable | None:
    """`strict` raises if the variable says that it holds dates, and cannot be decoded."""
    step = None if like is None else like.step
    if zone_of(variable) is not None or (like and _zone(like) and variable.dtype.kind == "M"):
        return xr.Variable((dim,), _without_zone(zoned_times(variable), like))
    if holds_dates(variable):
        variable = carried_coordinate(variable)
        if variable.dtype.kind == "O" and not is_cftime(variable.values):
            in_utc = pd.to_datetime(variable.values, utc=True)
            variable = variable.copy(data=in_utc.tz_convert(None).values)
        return variable
    if not _is_plain(variable):
        dates = spellings.decoded(variable, step)
        return None if dates is None else xr.Variable((dim,), dates)
    try:
        return Axis.of(dim, variable).stamps
    except ValueError:
        if strict:
            raise
        return None


def _zone(like: Like) -> Any:
    return next(filter(None, map(zone_of, like.axis.labels.values())), None)


def _without_zone(times: pd.DatetimeIndex, like: Like | None) -> np.ndarray:
    """UTC, which is regular and follows the sun; but days and months are those of the zone."""
    if like is None:
        daily = len(times) > 1 and np.median(abs(times[1:] - times[:-1])) > pd.Timedelta(hours=20)
    else:
        daily = like.step > 0.8 * DAY
    if times.tz is None:  # xarray leaves UTC of a single time, and files hold UTC
        if not daily or (times == times.normalize()).all():
            return times.values
        times = times.tz_localize("UTC")
    if not daily:
        return times.tz_convert(None).values
    return times.tz_convert((like and _zone(like)) or times.tz).tz_localize(None).values


def _shared_seasons(dim: Hashable, coords: Coords) -> xr.Variable | None:
    """The dates of the first run, where each has its own, as forecasts from several starts do."""
    for name, variable in coords.items():
        if dim not in variable.dims or variable.ndim < 2 or not holds_dates(variable):
            continue
        runs = variable.transpose(..., dim).values.reshape(-1, variable.sizes[dim])
        runs = runs[~pd.isna(runs).any(axis=1)]
        if not len(runs) or not _are_distinct(first := xr.Variable((dim,), runs[0])):
            continue
        step, every = _step(Axis(first), None), Axis(xr.Variable((dim,), runs.ravel()))
        phases = every.phases(step).reshape(*runs.shape, 2)
        apart = abs((phases - phases[0] + 0.5) % 1 - 0.5).max(axis=(0, 1))
        if apart[0] < max(step / 2, 2 * DAY) and (step > 0.6 * DAY or apart[1] < 0.01):
            return first
        warn(
            f"The runs fall in different seasons or hours, by {name!r}, and are modelled along "
            f"{dim!r} alone. Those differences will pass for variability. Fit the runs that start "
            "at one time of year on their own."
        )
    return None


def _by_position(index: xr.Variable, like: Like) -> xr.Variable | None:
    """For numbers or leads like those that label the model's own dates."""
    axis = like.axis
    own = axis.labels.get(axis.dim, xr.Variable(index.dims, np.arange(len(axis))))
    if {own.dtype.kind, index.dtype.kind} - {
        *"iuf"
    } and not own.dtype.kind == index.dtype.kind == "m":
        return None
    ours, theirs = (Axis(v).times for v in (own, index))
    rows = pd.Index(ours).get_indexer(theirs) if pd.Index(ours).is_unique else np.array([-1])
    if (rows >= 0).all():
        return axis.stamps[rows]
    years = np.polynomial.Polynomial.fit(ours, axis.centered(like.step), 1)
    if abs(years(ours) - axis.centered(like.step)).max() > max(like.step / 4, DAY):
        return None
    return xr.Variable(index.dims, spellings.of_years(years(theirs), like.step))


def _step(axis: Axis, like: Like | None) -> float:
    if like is not None:
        return like.step
    gaps = np.diff(np.unique(axis.times))
    return usual_step(axis) if len(gaps) else 1.0


def _centered(axis: Axis, name: Hashable, given: xr.Variable, like: Like | None) -> Axis:
    """With stamps that mark the end of their step moved to its middle, and labelled as such."""
    step = _step(axis, like)
    position = stamps.position(given, axis, step)
    fitted = [] if like is None else like.axis.labels.values()
    ends = [v for v in fitted if cf.text(v, stamps.POSITION) == "end"]
    if position is None and ends and stamps.on_edges(axis, step):
        position = "end"
        if not np.isin(axis.times, Axis(ends[0]).times if holds_dates(ends[0]) else ()).all():
            warn(
                f"The model's times mark the end of each step, so {axis.label(0)} is read as the "
                "step that ends then. For the step that begins then, give times in its middle, or "
                f'set their attribute {stamps.POSITION} to "start".'
            )
    if position != "end":
        return axis
    half = timedelta(minutes=round(step / DAY * 720))
    moved = axis.stamps.values - (half if axis.stamps.dtype.kind == "O" else np.timedelta64(half))
    label = axis.labels[name].copy(deep=False)
    label.attrs = {**label.attrs, stamps.POSITION: "end"}
    return Axis(axis.stamps.to_base_variable().copy(data=moved), {**axis.labels, name: label})
