"""The forcing and the regressors of a model of runs."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtm.fitting.reading import Data
from xtm.labels.attributes import carried
from xtm.labels.time.clock import DAY, MONTH, Runs, is_about
from xtm.labels.time.forcing import Forcing, as_dataset
from xtm.labels.time.timeline import Timeline
from xtm.layers.covariates import Covariates, cycles
from xtm.layers.steps import Steps
from xtm.margins.climatology import choose_design
from xtm.margins.design import Design
from xtm.margins.level import area_means
from xtm.margins.trend import smoothed_mean

_FEWEST_FIELDS = 8
_SMOOTHING_YEARS = 10.0  # the kernel's sd; like a 50-year LOWESS


@dataclass(frozen=True)
class Plan:
    """How the training fields relate to time. Independent fields have no timeline.

    Attributes
    ----------
    as_new : Steps
        As `steps`, but with a default forcing that each run has had no part in.
    covariates : Covariates or None
        What variability may depend on.
    """

    steps: Steps
    as_new: Steps
    timeline: Timeline | None = None
    design: Design | None = None
    covariates: Covariates | None = None


def plan_time(
    quantities: Sequence[Data], forcing: Forcing | None, names: Sequence[str | None]
) -> list[Plan]:
    """All the `quantities` get one forcing. By default it is from that with the clearest trend."""
    data = quantities[0]
    timeline, runs = data.timeline, data.runs
    if timeline is None or runs is None:
        steps = Steps.independent(len(data.values))
        return [Plan(steps, steps)] * len(quantities)
    if len(runs.rows) < _FEWEST_FIELDS or len(runs.axis) < 3:
        raise ValueError(
            f"time= needs at least 3 steps, and {_FEWEST_FIELDS} fields in all; there are "
            f"{len(runs.axis)} and {len(runs.rows)}. Give longer runs, or fit each time on its own."
        )
    most, from_others, source = _most_harmonics(timeline, runs.run[-1] + 1), None, 0
    if forcing is None:
        defaults = {
            k: _default_forcing(each, most, names[k])
            for k, each in enumerate(quantities)
            if each.known is None
        }
        if defaults:
            source = max(defaults, key=lambda k: defaults[k].clarity)
            timeline, from_others, _ = defaults[source]
        columns = [variable.values[runs.step] for variable in timeline.forcing.values()]
        predictors = np.reshape(columns, (len(columns), len(runs.rows))).T
    else:
        given = as_dataset(forcing)
        predictors = timeline.predictors(given, runs, data.members, data.stamps)
        _require_informative([*given], predictors.T)
        timeline = replace(timeline, forcing=_as_fitted(given, predictors, data, runs))
    steps = timeline.steps(runs, predictors)
    as_new = steps if from_others is None else replace(steps, forcing=from_others[:, None])
    return [
        Plan(
            steps,
            as_new,
            timeline if k == source else replace(timeline, smoothing=None),
            choose_design(each.values, steps, most if each.known is None else (0, 0)),
            Covariates.of(steps, most) if each.known is None else None,
        )
        for k, each in enumerate(quantities)
    ]


def _as_fitted(given: xr.Dataset, predictors: np.ndarray, data: Data, runs: Runs) -> xr.Dataset:
    """On the training times, and with the runs' dimensions if it varies along them."""
    axis, members = runs.axis, data.members
    sizes, labels = (members.sizes, members.labels()) if members.vary(given) else ({}, {})
    table = np.full((len(given), math.prod(sizes.values()), len(axis)), np.nan)
    table[:, runs.rows // data.stamps if sizes else 0, runs.step] = predictors.T
    variables = {
        name: ((*sizes, axis.dim), values.reshape(*sizes.values(), -1), carried(given[name].attrs))
        for name, values in zip(given, table, strict=True)
    }
    return xr.Dataset(variables, {**labels, **axis.labels})


def _most_harmonics(timeline: Timeline, runs: int) -> tuple[int, int]:
    """Of the year and of the day: none for a cycle that the steps do not resolve or go round."""
    if not timeline.axis.dated:
        return 0, 0
    step, span = timeline.step, np.ptp(timeline.axis.times) + timeline.step
    year = min(6, round(0.5 / step)) if step < 0.6 and span > 0.9 else 0
    days = 1.9 if runs == 1 else 0.9  # one day of one run cannot tell its cycle from its weather
    day = min(3, round(0.5 * DAY / step)) if step < 0.6 * DAY and span > days * DAY else 0
    return year, day


class _Default(NamedTuple):
    """`from_others` is as from `smoothed_mean`. `clarity` is the trend's share of the variance."""

    timeline: Timeline
    from_others: np.ndarray | None = None
    clarity: float = -1.0


def _default_forcing(data: Data, most: tuple[int, int], subject: str | None) -> _Default:
    assert data.runs is not None
    assert data.timeline is not None
    runs, axis, step = data.runs, data.runs.axis, data.timeline.step
    span = np.ptp(axis.times)
    if (most[0] and span < 1.5) or (most[1] and span < 1.5 * DAY):  # a trend looks like the cycle
        return _Default(data.timeline)
    widths = step, max(10 * step, span / 12)
    if axis.dated and span > 1.5:
        widths = max(step, 1.0), max(step, _SMOOTHING_YEARS)
    harmonics = (min(most[0], 6 if is_about(step, MONTH) else 3, len(runs.rows) // 8), most[1])
    times, phases = axis.centered(step)[runs.step], axis.phases(step)[runs.step]
    forcing, means = np.empty(len(axis)), area_means(data.values, data.cells.areas)
    forcing[runs.step], from_others, smoothing = smoothed_mean(
        means, runs.run, times, phases, harmonics, widths
    )
    if np.ptp(forcing) <= 1e-9 * np.max(data.values.survey.high - data.values.survey.low):
        return _Default(data.timeline)
    attrs = {"long_name": "smoothed area mean" + (f" of {subject}" if subject else "")} | {
        k: v for k, v in data.frame.attrs.items() if k == "units"
    }
    name = "smoothed_mean" if "area_mean" in (axis.dim, *axis.labels) else "area_mean"
    predictors = xr.Dataset({name: (axis.dim, forcing, attrs)}, axis.labels)
    without_cycles = means - cycles(phases, harmonics)[:, 1:] @ smoothing.cycles
    clarity = float(np.var(forcing[runs.step]) / np.var(without_cycles))
    timeline = replace(data.timeline, forcing=predictors, smoothing=smoothing)
    return _Default(timeline, from_others, clarity)


def _require_informative(names: list[Hashable], columns: np.ndarray) -> None:
    for name, column in zip(names, columns, strict=True):
        if np.ptp(column) <= 1e-12 * abs(column).max():
            raise ValueError(
                f"The forcing {name!r} is constant, so no response to it can be fitted. Leave it "
                "out."
            )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(columns)))[0] < 1e-10:
        raise ValueError(
            f"The forcings {names} are collinear. Leave out one that the others imply."
        )
