"""The time axis of a model of runs, and the steps of any other period."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.clock import (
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
from xtm.labels.forcing import Forcing, as_dataset, on_axis
from xtm.layers.steps import Steps
from xtm.notices import warn


@dataclass(frozen=True)
class Period:
    """Runs with their regressors, and the coordinates that label their axis."""

    runs: Runs
    steps: Steps
    coords: dict[Hashable, xr.Variable]

    @property
    def one_run(self) -> Steps:
        """A single run over the whole axis, which starts afresh wherever one of the runs does."""
        steps = self.steps[np.unique(self.runs.step, return_index=True)[1]]
        return replace(steps, history=history_from(steps.history == 0))


@dataclass(frozen=True)
class Timeline:
    """The training period.

    Attributes
    ----------
    dim : name of the time dimension
    step : float
        In years, if the times are dates.
    coords : dict
        The coordinates along `dim`, sorted in time.
    forcing : Dataset
        The predictors along `dim`; it may have none.
    """

    dim: Hashable
    step: float
    coords: dict[Hashable, xr.Variable]
    forcing: xr.Dataset

    @cached_property
    def axis(self) -> Axis:
        return Axis(self.coords[self.dim])

    @property
    def cadence(self) -> str:
        names = {"annual": 1, "monthly": MONTH, "daily": DAY, "hourly": DAY / 24}
        known = [
            name for name, step in names.items() if self.axis.dated and is_about(self.step, step)
        ]
        return known[0] if known else "regular"

    def steps(self, runs: Runs, forcing: xr.Dataset) -> Steps:
        predictors = np.reshape(
            [v.values for v in forcing.values()], (len(forcing), len(runs.axis))
        ).T
        return Steps(runs.history, runs.axis.phases(self.step)[runs.step], predictors[runs.step])

    def period(self, time: Any = None, forcing: Forcing | None = None) -> Period:
        """One run: over `time`, or else the forcing's times, or else the training period."""
        if time is None and forcing is not None:
            given = as_dataset(forcing)
            (dim,) = given.sizes
            own = (
                Axis.of(dim, given[dim].variable)
                if dim in given.coords and given.sizes[dim] > 1
                else None
            )
            if own and own.dated == self.axis.dated and is_about(usual_step(own), self.step):
                time = given[dim]
        if time is None:
            return self.period_of(self.axis, np.ones((1, len(self.axis)), dtype=bool), forcing)
        if isinstance(time, slice):
            time = xr.DataArray(self.axis.stamps, {self.dim: self.axis.stamps}).sel(
                {self.dim: time}
            )
        if isinstance(time, str) or not np.size(time):
            raise TypeError(
                f"time= takes the times to emulate, as from xr.date_range; got {time!r}."
            )
        stamps = (
            time.variable if isinstance(time, xr.DataArray) else xr.Variable(("t",), np.ravel(time))
        )
        axis = Axis.of(self.dim, stamps)
        return self.period_of(axis, np.ones((1, len(axis)), dtype=bool), forcing)

    def period_of(
        self,
        axis: Axis,
        present: np.ndarray,
        forcing: Forcing | None,
        values: np.ndarray | None = None,
    ) -> Period:
        """Runs that have the stamps `present` (runs, stamps); see `arrange`."""
        self.require_kind(axis)
        runs = arrange(axis, present, self.step, values)
        self._require_seasons(runs.axis)
        if len(runs.axis) > 3 and not runs.history.any():
            warn(
                f"No two of these times are one {self.cadence} step apart, as the model's were. "
                "They are taken as separate steps of that length, not as longer means."
            )
        if forcing is not None and not len(self.forcing):
            raise ValueError("This model has no forced response. Fit it with forcing= to use one.")
        predictors = self.forcing
        if len(self.forcing):
            given = self.forcing if forcing is None else as_dataset(forcing, self.forcing)
            predictors = on_axis(given, runs.axis, self.step)
            self._warn_outside(predictors)
        same = runs.axis.stamps.dtype == self.axis.stamps.dtype and np.array_equal(
            runs.axis.times, self.axis.times
        )
        coords = {**(self.coords if same else {}), self.dim: runs.axis.stamps}
        return Period(runs, self.steps(runs, predictors), coords)

    def require_kind(self, axis: Axis) -> None:
        if axis.dated != self.axis.dated:
            raise TypeError(
                f"The model's times are like {self.axis.label(0)}, but these are like "
                f"{axis.label(0)}. Give dates for dates and numbers for numbers."
            )

    def _warn_outside(self, predictors: xr.Dataset) -> None:
        for name, fitted in self.forcing.items():
            low, high, new = fitted.values.min(), fitted.values.max(), predictors[name].values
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
