"""Put observations at the steps that have their dates."""

from collections.abc import Mapping, Sequence

import numpy as np

from xtm.emulator.observing import Part
from xtm.labels.time.calendars import calendar_name, middles_on, slots, warn_of_longer_means
from xtm.labels.time.clock import Axis, nearest
from xtm.labels.time.spans import steps_between
from xtm.labels.time.stamps import LENGTH
from xtm.labels.time.timeline import Timeline
from xtm.notices import counted, option, phrase, warn
from xtm.observations.observed import Observed

_IN_ONE_STEP = "Several observed times fall in one step of the model. Resample them to its step."


def require_one(timeline: Timeline | None, part: Part, taker: str) -> None:
    """Raise unless it is of one field or run."""
    time = None if timeline is None else timeline.dim
    if extra := {d: n for d, n in part.matched.sizes.items() if n > 1 and d != time}:
        select = phrase(
            f"Select one, as in .isel({next(iter(extra))}=0)", "Give a file that holds only one"
        )
        raise ValueError(
            f"{taker} takes one {'run' if timeline else 'field'}, but this has {extra} besides. "
            f"{select}; {phrase('model.fill', 'xtm fill')} takes several."
        )
    if timeline is not None and part.axis is not None and part.observed.count:
        timeline.require_kind(part.axis)
        middles = part.axis.middles(timeline.step)[part.informative]
        if slots(middles, timeline.step).max() + 1 < len(middles):
            raise ValueError(_IN_ONE_STEP)


def warn_of_means(timeline: Timeline | None, parts: Mapping[int, Part]) -> None:
    """If what are taken as single steps look like means over longer ones."""
    part = next(iter(parts.values()), None)
    if part is not None and part.axis is not None and timeline is not None:
        stated = (v.attrs[LENGTH] for v in part.matched.given.values() if LENGTH in v.attrs)
        warn_of_longer_means(part.axis, next(stated, None), timeline.step, timeline.step_in_words)


def middles_of(part: Part, timeline: Timeline) -> np.ndarray:
    """Of the model's steps that it speaks of."""
    step = timeline.step
    if part.intervals is None:
        assert part.axis is not None
        return part.axis.middles(step)[part.informative]
    first, end = part.intervals.span(part.informative)
    around = steps_between(timeline.axis, step, first - step, end + step)
    inside = part.intervals.members(around)[part.informative].indices
    if not len(inside):
        raise ValueError(
            f"The mean at {part.intervals.axis.label(part.informative[0])} is of a season that the "
            "model never saw. Keep to the seasons of the training data."
        )
    return around.centered(step)[inside]


def covering(timeline: Timeline, parts: Sequence[Part]) -> Axis:
    """The model's steps, from the first that is observed to the last."""
    times, step = np.concatenate([middles_of(part, timeline) for part in parts]), timeline.step
    slack = step / 2 + 1.5 / 365 * any(_is_foreign(part, timeline) for part in parts)
    return steps_between(timeline.axis, step, times.min() - slack, times.max() + slack)


def placed(part: Part, timeline: Timeline | None, axis: Axis | None) -> Observed:
    """With each of its fields at the step of `axis` that has its date, or over those in it."""
    if timeline is None or axis is None:
        return part.observed.at(np.zeros(1, dtype=int))
    step, rows, at = timeline.step, part.informative, np.full(len(part.matched.values), -1)
    if part.intervals is not None:
        return part.observed.averaged(part.intervals.means(axis, rows))
    assert part.axis is not None
    middles = middles_on(axis, part.axis[rows], step)
    if (lacking := np.isnan(middles)).any():
        fault = (
            f"The {calendar_name(axis)} calendar of the samples lacks "
            f"{counted(lacking.sum(), 'observed time')}, such as "
            f"{part.axis.label(rows[lacking][0])}."
        )
        if lacking.all() or part.spans_time:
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


def _is_foreign(part: Part, timeline: Timeline) -> bool:
    """Whether its dates are of another calendar, in which they lie a little elsewhere."""
    return part.axis is not None and calendar_name(part.axis) != calendar_name(timeline.axis)
