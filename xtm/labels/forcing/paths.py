"""Many paths of a forcing over one period, such as a simple climate model gives."""

import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import Forcing
from xtm.labels.attributes import carried_coordinate
from xtm.labels.forcing.alignment import Alignment, Path, require_finite
from xtm.labels.forcing.predictors import Predictors
from xtm.labels.forcing.reading import with_numeric_years
from xtm.labels.forcing.scenarios import is_stacked, unpadded
from xtm.labels.members.roles import Role, role_of
from xtm.labels.time.asked import asked_for
from xtm.labels.time.clock import Axis
from xtm.labels.time.dates import read_axis
from xtm.labels.time.spellings import are_years
from xtm.labels.time.timeline import Period, Timeline
from xtm.layers.steps import Steps
from xtm.notices import counted, option, warn


@dataclass(frozen=True)
class PathSteps:
    """The steps of each path, which are worked out when they are wanted.

    Attributes
    ----------
    values : (paths, the forcing's times, predictors)
    alignment : None if each path is constant
    """

    steps: Steps
    predictors: Predictors
    values: np.ndarray
    alignment: Alignment | None

    def __call__(self, path: int) -> Steps:
        if self.alignment is None:
            columns = np.tile(self.predictors.steady(self.values[path, 0]), (len(self.steps), 1))
        else:
            own = Path(self.alignment.times, self.values[path], self.alignment.wanted).known()
            # A path that is only padding is drawn like the others, and is then masked.
            columns = self.predictors.along(own) if len(own.times) else self.steps.forcing
        return replace(self.steps, forcing=columns)


@dataclass(frozen=True)
class Paths:
    """Their dimensions and coordinates. `present` (*sizes, steps) is False where NaN pads one."""

    sizes: Mapping[Hashable, int]
    coords: Mapping[Hashable, xr.Variable]
    steps_of: PathSteps
    present: np.ndarray


def period_and_paths(
    timeline: Timeline, time: Any, forcing: Forcing | None
) -> tuple[Period, Paths | None]:
    """As `Timeline.period`, and the paths if the forcing has dimensions besides time."""
    if forcing is None:
        return timeline.period(time, None), None
    given = timeline.to_draw(forcing)
    dim = _time_dim(given, timeline, time)
    given = given.squeeze([d for d, n in given.sizes.items() if n == 1 and d != dim], drop=True)
    if not (sizes := {d: n for d, n in given.sizes.items() if d != dim}):
        return timeline.period(time, given), None
    labels = {n: v for n, v in given.coords.variables.items() if {*v.dims} & {*sizes}}
    given = xr.broadcast(with_numeric_years(given.drop_vars(labels), dim))[0]
    if timeline.has_scenarios and dim in given.indexes:  # NaN may pad all of them
        given = given.sel({dim: unpadded(given.mean([*sizes]))[dim]})
    mean = given.mean([*sizes], keep_attrs=True)
    period = timeline.period(time, mean, warns=False)
    axis, alignment = period.runs.axis, None
    values = np.stack([v.transpose(*sizes, ...).values for v in given.values()], -1).astype(float)
    values = values.reshape(math.prod(sizes.values()), -1, len(given))
    if dim is not None:
        alignment = timeline.alignment(mean, axis)
        values = values[:, alignment.order]
    steps_of = PathSteps(period.steps, timeline.predictors, values, alignment)
    coords = {
        name: carried_coordinate(v)
        for name, v in labels.items()
        if dim not in v.dims and not is_stacked(name, v)
    }
    present = _checked(steps_of, timeline, axis).reshape(*sizes.values(), -1)
    return period, Paths(sizes, coords, steps_of, present)


def _checked(paths: PathSteps, timeline: Timeline, axis: Axis) -> np.ndarray:
    """(paths, steps): where each is present. It must be finite there, and near the fitted range."""
    present, reached = np.ones((len(paths.values), len(axis)), bool), []
    for values, inside in zip(paths.values, present, strict=True):
        if (alignment := paths.alignment) is not None:
            inside[:] = _inside(values, alignment)
            values = Path(alignment.times, _held(values), alignment.wanted).at(alignment.wanted)
        values = np.broadcast_to(values, (len(axis), values.shape[1]))
        require_finite(np.where(inside[:, None], values, 0), timeline.forcing, axis)
        reached += [end(values[inside], axis=0) for end in (np.min, np.max) if inside.any()]
    timeline.warn_outside(np.array(reached))
    if short := int(np.sum(~present.all(axis=1))):
        warn(
            f"The forcing is NaN at the start or end of {counted(short, 'path')} of "
            f"{len(present):,}, and so is the result. Give {option('time')} for a period that all "
            "paths cover."
        )
    return present


def _time_dim(forcing: xr.Dataset, timeline: Timeline, time: Any) -> Hashable | None:
    """None if no dimension can be that of time, as when each path is a constant."""

    def is_dated(dim: Hashable) -> bool:
        with suppress(TypeError):  # labels that are no times at all
            return read_axis(dim, forcing.coords.variables, forcing.sizes[dim]).dated
        return False

    dims = [*forcing.sizes]
    for test in (
        lambda dim: dim == timeline.dim,
        lambda dim: role_of(dim, None) is Role.TIMES or str(dim).lower().startswith("time"),
        is_dated,
        lambda dim: are_years(with_numeric_years(forcing, dim)[dim].variable),
    ):
        if len(found := [*filter(test, dims)]) == 1:
            return found[0]
    if len(long := [dim for dim in dims if forcing.sizes[dim] > 1]) > 1:
        raise ValueError(
            f"{option('forcing')} has the dimensions {dims}, and none is plainly time. Name that "
            f"one {timeline.dim!r}."
        )
    for dim in long:
        is_as_long = forcing.sizes[dim] == len(asked_for(timeline, time))
        if not timeline.has_calendar or (is_as_long and dim not in forcing.coords):
            return dim
    return None


def _inside(values: np.ndarray, alignment: Alignment) -> np.ndarray:
    """Which wanted times lie between a path's first and last values, with the steps of those."""
    known, times = np.flatnonzero(~np.isnan(values).all(axis=1)), alignment.times
    if not len(known):
        return np.zeros(len(alignment.wanted), bool)
    edges = np.r_[-np.inf, (times[1:] + times[:-1]) / 2, np.inf]
    return (alignment.wanted >= edges[known[0]]) & (alignment.wanted <= edges[known[-1] + 1])


def _held(values: np.ndarray) -> np.ndarray:
    """With its first and last values in place of the padding."""
    known = np.flatnonzero(~np.isnan(values).all(axis=1))
    return values[np.arange(len(values)).clip(known[0], known[-1])] if len(known) else values
