"""The model given some observations."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import samples
from xtm.emulator.observing import (
    Error,
    Limit,
    Observations,
    Over,
    Part,
    limited_parts,
    observed_parts,
    warn_of_outlying,
)
from xtm.emulator.placing import covering, placed, require_one, warn_of_means
from xtm.labels import Forcing
from xtm.labels.time.calendars import middles_on, slots
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.model import density
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler, steps_of
from xtm.model.segments import sampler_for
from xtm.notices import about, counted, each_once, option, phrase, quietly, require_flag
from xtm.observations import density as given_some
from xtm.observations.checks import require_agreement
from xtm.observations.events import EventSampler
from xtm.observations.observed import Observed
from xtm.observations.order import in_their_order
from xtm.observations.sampler import ConditionalSampler
from xtm.seeds import Seed

OBSERVED = "The observed field"


class Conditional:
    """The distribution of a field, or a run, given observations. See `Emulator.condition`."""

    def __init__(self, whole: Multivariate, calls: tuple[Mapping[int, Part], ...] = ()) -> None:
        self._whole, self._calls = whole, calls
        self._parts: dict[int, list[Part]] = {}
        for k, part in (pair for call in calls for pair in call.items()):
            with about(whole.layout.subject(k)):
                require_one(whole.last.timeline, part, phrase("condition", "--given"))
            if part.observed.count:
                self._parts.setdefault(k, []).append(part)
        for k, parts in self._parts.items():
            with about(whole.layout.subject(k)):
                self._require_agreement(k, parts)
        # Runs have to wait for their times and their forcing.
        self._of_one_field = None if whole.last.timeline else self._sampler(None)

    @each_once()
    def condition(
        self,
        observed: Observations | None = None,
        *,
        error: Error = None,
        over: Over = None,
        above: Limit = None,
        below: Limit = None,
    ) -> "Conditional":
        """Given these observations too; as `Emulator.condition`."""
        whole, limits = self._whole, [x for x in ((above, 1), (below, -1)) if x[0] is not None]
        if limits and (observed is not None or error is not None):
            raise TypeError(
                f"{option('above')} and {option('below')} take the place of observed values, and "
                f"have no {option('error')}. To give both kinds, condition on each in turn."
            )
        if not limits and observed is None and (over is not None or error is not None):
            raise TypeError(f"Give the observed values, or {option('above')} or {option('below')}.")
        calls = [limited_parts(whole, *each, over) for each in limits]
        calls = calls or [observed_parts(whole, observed, error, over, OBSERVED)]
        given = Conditional(whole, (*self._calls, *calls))
        warn_of_means(whole.last.timeline, calls[0])
        return given

    def sample(
        self,
        size: int,
        rng: Seed = None,
        *,
        chunks: samples.Chunks = None,
        dim: Hashable = "realization",
        time: Any = None,
        forcing: Forcing | None = None,
        texture: bool = True,
    ) -> Any:
        """As `Emulator.sample`. Each draw meets the exact observations, and is made whole.

        Given means over steps, `time` is by default what the observations cover.
        """
        require_flag(texture, "texture")
        parts = [part for call in self._calls for part in call.values()]
        timeline, informative = self._whole.last.timeline, [x for x in parts if x.observed.count]
        if time is None and timeline is not None and any(x.intervals for x in informative):
            time = covering(timeline, informative)
        period = self._whole.last.period(time, forcing)
        sampler = self._of_one_field or self._sampler(period)
        if not texture and any(model.texture is not None for model in sampler.models):
            sampler = replace(sampler, model=self._whole.plain.last)
        labels = {name: label for part in parts for name, label in part.matched.labels.items()}
        along = samples.Along.of(period, labels)
        return samples.sample(self._whole, sampler, along, size, rng, chunks, dim)

    def log_prob(self, fields: Fields, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of the unobserved cells of each field or run, given exact cell values.

        The observed cells are taken as observed, whatever `fields` holds there. In a run, each
        step is scored given the past and its own observations. Texture is left out.
        """
        whole, all_inputs = self._whole, self._whole.given(fields, "The input", forcing)
        if not self._parts:
            return density.log_prob(whole, all_inputs)
        observed = self._observed(period := all_inputs[0].period)
        sampler = ConditionalSampler(whole.last, steps_of(period), observed)
        return density.labelled(all_inputs[0], given_some.log_prob(whole, all_inputs, sampler))

    def __repr__(self) -> str:
        count = sum(part.observed.count for parts in self._parts.values() for part in parts)
        return f"<xtm.Emulator given {counted(count, 'observed value')}>"

    def _observed(self, period: Period | None) -> dict[int, Observed]:
        timeline, axis = self._whole.last.timeline, None if period is None else period.runs.axis
        return {
            k: Observed.joined([placed(part, timeline, axis) for part in parts])
            for k, parts in self._parts.items()
        }

    def _sampler(self, period: Period | None) -> Sampler:
        model, steps, observed = self._whole.last, steps_of(period), self._observed(period)
        if not observed:
            return sampler_for(model, steps)
        mended = in_their_order(self._whole, observed, len(steps), OBSERVED)
        has_limits = any(own.has_limits for own in observed.values())
        sampler = (EventSampler if has_limits else ConditionalSampler)(model, steps, mended)
        warn_of_outlying(self._whole.layout, sampler, None if period is None else period.runs.axis)
        return sampler if has_limits else model.drawing_given(sampler)

    def _require_agreement(self, quantity: int, parts: list[Part]) -> None:
        model, axis = self._whole.models[quantity], None
        if model.timeline is not None and any(part.spans_time for part in parts):
            axis = covering(model.timeline, parts)
            with quietly():
                joined = Observed.joined([placed(part, model.timeline, axis) for part in parts])
            return require_agreement(model, joined.seen, axis)
        places = [np.zeros(1, int)] * len(parts)
        if model.timeline is not None:
            step, axes = model.timeline.step, [part.axis for part in parts if part.axis]
            times = np.concatenate([middles_on(model.timeline.axis, own, step) for own in axes])
            _, first, slot = np.unique(slots(times, step), return_index=True, return_inverse=True)
            places = np.split(slot, np.cumsum([*map(len, axes)])[:-1])
            axis = axes[0][first] if len(axes) == 1 else None
        moved = [part.observed.at(at) for part, at in zip(parts, places, strict=True)]
        require_agreement(model, Observed.joined(moved).seen, axis)
