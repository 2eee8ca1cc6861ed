"""The model given some observed cells."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtm.emulator import samples
from xtm.labels.matching import Matched
from xtm.labels.time.clock import Axis, nearest
from xtm.labels.time.forcing import Forcing
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.selecting import select
from xtm.model import density
from xtm.model.inputs import in_cells, on_model_grid, time_axis, warn_of_ignored
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate, driven
from xtm.model.sampler import Sampler, steps_of
from xtm.notices import about, counted, each_once
from xtm.observations.observations import Observations
from xtm.observations.sampler import ConditionalSampler
from xtm.observations.stepwise import Seen
from xtm.seeds import Seed

OBSERVED = "The observed field"


def observed_fields(whole: Multivariate, observed: Fields) -> dict[int, Matched]:
    """By quantity, on the model's grid. An empty list of stations is left out."""
    found = {}
    for k, da in enumerate(select(whole.layout, observed, OBSERVED)):
        if da is not None and not (isinstance(da, xr.DataArray) and not da.size):
            with about(whole.layout.subject(k)):
                found[k] = on_model_grid(whole.models[k], da, OBSERVED)
    return found


class _Observed(NamedTuple):
    """Of one quantity. `axis` has their times, in a model of runs."""

    observations: Observations
    axis: Axis | None


class Conditional:
    """The distribution of a field, or a run, given its observed cells. See `Emulator.condition`."""

    @each_once()
    def __init__(self, whole: Multivariate, observed: Mapping[int, Matched]) -> None:
        self._whole, self._observed = whole, dict[int, _Observed]()
        self._labels = {k: matched.labels for k, matched in observed.items()}
        for k, matched in observed.items():
            with about(whole.layout.subject(k)):
                if (own := _read(whole.models[k], matched)) is not None:
                    self._observed[k] = own

    def sample(
        self,
        size: int,
        rng: Seed = None,
        *,
        chunks: samples.Chunks = None,
        dim: Hashable = "realization",
        time: Any = None,
        forcing: Forcing | None = None,
    ) -> Any:
        """As `Emulator.sample`. The observed cells come back exactly."""
        period = self._whole.last.period(time, forcing)
        sampler = Sampler(self._whole.last, steps_of(period))
        sampler = self._sampler(period) if self._observed else sampler
        return samples.sample(self._whole, sampler, period, size, rng, chunks, dim, self._labels)

    def log_prob(self, fields: Fields, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of the unobserved cells of each field or run.

        The observed cells are taken as observed, whatever `fields` holds there.
        """
        whole, givens = self._whole, self._whole.given(fields, "The input", forcing)
        if not self._observed:
            return density.log_prob(whole, givens)
        sampler, values = self._sampler(givens[0].period), []
        self._require_density(sampler)
        for k, given in enumerate(givens):
            with about(whole.layout.subject(k)):
                own = sampler.seen.get(k)
                filled = own.observations.filled(given, own.at) if own else given.values()
                values.append(density.scorable(given, filled))
        totals = [
            seen.observations.log_prob(given, values[k], seen.at)
            if (seen := sampler.seen.get(k))
            else density.of_fields(given)
            for k, given in enumerate(driven(givens, values))
        ]
        return density.labelled(givens[0], np.sum(totals, axis=0))

    def __repr__(self) -> str:
        count = sum(own.observations.count for own in self._observed.values())
        return f"<xtm.Emulator given {counted(count, 'observed value')}>"

    def _sampler(self, period: Period | None) -> ConditionalSampler:
        seen = {
            k: Seen(own.observations, _places(self._whole.models[k], own.axis, period))
            for k, own in self._observed.items()
        }
        return ConditionalSampler(self._whole.for_conditioning(seen).last, steps_of(period), seen)

    def _require_density(self, sampler: ConditionalSampler) -> None:
        if sampler.informed:
            names, (earlier, later) = self._whole.layout.names, min(sampler.informed.items())
            raise ValueError(
                f"There is no exact density here: {names[later[-1]]} is observed, but "
                f"{names[earlier]}, which the model draws before it, is not observed everywhere. "
                "Observe that too, or judge the draws of sample instead."
            )


def _read(model: Model, observed: Matched) -> _Observed | None:
    """None if all is NaN."""
    timeline, axis = model.timeline, None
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
        axis = time_axis(observed, timeline, OBSERVED)[informative]
    if not len(informative):
        return None
    if timeline is not None and axis is not None:
        timeline.require_kind(axis)
    on_grid = observed.values[informative]
    values = in_cells(model, on_grid)
    warn_of_ignored(model, on_grid, values, OBSERVED)
    return _Observed(Observations.of(model, on_grid, values), axis)


def _places(model: Model, observed: Axis | None, period: Period | None) -> np.ndarray:
    """The step of `period` at which each observation falls."""
    if period is None or model.timeline is None or observed is None:
        return np.zeros(1, dtype=int)
    step, axis = model.timeline.step, period.runs.axis
    at, distance = nearest(axis.centered(step), observed.centered(step))
    if (astray := distance >= step / 2).any():
        raise ValueError(
            f"The observation at {observed.label(np.argmax(astray))} is not among the times "
            f"from {axis.label(0)} to {axis.label(-1)}. Drop it, or pass a time= that includes "
            "it."
        )
    if len(np.unique(at)) < len(at):
        raise ValueError(
            "Several observed times fall in one step of the model. Resample them to its step."
        )
    return at
