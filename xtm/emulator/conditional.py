"""The model given some observed cells."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import samples
from xtm.labels.matching import Matched
from xtm.labels.time.clock import nearest
from xtm.labels.time.forcing import Forcing
from xtm.labels.time.timeline import Period
from xtm.model import density
from xtm.model.inputs import Given, in_cells, on_model_grid, time_axis, warn_of_ignored
from xtm.model.model import Model
from xtm.model.sampler import Sampler, steps_of
from xtm.notices import counted
from xtm.observations.observations import Observations
from xtm.observations.sampler import ConditionalSampler
from xtm.seeds import Seed

OBSERVED = "The observed field"


def observed_field(model: Model, observed: xr.DataArray) -> Matched | None:
    """On the model's grid, or None for an empty list of stations."""
    if isinstance(observed, xr.DataArray) and not observed.size:
        return None
    return on_model_grid(model, observed, OBSERVED)


class Conditional:
    """The distribution of a field, or a run, given its observed cells. See `Emulator.condition`."""

    def __init__(self, model: Model, observed: Matched | None) -> None:
        self._model, timeline = model, model.timeline
        self._observations: Observations | None = None
        self._labels = {} if observed is None else observed.labels
        if observed is None:
            return
        extra = {
            d: n for d, n in observed.sizes.items() if n > 1 and (not timeline or d != timeline.dim)
        }
        if extra:
            raise ValueError(
                f"condition takes one {'run' if timeline else 'field'}, but this has {extra} "
                f"besides. Select one, as in .isel({next(iter(extra))}=0)."
            )
        informative = np.flatnonzero(~np.isnan(observed.values).all(axis=1))
        if timeline is not None:
            self._axis = time_axis(observed, timeline, OBSERVED)[informative]
        if not len(informative):
            return
        if timeline is not None:
            timeline.require_kind(self._axis)
        on_grid = observed.values[informative]
        values = in_cells(model, on_grid)
        warn_of_ignored(model, on_grid, values, OBSERVED)
        self._observations = Observations.of(model, on_grid, values)

    def sample(
        self,
        size: int,
        rng: Seed = None,
        *,
        chunks: samples.Chunks = None,
        dim: Hashable = "realization",
        time: Any = None,
        forcing: Forcing | None = None,
    ) -> xr.DataArray:
        """As `Emulator.sample`. The observed cells come back exactly."""
        period = self._model.period(time, forcing)
        sampler = Sampler(self._model, steps_of(period))
        if self._observations is not None:
            at, model = self._places(period), self._model.for_conditioning()
            sampler = ConditionalSampler(model, sampler.steps, self._observations, at)
        return samples.sample(sampler, period, size, rng, chunks, dim, self._labels)

    def log_prob(self, fields: xr.DataArray, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of the unobserved cells of each field or run.

        The observed cells are taken as observed, whatever `fields` holds there.
        """
        given = Given.of(self._model, fields, "The input", forcing)
        if self._observations is None:
            return density.log_prob(given)
        return self._observations.log_prob(given, self._places(given.period))

    def __repr__(self) -> str:
        count = 0 if self._observations is None else self._observations.count
        return f"<xtm.Emulator given {counted(count, 'observed value')}>"

    def _places(self, period: Period | None) -> np.ndarray:
        """The step of `period` at which each observation falls."""
        if period is None or self._model.timeline is None:
            return np.zeros(1, dtype=int)
        step, axis = self._model.timeline.step, period.runs.axis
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
