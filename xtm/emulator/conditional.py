"""The model given some observed cells."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import density, drawing
from xtm.emulator.evidence import Evidence, Patterns
from xtm.emulator.inputs import Given, on_model_grid, time_axis, warn_of_ignored
from xtm.emulator.stages import Stages
from xtm.labels.clock import nearest
from xtm.labels.forcing import Forcing
from xtm.labels.timeline import Period
from xtm.margins.steps import Steps
from xtm.notices import counted
from xtm.seeds import Seed

_WHAT = "The observed field"


class Conditional:
    """The distribution of a field, or a run, given its observed cells. See `Emulator.condition`."""

    def __init__(self, stages: Stages, observed: xr.DataArray) -> None:
        self._stages, self._on_grid = stages, np.empty((0, len(stages.cells.source)))
        self._patterns: Patterns = {}
        if isinstance(observed, xr.DataArray) and not observed.size:  # an empty list of stations
            return
        matched, timeline = on_model_grid(stages, observed, _WHAT), stages.timeline
        extra = {
            d: n for d, n in matched.sizes.items() if n > 1 and (not timeline or d != timeline.dim)
        }
        if extra:
            raise ValueError(
                f"condition takes one {'run' if timeline else 'field'}, but this has {extra} "
                f"besides. Select one, as in .isel({next(iter(extra))}=0)."
            )
        warn_of_ignored(stages, matched.values, _WHAT)
        if timeline is None:
            self._on_grid = matched.values
            self._evidence(None)
            return
        informative = np.flatnonzero(~np.isnan(matched.values).all(axis=1))
        self._axis = time_axis(matched, timeline.dim, _WHAT)[informative]
        self._on_grid = matched.values[informative]
        if len(informative):
            timeline.require_kind(self._axis)

    def sample(
        self,
        size: int,
        rng: Seed = None,
        *,
        chunks: drawing.Chunks = None,
        dim: Hashable = "realization",
        time: Any = None,
        forcing: Forcing | None = None,
    ) -> xr.DataArray:
        """As `Emulator.sample`. The observed cells come back exactly."""
        period = self._stages.period(time, forcing)
        return drawing.sample(self._stages, period, self._evidence(period), size, rng, chunks, dim)

    def log_prob(self, fields: xr.DataArray, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of the unobserved cells of each field or run.

        The observed cells are taken as observed, whatever `fields` holds there.
        """
        given = Given.of(self._stages, fields, "The input", forcing)
        return density.log_prob(given, self._evidence(given.period))

    def __repr__(self) -> str:
        count = np.count_nonzero(~np.isnan(self._on_grid))
        return f"<xtm.Emulator given {counted(int(count), 'observed value')}>"

    def _evidence(self, period: Period | None) -> Evidence | None:
        if np.isnan(self._on_grid).all():
            return None
        steps, at = Steps.independent(1), np.zeros(1, dtype=int)
        if period is not None:
            steps, at = period.one_run, self._places(period)
        return Evidence.of(self._stages, steps, at, self._on_grid, self._patterns)

    def _places(self, period: Period) -> np.ndarray:
        """The step of `period` at which each observation falls."""
        assert self._stages.timeline is not None
        step, axis = self._stages.timeline.step, period.runs.axis
        at, distance = nearest(axis.centered(step), self._axis.centered(step))
        if (astray := distance >= step / 2).any():
            raise ValueError(
                f"The observation at {self._axis.label(np.argmax(astray))} is not among the times "
                f"from {axis.label(0)} to {axis.label(-1)}. Drop it, or pass a time= that includes "
                "it."
            )
        if len(np.unique(at)) < len(at):
            raise ValueError(
                "Several observed times fall in one step of the model. Resample them to its step."
            )
        return at
