"""A forcing's own times, set beside the times at which a model wants it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xtm.labels.time.clock import Axis, nearest, usual_step
from xtm.notices import option, xarray_note

_LAST_YEAR = 9999
_HOLE = 2.5  # steps


class Alignment(NamedTuple):
    """All times are on the model's clock: in years if it has dates, at the middle of each step.

    Attributes
    ----------
    times, order : (the forcing's steps,)
        Sorted, and the sorting.
    wanted : (the model's steps,)
    """

    times: np.ndarray
    order: np.ndarray
    wanted: np.ndarray


class Path(NamedTuple):
    """One run's forcing: `values` (times, predictors) at `times`, as in an `Alignment`."""

    times: np.ndarray
    values: np.ndarray
    wanted: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """(times, predictors), by linear interpolation."""
        return np.column_stack([np.interp(times, self.times, x) for x in self.values.T])

    def known(self) -> "Path":
        """Without the times at which it is NaN."""
        finite = np.isfinite(self.values).all(axis=1)
        return self._replace(times=self.times[finite], values=self.values[finite])


def path_of(forcing: xr.Dataset, alignment: Alignment, axis: Axis) -> Path:
    """Of a forcing along time alone, which must be finite at the times of `axis`."""
    values = np.column_stack([variable.values for variable in forcing.values()]).astype(float)
    path = Path(alignment.times, values[alignment.order], alignment.wanted)
    require_finite(path.at(path.wanted), forcing, axis)
    return path.known()


def require_finite(values: np.ndarray, forcing: xr.Dataset, axis: Axis) -> None:
    for name, finite in zip(forcing, np.isfinite(values).T, strict=True):
        if not finite.all():
            raise ValueError(
                f"The forcing {name!r} is NaN or infinite at {np.sum(~finite)} of the times, first "
                f"at {axis.label(np.argmin(finite))}. Fill it; a rolling mean needs min_periods=1."
            )


def aligned(given: Axis | None, size: int, axis: Axis, step: float) -> Alignment:
    """Of a forcing with `size` steps at the times `given`, if it has any, to those of `axis`.

    A coarser one, such as annual for monthly data, is interpolated. So is one with uneven steps.
    """
    clock = axis.centered(step)
    if given is None:
        if size != len(axis):
            raise ValueError(
                f"{option('forcing')} has {size} steps and no time coordinate, for {len(axis)} "
                "times. Give it a time coordinate."
            )
        return Alignment(clock, np.arange(size), clock)
    own, order, own_step = on_clock(given, axis, step)
    if given.dated == axis.dated and np.isin(axis.times, given.times).all():
        return Alignment(own, order, own[np.searchsorted(given.times[order], axis.times)])
    index, distance = nearest(own, clock)
    if (uncovered := ~covered(own, own_step, clock, step)).any():
        inside = own[0] < clock[np.argmax(uncovered)] < own[-1]
        raise ValueError(
            f"The forcing runs from {given.label(order[0])} to "
            f"{given.label(order[-1])}{', with a hole,' * bool(inside)} and does not cover "
            f"{uncovered.sum():,} of the times, first {axis.label(np.argmax(uncovered))}. Give "
            f"{option('forcing')} for the whole period, or keep to the times that it covers."
        )
    same_step = (own_step < 1.25 * step) & (distance <= 0.51 * step)
    return Alignment(own, order, np.where(same_step, own[index], clock))


def on_clock(given: Axis, axis: Axis, step: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The forcing's times on the clock of `axis`, sorted; the sorting; and their shortest step."""
    order = np.argsort(given.times)
    if (np.diff(given.times[order]) == 0).any():
        raise ValueError(
            f"{option('forcing')} has repeated times; keep one of each with drop_duplicates."
            f"{xarray_note()}"
        )
    given = given[order]
    own_step = usual_step(given) if len(given) > 1 else step
    if own_step < 0.6 * step:
        raise ValueError(
            f"{option('forcing')} has a finer step than the data. Resample it to theirs first."
        )
    own = given.centered(1 if given.dated and own_step > 1 > 0.8 * step else own_step)
    if given.dated != axis.dated:  # plain numbers beside dates can only be years
        if axis.dated and own[-1] > _LAST_YEAR:
            raise ValueError(
                f"The forcing's times are numbers up to {own[-1]:g}, which are not years. If they "
                "are a spreadsheet's count of days, write them as dates, YYYY-MM-DD."
            )
        own = np.floor(own) + (0.5 if axis.dated else axis.times[0] % 1)
    return own, order, float(min(own_step, np.diff(own).min(initial=np.inf) * 1.2))


def holes(times: np.ndarray, step: float) -> np.ndarray:
    """(times − 1,): the gaps that part two segments of even `step`, as of time slices or winters.

    Other gaps are the uneven steps of a path, such as one that is annual and then five-yearly.
    """
    gaps = np.diff(times)
    even = np.r_[False, gaps < 1.5 * step, False]
    return (gaps > _HOLE * step) & even[:-2] & even[2:]


def covered(times: np.ndarray, step: float, wanted: np.ndarray, finest: float) -> np.ndarray:
    """Which `wanted` lie within half a `step` of the `times`, or between two and not in a hole.

    Only a forcing whose step is a year, or the model's `finest` step, can have holes.
    """
    bridged = np.r_[False, ~holes(times, min(step, max(finest, 1))), False]
    return bridged[np.searchsorted(times, wanted)] | (nearest(times, wanted)[1] <= 0.51 * step)
