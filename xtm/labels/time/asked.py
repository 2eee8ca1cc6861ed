"""The times to draw: those that `time=` names, or else those that a forcing covers."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.forcing.alignment import (
    covered,
    holes,
    on_clock,
)
from xtm.labels.time.clock import (
    Axis,
    is_about,
    usual_step,
)
from xtm.labels.time.spans import steps_between
from xtm.labels.time.spellings import are_whole, are_years, of_years
from xtm.notices import option, xarray_note

if TYPE_CHECKING:
    from xtm.labels.time.timeline import Timeline


def asked_for(timeline: "Timeline", time: Any) -> Axis:
    """What `time=` means."""
    if time is None or isinstance(time, Axis):
        return timeline.axis if time is None else time
    if isinstance(time, slice):
        return timeline.axis[_rows_in(timeline, time)]
    if isinstance(time, str) or not np.size(time):
        raise TypeError(
            f"{option('time')} takes the times to emulate, as from xr.date_range; got {time!r}."
            f"{xarray_note()}"
        )
    if isinstance(time, xr.DataArray) and time.ndim == 1:
        along = {n: v for n, v in time.coords.variables.items() if v.dims == time.dims}
        name = time.name if time.name in along and time.name != time.dims[0] else timeline.dim
        numbered_only = time.name == time.dims[0] not in along and along
        given = along if numbered_only else {**along, name: time.variable}
        given = {n: v for n, v in given.items() if n != time.dims[0] or n == timeline.dim}
        coords = {n: _renamed(v, timeline.dim) for n, v in given.items()}
    elif isinstance(time, pd.Index):
        coords = {timeline.dim: xr.IndexVariable((timeline.dim,), time.rename(None))}
    else:
        attrs = getattr(time, "attrs", {})
        coords = {timeline.dim: xr.Variable((timeline.dim,), np.ravel(time), attrs)}
    axis = timeline.read(coords, int(np.size(time)))
    if not timeline.axis.dated or axis.dated or not are_whole(axis.stamps):
        return axis
    if timeline.step > 0.8:  # there are no seasons that dates must tell
        return Axis(xr.Variable((timeline.dim,), of_years(axis.times + 0.5, 1.0)), axis.labels)
    if not are_years(axis.stamps):
        return axis
    found = steps_between(timeline.axis, timeline.step, axis.times.min(), axis.times.max() + 1)
    return found[np.flatnonzero(np.isin(np.floor(found.centered(timeline.step)), axis.times))]


def _rows_in(timeline: "Timeline", span: slice) -> np.ndarray:
    """By the index if that has labels of the slice's kind, and else by the dates."""
    index = timeline.axis.labels.get(
        timeline.dim, xr.Variable((timeline.dim,), np.arange(len(timeline.axis)))
    )
    by_date = any(isinstance(e, str) or hasattr(e, "year") for e in (span.start, span.stop))
    if by_date and timeline.axis.dated and index.dtype.kind not in "MO":
        index = timeline.axis.stamps
    rows = xr.DataArray(np.arange(len(timeline.axis)), {timeline.dim: index}, (timeline.dim,))
    if not (found := rows.sel({timeline.dim: span})).size:
        raise ValueError(
            f"{option('time', span, str)} selects none of the training times, "
            f"{timeline.axis.label(0)} to {timeline.axis.label(-1)}. For other times give their "
            f"years, as range(2081, 2101), or all of them, as from xr.date_range.{xarray_note()}"
        )
    return found.values


def covered_by(timeline: "Timeline", forcing: xr.Dataset) -> Axis:
    """Its own times, if it has the model's step; and else the model's steps within its span."""
    ((dim, size),) = forcing.sizes.items()
    own = timeline.forcing_axis(forcing) if size > 1 else None
    if own is None or (own.dated != timeline.axis.dated and not timeline.has_calendar):
        return timeline.axis
    times, _, step = on_clock(own, timeline.axis, timeline.step)
    wide = (np.diff(times) > 1.5 * timeline.step) & ~holes(times, timeline.step)
    is_uneven = (wide[1:] & wide[:-1]).any() or (np.diff(times)[wide] > 2.5 * timeline.step).any()
    is_even = is_about(usual_step(own), timeline.step) and not is_uneven
    if own.dated == timeline.axis.dated and is_even:
        return asked_for(timeline, forcing[dim])
    margin = max(timeline.step, min(step, 1) * timeline.axis.dated) / 2
    first, last, ours = times[0] - margin, times[-1] + margin, timeline.axis.centered(timeline.step)
    if abs(first - ours[0]) < 2 * margin and abs(last - ours[-1]) < 2 * margin:
        found = timeline.axis
    else:
        found = steps_between(timeline.axis, timeline.step, first, last)
    inside = np.flatnonzero(covered(times, step, found.centered(timeline.step), timeline.step))
    return found[inside] if len(inside) else timeline.axis


def _renamed(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = (dim,)
    return renamed
