"""The time axis of a model of runs, and the steps of any other period."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.time.clock import (
    DAY,
    MONTH,
    Axis,
    Runs,
    arrange,
    history_from,
    is_about,
    nearest,
    usual_step,
)
from xtm.labels.time.dates import Coords, Like, read_axis
from xtm.labels.time.forcing import Forcing, along_time, as_dataset, on_axis
from xtm.labels.time.scenarios import Members, shared, unpadded, without_copies
from xtm.labels.time.spellings import are_years
from xtm.layers.steps import Steps
from xtm.margins.trend import Smoothing
from xtm.notices import duration, warn

_ONE_RUN = Members({}, {})


@dataclass(frozen=True)
class Period:
    """Runs with their regressors, and the coordinates that label their axis."""

    runs: Runs
    steps: Steps
    coords: Mapping[Hashable, xr.Variable]

    @cached_property
    def scenario(self) -> np.ndarray:
        """(fields,): runs have the same number if they have the same forcing wherever they meet."""
        runs, forcing = self.runs, self.steps.forcing
        numbers, known = np.empty(len(forcing), int), list[np.ndarray]()
        for rows in np.split(np.arange(len(forcing)), np.flatnonzero(np.diff(runs.run)) + 1):
            at, own = runs.step[rows], forcing[rows]
            agreeing = (k for k, x in enumerate(known) if not (abs(x[at] - own) > 0).any())
            if (number := next(agreeing, len(known))) == len(known):
                known.append(np.full((len(runs.axis), forcing.shape[1]), np.nan))
            numbers[rows], known[number][at] = number, own
        return numbers

    @cached_property
    def one_of_each(self) -> tuple[Steps, np.ndarray]:
        """One run of each scenario, over all its times, and the step at which each field falls.

        Such a run starts afresh wherever one of the real ones does.
        """
        key = self.scenario * len(self.runs.axis) + self.runs.step
        _, first, step = np.unique(key, return_index=True, return_inverse=True)
        steps = self.steps[first]
        return replace(steps, history=history_from(steps.history == 0)), step


@dataclass(frozen=True)
class Timeline:
    """The training period.

    Attributes
    ----------
    axis : sorted in time
    step : float
        In years, if the times are dates.
    forcing : Dataset
        The predictors along the axis; it may have none. Where runs differ it has their dimensions
        too, and NaN at the times that a run lacked.
    smoothing : Smoothing or None
        How the default forcing was made.
    literal : bool
        Whether times are taken from the index as they stand, as models of format 1 take them.
    """

    axis: Axis
    step: float
    forcing: xr.Dataset
    literal: bool = False
    smoothing: Smoothing | None = None

    @property
    def dim(self) -> Hashable:
        return self.axis.dim

    @property
    def step_in_words(self) -> str:
        """Such as "6 hours"."""
        if self.axis.stamps.dtype.kind == "m":
            return duration(86400 * self.step)
        if not self.axis.dated:
            return f"{self.step:g} {self.axis.stamps.attrs.get('units', '')}".strip()
        for name, years in (("year", 1), ("month", MONTH)):
            if (count := round(self.step / years)) and abs(self.step / years / count - 1) < 0.1:
                return f"{count} {name}{'s' * (count > 1)}"
        stamps = self.axis.stamps.values[:1000]
        seconds = np.diff(stamps).astype("timedelta64[ms]").astype(float) / 1000
        return duration(seconds[abs(seconds - self.step / DAY * 86400).argmin()])

    def read(self, coords: Coords, size: int, dim: Hashable = None) -> Axis:
        """The times of another input, in the model's conventions, from its coordinates."""
        dim = self.dim if dim is None else dim
        if self.literal:
            return Axis.of(dim, coords.get(dim, xr.Variable((dim,), np.arange(size))))
        return read_axis(dim, coords, size, Like(self.axis, self.step))

    @property
    def has_scenarios(self) -> bool:
        return len(self.forcing.sizes) > 1

    def steps(self, runs: Runs, predictors: np.ndarray) -> Steps:
        return Steps(runs.history, runs.axis.phases(self.step)[runs.step], predictors)

    def predictors(
        self, forcing: xr.Dataset, runs: Runs, members: Members, stamps: int, own: bool = False
    ) -> np.ndarray:
        """(fields, predictors), for `runs` whose input had so many `stamps`.

        `own` says that `forcing` is this model's.
        """
        parts, member = [(forcing, np.arange(len(runs.rows)))], runs.rows // stamps
        if members.vary(forcing):
            each = enumerate(members.each(forcing))
            parts = [(part, np.flatnonzero(member == k)) for k, part in each if k in member]
        table = np.empty((len(member), len(forcing)))
        for part, rows in parts:
            part, (at, back) = along_time(part), np.unique(runs.step[rows], return_inverse=True)
            whole = own and part.sizes[self.dim] == len(self.axis)
            axis = self.axis if whole else self.forcing_axis(part)
            if axis is None and next(iter(part.sizes.values())) == len(runs.axis):
                part = part.isel({next(iter(part.sizes)): at})
            found = on_axis(part, axis, runs.axis[at], self.step)
            table[rows] = np.column_stack([v.values for v in found.values()])[back]
        return table

    def period(self, time: Any = None, forcing: Forcing | None = None) -> Period:
        """One run: over `time`, or else the forcing's times, or else the training period."""
        axis = self.axis if time is None else self._asked_for(time)
        if forcing is not None and self.has_scenarios:
            forcing = unpadded(without_copies(as_dataset(forcing, self.forcing), self.dim))
        if time is None and forcing is not None:
            given = along_time(as_dataset(forcing))
            ((dim, size),) = given.sizes.items()
            own = self.forcing_axis(given) if size > 1 else None
            if own and own.dated == self.axis.dated and is_about(usual_step(own), self.step):
                axis = self._asked_for(given[dim])
            elif own and own.dated and self.axis.dated and self.has_scenarios:
                axis = self._within(own)
        period = self.period_of(axis, np.ones((1, len(axis)), dtype=bool), forcing)
        rows = pd.Index(self.axis.times).get_indexer(period.runs.axis.times)
        fitted = self.axis[rows].labels if (rows >= 0).all() else {}
        return replace(period, coords={**fitted, **period.coords})

    def _within(self, coarser: Axis) -> Axis:
        """The training times in the span of a `coarser` axis; all, unless it lies among them."""
        step, ours = usual_step(coarser), self.axis.centered(self.step)
        first, last = np.quantile(coarser.centered(step), [0, 1]) + np.array([-step, step]) / 2
        inside = np.flatnonzero((ours > first) & (ours < last))
        among = inside.size and ours[0] - step < first and last < ours[-1] + step
        return self.axis[inside] if among else self.axis

    def forcing_axis(self, forcing: xr.Dataset) -> Axis | None:
        """A forcing may have a step of its own, and may have no times at all."""
        ((dim, size),) = forcing.sizes.items()
        coords = forcing.coords.variables
        if dim not in coords and not any(v.dims == (dim,) for v in coords.values()):
            return None
        if self.literal or not self.axis.dated:
            return Axis.of(dim, coords[dim]) if dim in coords else None
        index = coords.get(dim, xr.Variable((dim,), np.arange(size)))
        alone = read_axis(dim, coords, size)
        numbered_alike = dim == self.dim and not alone.dated and not are_years(index)
        in_step = alone.dated and (size == 1 or is_about(usual_step(alone), self.step))
        if not (numbered_alike or in_step):
            return alone
        own = self.read(coords, size, dim)
        return own if own.dated or dim in coords else None

    def _asked_for(self, time: Any) -> Axis:
        if isinstance(time, slice):
            return self.axis[self._rows_in(time)]
        if isinstance(time, str) or not np.size(time):
            raise TypeError(
                f"time= takes the times to emulate, as from xr.date_range; got {time!r}."
            )
        if isinstance(time, xr.DataArray) and time.ndim == 1:
            along = {n: v for n, v in time.coords.variables.items() if v.dims == time.dims}
            name = time.name if time.name in along and time.name != time.dims[0] else self.dim
            numbered_only = time.name == time.dims[0] not in along and along
            given = along if numbered_only else {**along, name: time.variable}
            given = {n: v for n, v in given.items() if n != time.dims[0] or n == self.dim}
            coords = {n: _renamed(v, self.dim) for n, v in given.items()}
        elif isinstance(time, pd.Index):
            coords = {self.dim: xr.IndexVariable((self.dim,), time.rename(None))}
        else:
            attrs = getattr(time, "attrs", {})
            coords = {self.dim: xr.Variable((self.dim,), np.ravel(time), attrs)}
        return self.read(coords, int(np.size(time)))

    def _rows_in(self, span: slice) -> np.ndarray:
        """By the index if that has labels of the slice's kind, and else by the dates."""
        index = self.axis.labels.get(self.dim, xr.Variable((self.dim,), np.arange(len(self.axis))))
        by_date = any(isinstance(e, str) or hasattr(e, "year") for e in (span.start, span.stop))
        if by_date and self.axis.dated and index.dtype.kind not in "MO":
            index = self.axis.stamps
        rows = xr.DataArray(np.arange(len(self.axis)), {self.dim: index}, (self.dim,))
        if not (found := rows.sel({self.dim: span})).size:
            raise ValueError(
                f"time={span} selects none of the training times, {self.axis.label(0)} to "
                f"{self.axis.label(-1)}. For other times give them all, as from xr.date_range."
            )
        return found.values

    def period_of(
        self,
        axis: Axis,
        present: np.ndarray,
        forcing: Forcing | None,
        values: np.ndarray | None = None,
        members: Members = _ONE_RUN,
    ) -> Period:
        """Runs that have the stamps `present` (runs, stamps); see `arrange`."""
        self.require_kind(axis)
        runs = arrange(axis, present, self.step, values)
        self._require_seasons(runs.axis)
        if len(runs.axis) > 3 and not runs.history.any():
            warn(
                f"No two of these times are {self.step_in_words} apart, as the model's were. "
                "They are taken as separate steps of that length, not as longer means."
            )
        if forcing is not None and not len(self.forcing):
            raise ValueError("This model has no forced response. Fit it with forcing= to use one.")
        predictors = np.empty((len(runs.rows), 0))
        if len(self.forcing):
            own = forcing is None
            given = (
                self._fitted(runs, members)
                if forcing is None
                else as_dataset(forcing, self.forcing)
            )
            predictors = self.predictors(given, runs, members, len(axis), own)
            self._warn_outside(predictors)
        return Period(runs, self.steps(runs, predictors), runs.axis.labels)

    def training_period(self, present: np.ndarray) -> Period:
        """Of the steps `present` (runs, steps) of the training runs. A run may have none."""
        runs = arrange(self.axis, present, self.step)
        predictors = np.empty((len(runs.rows), len(self.forcing)))
        for column, variable in zip(predictors.T, self.forcing.values(), strict=True):
            table = variable.values.reshape(-1, len(self.axis))
            table = table[~np.isnan(table).all(axis=1)]
            column[:] = table[runs.run * self.has_scenarios, runs.rows % len(self.axis)]
        runs = replace(runs, run=np.unique(runs.run, return_inverse=True)[1])
        return Period(runs, self.steps(runs, predictors), runs.axis.labels)

    def _fitted(self, runs: Runs, members: Members) -> xr.Dataset:
        """The training forcing, if it is plain which scenario these runs follow."""
        if not self.has_scenarios or members.are_named_in(self.forcing, self.dim):
            return self.forcing
        common = shared(self.forcing, self.dim)
        at = nearest(self.axis.centered(self.step), runs.axis.centered(self.step))[0]
        if (differ := np.isnan([v.values[at] for v in common.values()]).any(axis=0)).any():
            dims = [d for d in self.forcing.sizes if d != self.dim]
            raise ValueError(
                f"The training runs had different forcings, as at "
                f"{runs.axis.label(np.argmax(differ))}. Say which to follow with forcing=. "
                f"In Python, one is model.forcing.isel({', '.join(f'{dim}=0' for dim in dims)})."
            )
        return common

    def require_kind(self, axis: Axis) -> None:
        if axis.dated != self.axis.dated:
            raise TypeError(
                f"The model's times are like {self.axis.label(0)}, but these are like "
                f"{axis.label(0)}. Give dates for dates and numbers for numbers."
            )

    def _warn_outside(self, predictors: np.ndarray) -> None:
        for (name, fitted), new in zip(self.forcing.items(), predictors.T, strict=True):
            low, high = np.nanmin(fitted.values), np.nanmax(fitted.values)
            if (abs(new - new.clip(low, high)) > 1e-3 * (high - low)).any():
                warn(
                    f"The forcing {name!r} runs from {new.min():.6g} to {new.max():.6g}, outside "
                    f"the fitted range of {low:.6g} to {high:.6g}. The response there is an "
                    "extrapolation."
                )

    def _require_seasons(self, axis: Axis) -> None:
        if not axis.dated or self.step > 0.6:
            return
        seen, wanted = np.unique(self.axis.phases(self.step)[:, 0]), axis.phases(self.step)[:, 0]
        gap = nearest(np.concatenate([seen - 1, seen, seen + 1]), wanted)[1]
        if (unseen := gap > max(0.6 * self.step, 0.6 * MONTH)).any():
            raise ValueError(
                f"{axis.label(np.argmax(unseen))} falls in a season that the model never saw. "
                "Keep to the seasons of the training data, or fit the whole year."
            )


def _renamed(variable: xr.Variable, dim: Hashable) -> xr.Variable:
    renamed = variable.to_base_variable().copy(deep=False)
    renamed.dims = (dim,)
    return renamed
