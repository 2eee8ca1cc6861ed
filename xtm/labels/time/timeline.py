"""The time axis of a model of runs, and the steps of any other period."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import Forcing
from xtm.labels.forcing.alignment import (
    Alignment,
    Path,
    aligned,
    path_of,
    require_finite,
)
from xtm.labels.forcing.predictors import Derived, Predictors
from xtm.labels.forcing.reading import along_time, as_dataset
from xtm.labels.forcing.scenarios import Members, shared, unpadded, without_copies
from xtm.labels.time.asked import asked_for, covered_by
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
from xtm.labels.time.spans import in_seasons
from xtm.labels.time.spellings import are_years
from xtm.layers.steps import Steps
from xtm.margins.trend import Smoothing
from xtm.notices import duration, option, phrase, warn

_ONE_RUN = Members({}, {})
_FAR = 0.1  # of the fitted range of a predictor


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
    derived : Derived
    borrowed : (low, high), or empty
        The range of the predictors in which the response is known, if priors have widened it.
    literal : bool
        Whether times are taken from the index as they stand, as models of format 1 take them.
    """

    axis: Axis
    step: float
    forcing: xr.Dataset
    literal: bool = False
    smoothing: Smoothing | None = None
    derived: Derived = field(default_factory=Derived)
    borrowed: tuple[tuple[float, ...], ...] = ()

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

    @property
    def has_calendar(self) -> bool:
        """Whether its times are dates or years."""
        return self.axis.dated or are_years(self.axis.stamps)

    @cached_property
    def predictors(self) -> Predictors:
        """It must have a forcing."""
        tables = [variable.values.reshape(-1, len(self.axis)) for variable in self.forcing.values()]
        table = np.stack(tables, axis=-1)
        runs = table[~np.isnan(table).all(axis=(1, 2))]
        return Predictors(self.axis.centered(self.step), runs, self.derived)

    @property
    def known_range(self) -> np.ndarray:
        """(2, predictors): where the response was fitted, or borrowed."""
        own = [[end(x.values) for x in self.forcing.values()] for end in (np.nanmin, np.nanmax)]
        return np.array(self.borrowed or own)

    @property
    def columns(self) -> int:
        """Of `Steps.forcing`."""
        return self.predictors.fitted.shape[2] if len(self.forcing) else 0

    def steps(self, runs: Runs, predictors: np.ndarray) -> Steps:
        return Steps(runs.history, runs.axis.phases(self.step)[runs.step], predictors)

    def training_steps(self, runs: Runs, at: np.ndarray | None = None) -> Steps:
        """Of training runs, whose fields are `at` those places on `axis`, if not at their steps."""
        if not len(self.forcing):
            return self.steps(runs, np.empty((len(runs.rows), 0)))
        at = runs.step if at is None else at
        return self.steps(runs, self.predictors.fitted[runs.run * self.has_scenarios, at])

    def paths(
        self, forcing: xr.Dataset, runs: Runs, members: Members, stamps: int, own: bool = False
    ) -> list[tuple[np.ndarray, np.ndarray, Path]]:
        """For `runs` whose input had so many `stamps`: some fields, their steps, and their path.

        `own` says that `forcing` is this model's.
        """
        parts, member = [(forcing, np.arange(len(runs.rows)))], runs.rows // stamps
        if members.vary(forcing):
            each = enumerate(members.each(forcing))
            parts = [(part, np.flatnonzero(member == k)) for k, part in each if k in member]
        found = []
        for part, rows in parts:
            part, (at, back) = along_time(part), np.unique(runs.step[rows], return_inverse=True)
            whole = own and part.sizes[self.dim] == len(self.axis)
            axis = self.axis if whole else self.forcing_axis(part)
            ((dim, size),) = part.sizes.items()
            if axis is None and size == len(runs.axis):
                part, size = part.isel({dim: at}), len(at)
            alignment = aligned(axis, size, runs.axis[at], self.step)
            found.append((rows, back, path_of(part, alignment, runs.axis[at])))
        return found

    def alignment(self, forcing: xr.Dataset, axis: Axis) -> Alignment:
        """Of a forcing along time alone."""
        (size,) = forcing.sizes.values()
        return aligned(self.forcing_axis(forcing), size, axis, self.step)

    def to_draw(self, forcing: Forcing) -> xr.Dataset:
        """Like members of one scenario count as one, and so the model's own forcing serves."""
        self._require_response()
        given = as_dataset(forcing, self.forcing)
        return unpadded(without_copies(given, self.dim)) if self.has_scenarios else given

    def period(
        self, time: Any = None, forcing: Forcing | None = None, warns: bool = True
    ) -> Period:
        """One run: over `time`, or else what the forcing covers, or else the training period.

        `warns` is False where the caller warns of a forcing outside the fitted range.
        """
        axis, given = asked_for(self, time), None if forcing is None else self.to_draw(forcing)
        if time is None and given is not None and given.sizes:
            axis = covered_by(self, along_time(given))
        period = self.period_of(axis, np.ones((1, len(axis)), dtype=bool), given, warns=warns)
        rows = pd.Index(self.axis.times).get_indexer(period.runs.axis.times)
        fitted = self.axis[rows].labels if (rows >= 0).all() else {}
        return replace(period, coords={**fitted, **period.coords})

    def forcing_axis(self, forcing: xr.Dataset) -> Axis | None:
        """A forcing may have a step of its own, and may have no times at all."""
        ((dim, size),) = forcing.sizes.items()
        coords = forcing.coords.variables
        if dim not in coords and not any(v.dims == (dim,) for v in coords.values()):
            return None
        if self.literal or not self.axis.dated:
            if dim in coords and coords[dim].dtype.kind in "SUT":
                return read_axis(dim, coords, size)
            return Axis.of(dim, coords[dim]) if dim in coords else None
        index = coords.get(dim, xr.Variable((dim,), np.arange(size)))
        alone = read_axis(dim, coords, size)
        numbered_alike = dim == self.dim and not alone.dated and not are_years(index)
        in_step = alone.dated and (size == 1 or is_about(usual_step(alone), self.step))
        if not (numbered_alike or in_step):
            return alone
        own = self.read(coords, size, dim)
        return own if own.dated or dim in coords else None

    def period_of(
        self,
        axis: Axis,
        present: np.ndarray,
        forcing: Forcing | None,
        values: np.ndarray | None = None,
        members: Members = _ONE_RUN,
        warns: bool = True,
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
        if forcing is not None:
            self._require_response()
        columns = np.empty((len(runs.rows), self.columns))
        if len(self.forcing):
            own = forcing is None
            given = (
                self._fitted(runs, members)
                if forcing is None
                else as_dataset(forcing, self.forcing)
            )
            if given.sizes:
                paths = self.paths(given, runs, members, len(axis), own)
                values = np.vstack([path.at(path.wanted) for *_, path in paths])
                for rows, steps, path in paths:
                    columns[rows] = self.predictors.along(path)[steps]
            else:
                require_finite(values := given.to_dataarray().values[None], given, runs.axis)
                columns[:] = self.predictors.steady(values[0])
            if warns:
                self.warn_outside(values)
        return Period(runs, self.steps(runs, columns), runs.axis.labels)

    def training_period(self, present: np.ndarray) -> Period:
        """Of the steps `present` (runs, steps) of the training runs. A run may have none."""
        runs = arrange(self.axis, present, self.step)
        steps = self.training_steps(runs, runs.rows % len(self.axis))
        runs = replace(runs, run=np.unique(runs.run, return_inverse=True)[1])
        return Period(runs, steps, runs.axis.labels)

    def _require_response(self) -> None:
        if not len(self.forcing):
            raise ValueError(
                f"This model has no forced response. Fit it with {option('forcing')} to use one."
            )

    def _fitted(self, runs: Runs, members: Members) -> xr.Dataset:
        """The training forcing, if it is plain which scenario these runs follow."""
        if not self.has_scenarios or members.are_named_in(self.forcing, self.dim):
            return self.forcing
        common = shared(self.forcing, self.dim)
        at = nearest(self.axis.centered(self.step), runs.axis.centered(self.step))[0]
        if (differ := np.isnan([v.values[at] for v in common.values()]).any(axis=0)).any():
            first = ", ".join(f"{dim}=0" for dim in self.forcing.sizes if dim != self.dim)
            raise ValueError(
                "The training runs had different forcings, as at "
                f"{runs.axis.label(np.argmax(differ))}. Say which to follow with "
                f"{option('forcing')}."
                + phrase(f" In Python, one is model.forcing.isel({first}).", "")
            )
        return common

    def require_kind(self, axis: Axis) -> None:
        if axis.dated != self.axis.dated:
            raise TypeError(
                f"The model's times are like {self.axis.label(0)}, but these are like "
                f"{axis.label(0)}. Give dates for dates and numbers for numbers; {option('time')} "
                "also takes years, such as range(2071, 2101)."
            )

    def warn_outside(self, values: np.ndarray) -> None:
        """If any of the `values` (any, predictors) is far from those that were fitted."""
        for name, low, high, new in zip(self.forcing, *self.known_range, values.T, strict=True):
            if not (abs(new - new.clip(low, high)) > _FAR * (high - low) + 1e-6 * abs(high)).any():
                continue
            outcome = "The response there is an extrapolation."
            if self.predictors.is_flat:
                outcome = (
                    "The training data showed no trend in it, so no response was learned and it "
                    "changes nothing. Fit runs that warm or cool."
                )
            warn(
                f"The forcing {name!r} runs from {new.min():.6g} to {new.max():.6g}, outside the "
                f"fitted range of {low:.6g} to {high:.6g}. {outcome}"
            )

    def _require_seasons(self, axis: Axis) -> None:
        if not (in_season := in_seasons(self.axis, self.step, axis)).all():
            raise ValueError(
                f"{axis.label(np.argmin(in_season))} falls in a season that the model never saw. "
                "Keep to the seasons of the training data, or fit the whole year."
            )
