"""The model given some observations."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import samples
from xtm.emulator.observing import (
    Error,
    Observations,
    Over,
    Part,
    observed_parts,
    warn_of_outlying,
)
from xtm.labels import Forcing
from xtm.labels.time.calendars import calendar_name, middles_on, slots, warn_of_longer_means
from xtm.labels.time.clock import Axis, nearest
from xtm.labels.time.stamps import LENGTH
from xtm.labels.time.timeline import Period, Timeline
from xtm.labels.variables.layout import Fields
from xtm.model import density
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler, steps_of
from xtm.model.segments import sampler_for
from xtm.notices import about, counted, each_once, option, phrase, warn
from xtm.observations import density as given_some
from xtm.observations.checks import require_agreement
from xtm.observations.observed import Observed
from xtm.observations.order import in_their_order
from xtm.observations.sampler import ConditionalSampler
from xtm.seeds import Seed

OBSERVED = "The observed field"
_IN_ONE_STEP = "Several observed times fall in one step of the model. Resample them to its step."


class Conditional:
    """The distribution of a field, or a run, given observations. See `Emulator.condition`."""

    def __init__(self, whole: Multivariate, calls: tuple[Mapping[int, Part], ...] = ()) -> None:
        self._whole, self._calls = whole, calls
        self._parts: dict[int, list[Part]] = {}
        for k, part in (pair for call in calls for pair in call.items()):
            with about(whole.layout.subject(k)):
                _require_one(whole.last.timeline, part)
            if part.observed.count:
                self._parts.setdefault(k, []).append(part)
        for k, parts in self._parts.items():
            with about(whole.layout.subject(k)):
                self._require_agreement(k, parts)
        # Runs have to wait for their times and their forcing.
        self._of_one_field = None if whole.last.timeline else self._sampler(None)

    @each_once()
    def condition(
        self, observed: Observations, *, error: Error = None, over: Over = None
    ) -> "Conditional":
        """Given these observations too; as `Emulator.condition`."""
        more = observed_parts(self._whole, observed, error, over, OBSERVED)
        given = Conditional(self._whole, (*self._calls, more))
        part, timeline = next(iter(more.values()), None), self._whole.last.timeline
        if part is not None and part.axis is not None and timeline is not None:
            stated = (v.attrs[LENGTH] for v in part.matched.given.values() if LENGTH in v.attrs)
            days = next(stated, None)
            warn_of_longer_means(part.axis, days, timeline.step, timeline.step_in_words)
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
    ) -> Any:
        """As `Emulator.sample`. Each draw meets the exact observations, and is made whole."""
        period = self._whole.last.period(time, forcing)
        sampler = self._of_one_field or self._sampler(period)
        parts = (part for call in self._calls for part in call.values())
        labels = {name: label for part in parts for name, label in part.matched.labels.items()}
        along = samples.Along.of(period, labels)
        return samples.sample(self._whole, sampler, along, size, rng, chunks, dim)

    def log_prob(self, fields: Fields, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of the unobserved cells of each field or run, given exact cell values.

        The observed cells are taken as observed, whatever `fields` holds there. In a run, each
        step is scored given the past and its own observations.
        """
        whole, all_inputs = self._whole, self._whole.given(fields, "The input", forcing)
        if not self._parts:
            return density.log_prob(whole, all_inputs)
        period = all_inputs[0].period
        sampler = ConditionalSampler(whole.last, steps_of(period), self._observed(period))
        return density.labelled(all_inputs[0], given_some.log_prob(whole, all_inputs, sampler))

    def __repr__(self) -> str:
        count = sum(part.observed.count for parts in self._parts.values() for part in parts)
        return f"<xtm.Emulator given {counted(count, 'observed value')}>"

    def _observed(self, period: Period | None) -> dict[int, Observed]:
        timeline, axis = self._whole.last.timeline, None if period is None else period.runs.axis
        return {
            k: Observed.joined([_placed(part, timeline, axis) for part in parts])
            for k, parts in self._parts.items()
        }

    def _sampler(self, period: Period | None) -> Sampler:
        model, steps, observed = self._whole.last, steps_of(period), self._observed(period)
        if not observed:
            return sampler_for(model, steps)
        mended = in_their_order(self._whole, observed, len(steps), OBSERVED)
        sampler = ConditionalSampler(model, steps, mended)
        warn_of_outlying(self._whole.layout, sampler, None if period is None else period.runs.axis)
        return model.drawing_given(sampler)

    def _require_agreement(self, quantity: int, parts: list[Part]) -> None:
        model, axis = self._whole.models[quantity], None
        places = [np.zeros(1, int)] * len(parts)
        if model.timeline is not None:
            step, axes = model.timeline.step, [part.axis for part in parts if part.axis]
            times = np.concatenate([middles_on(model.timeline.axis, own, step) for own in axes])
            _, first, slot = np.unique(slots(times, step), return_index=True, return_inverse=True)
            places = np.split(slot, np.cumsum([*map(len, axes)])[:-1])
            axis = axes[0][first] if len(axes) == 1 else None
        moved = [part.observed.at(at) for part, at in zip(parts, places, strict=True)]
        require_agreement(model, Observed.joined(moved).seen, axis)


def _require_one(timeline: Timeline | None, part: Part) -> None:
    time = None if timeline is None else timeline.dim
    if extra := {d: n for d, n in part.matched.sizes.items() if n > 1 and d != time}:
        select = phrase(
            f"Select one, as in .isel({next(iter(extra))}=0)", "Give a file that holds only one"
        )
        raise ValueError(
            f"{phrase('condition', '--given')} takes one {'run' if timeline else 'field'}, but "
            f"this has {extra} besides. {select}; {phrase('model.fill', 'xtm fill')} takes "
            "several."
        )
    if timeline is not None and part.axis is not None and part.observed.count:
        timeline.require_kind(part.axis)
        middles = part.axis.middles(timeline.step)[_informative(part)]
        if slots(middles, timeline.step).max() + 1 < len(middles):
            raise ValueError(_IN_ONE_STEP)


def _informative(part: Part) -> np.ndarray:
    return np.flatnonzero(~np.isnan(part.matched.values).all(axis=1))


def _placed(part: Part, timeline: Timeline | None, axis: Axis | None) -> Observed:
    """With each of its fields at the step of `axis` that has its date."""
    if timeline is None or axis is None or part.axis is None:
        return part.observed.at(np.zeros(1, dtype=int))
    step, rows, at = timeline.step, _informative(part), np.full(len(part.matched.values), -1)
    middles = middles_on(axis, part.axis[rows], step)
    if (lacking := np.isnan(middles)).any():
        fault = (
            f"The {calendar_name(axis)} calendar of the samples lacks "
            f"{counted(lacking.sum(), 'observed time')}, such as "
            f"{part.axis.label(rows[lacking][0])}."
        )
        if lacking.all():
            raise ValueError(f"{fault} Move the observations to a date that it has.")
        warn(f"{fault} Those observations are left out; all others keep their dates.")
    rows = rows[~lacking]
    at[rows], distance = nearest(axis.centered(step), middles[~lacking])
    if (astray := distance >= step / 2).any():
        raise ValueError(
            f"The observation at {part.axis.label(rows[astray][0])} is not among the times from "
            f"{axis.label(0)} to {axis.label(-1)}. Drop it, or pass a {option('time')} that "
            "includes it."
        )
    if len(np.unique(at[rows])) < len(rows):
        raise ValueError(_IN_ONE_STEP)
    return part.observed.at(at)
