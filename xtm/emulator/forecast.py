"""Continue a record."""

from contextlib import suppress

import numpy as np
import pandas as pd

from xtm.emulator import samples
from xtm.emulator.observing import Observations, Part, observed_parts, warn_of_outlying
from xtm.emulator.placing import middles_of, placed, require_one, warn_of_means
from xtm.labels import Forcing
from xtm.labels.time.calendars import middles_on
from xtm.labels.time.clock import Axis, arrange
from xtm.labels.time.spans import steps_between
from xtm.labels.time.timeline import Period, Timeline
from xtm.labels.variables.layout import Fields
from xtm.layers.steps import Steps
from xtm.model.continuation import memory_of
from xtm.model.inputs import area_means
from xtm.model.later_forcing import continued_forcing
from xtm.model.multivariate import Multivariate
from xtm.notices import about, each_once, option, phrase, warn
from xtm.observations.forecast import ForecastSampler
from xtm.observations.observed import Observed
from xtm.observations.order import in_their_order
from xtm.observations.sampler import ConditionalSampler
from xtm.seeds import Seed

_RECENT = "The recent record"
_MOST_STEPS = 10**6
_FARTHEST = 10.0  # in sd, as for any observation


@each_once()
def forecast(
    whole: Multivariate,
    recent: Observations,
    count: int,
    size: int,
    rng: Seed,
    forcing: Forcing | None,
) -> Fields:
    if (timeline := whole.last.timeline) is None:
        raise ValueError(f"A forecast needs a model of runs; fit one with {option('time')}.")
    samples.require_count(count, name := phrase("steps", "--steps"), "the model's steps")
    if count > _MOST_STEPS:
        raise ValueError(f"{name} must be at most {_MOST_STEPS:,}; got {count:,}.")
    samples.require_size(size)
    is_table = isinstance(recent, pd.DataFrame)  # its stations may lie between cells
    parts = observed_parts(whole, recent, 0.0 if is_table else None, None, _RECENT)
    for k, part in parts.items():
        with about(whole.layout.subject(k)):
            require_one(timeline, part, phrase("forecast", "xtm forecast"))
    if not (parts := {k: part for k, part in parts.items() if len(part.observed.seen)}):
        raise ValueError(f"{_RECENT} has no value in any modelled cell. Check how it was selected.")
    warn_of_means(timeline, parts)
    axis, known = _axis(timeline, [*parts.values()], count)
    observed = {k: placed(part, timeline, axis) for k, part in parts.items()}
    default = _default_forcing(whole, axis, known, observed) if forcing is None else forcing
    # What lies further back than the model remembers would only cost time.
    last = min(own.seen.step.max() for own in observed.values())
    first = max(last - memory_of(whole.models), 0)
    future = timeline.period(axis[np.arange(known, len(axis))], default)
    past = _past(timeline, axis[np.arange(first, known)], default)
    history = arrange(axis, np.arange(len(axis))[None] >= first, timeline.step).history
    both = (np.vstack(x) for x in zip(*map(_regressors, (past.steps, future.steps)), strict=True))
    steps, moved = Steps(history, *both), np.maximum(np.arange(len(axis)) - first, -1)
    observed = {k: own.at(moved) for k, own in observed.items()}
    ordered = in_their_order(whole, observed, known - first, _RECENT)
    given = ConditionalSampler(whole.last, steps[: known - first], ordered)
    sampler = ForecastSampler(whole.last, steps[known - first :], given, steps)
    if given.known_past is None or max(abs(x).max() for x in given.known_past) > _FARTHEST:
        warn_of_outlying(whole.layout, given, past.runs.axis)
    if not history[known - first]:
        warn(
            f"The model's next step, {axis.label(known)}, does not follow on "
            f"{axis.label(known - 1)}, so the forecast knows nothing of the recent record."
        )
    labels = {name: v for part in parts.values() for name, v in part.matched.labels.items()}
    along = samples.Along.of(future, {n: v for n, v in labels.items() if n not in future.coords})
    return samples.sample(whole, sampler, along, size, rng, None, "realization")


def _axis(timeline: Timeline, parts: list[Part], count: int) -> tuple[Axis, int]:
    """The model's steps over the record and `count` more; and how many are the record's."""
    step, axes = timeline.step, [part.axis for part in parts if part.axis is not None]
    times = np.concatenate([middles_on(timeline.axis, axis, step) for axis in axes])
    if np.isnan(times).all():  # `placed` will say that the calendar lacks them
        times = np.concatenate([middles_of(part, timeline) for part in parts])
    first, end, reach = np.nanmin(times) - step / 2, np.nanmax(times) + step / 2, (count + 1) * step
    while True:  # a model of one season has few steps in a year
        axis = steps_between(timeline.axis, step, first, end + reach)
        if len(axis) >= (known := int(np.sum(axis.centered(step) < end))) + count:
            return axis[np.arange(known + count)], known
        reach *= 2


def _default_forcing(
    whole: Multivariate, axis: Axis, known: int, observed: dict[int, Observed]
) -> Forcing | None:
    """Beyond training it goes on in a line, which the area means of the `known` steps correct."""
    k = whole.source_of_forcing
    model, timeline = whole.models[k], whole.models[k].timeline
    if timeline is None or timeline.smoothing is None:
        return None
    means = np.full(len(axis), np.nan)
    if k in observed:
        means[:known] = area_means(model, observed[k].in_cells(known))
    return continued_forcing(timeline, axis, means)


def _past(timeline: Timeline, axis: Axis, forcing: Forcing | None) -> Period:
    """A forcing may cover the forecast alone, if the model has its own for the record."""
    try:
        return timeline.period(axis, forcing, warns=False)
    except ValueError:
        with suppress(ValueError):
            return timeline.period(axis, None, warns=False)
        raise


def _regressors(steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    return steps.phases, steps.forcing
