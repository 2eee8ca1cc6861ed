"""The forcing and the regressors of a model of runs."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xtm.fitting.default_forcing import default_forcing
from xtm.fitting.reading import Data
from xtm.labels.attributes import carried
from xtm.labels.forcing.alignment import require_finite
from xtm.labels.forcing.predictors import Derived
from xtm.labels.time.clock import DAY, SEASONAL, Runs
from xtm.labels.time.timeline import Timeline
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.margins.climatology_fit import with_harmonics
from xtm.margins.design import BENDS, Design
from xtm.notices import option

_FEWEST_FIELDS = 8
_LAGS = (40.0, 10.0)  # years: of the deeper ocean, and of its mixed layer


@dataclass(frozen=True)
class Plan:
    """How the training fields relate to time. Independent fields have no timeline.

    Attributes
    ----------
    as_new : Steps
        As `steps`, but each run has a default forcing that was estimated without that run.
    covariates : Covariates or None
        What variability may depend on.
    unforced : (cells,), or None
        The weights of the area mean, if that was found to have no trend.
    """

    steps: Steps
    as_new: Steps
    timeline: Timeline | None = None
    design: Design | None = None
    covariates: Covariates | None = None
    unforced: np.ndarray | None = None


def plan_time(
    quantities: Sequence[Data],
    forcing: xr.Dataset | bool | None,
    names: Sequence[str | None],
    has_prior: bool,
) -> list[Plan]:
    """The plan of each quantity. All get the same forcing.

    The default forcing comes from the quantity whose trend explains most of its variance. A
    forcing may be constant if the fit `has_prior`.
    """
    data = quantities[0]
    timeline, runs = data.timeline, data.runs
    if timeline is None or runs is None:
        steps = Steps.independent(len(data.values))
        return [Plan(steps, steps)] * len(quantities)
    if len(runs.rows) < _FEWEST_FIELDS or len(runs.axis) < 3:
        raise ValueError(
            f"{option('time')} needs at least 3 steps, and {_FEWEST_FIELDS} fields in all; there "
            f"are {len(runs.axis)} and {len(runs.rows)}. Give longer runs, or fit each time on "
            "its own."
        )
    most, of_others, source = _most_harmonics(timeline, runs.run[-1] + 1), None, 0
    if isinstance(forcing, xr.Dataset):
        timeline = _with_forcing(timeline, forcing, data, has_prior)
    elif forcing is None:
        defaults = {
            k: default_forcing(each, most, names[k])
            for k, each in enumerate(quantities)
            if each.known is None
        }
        if defaults:
            source = max(defaults, key=lambda k: defaults[k].explained_variance)
            timeline, of_others, _ = defaults[source]
    steps = as_new = timeline.training_steps(runs)
    if of_others is not None:
        as_new = replace(steps, forcing=np.column_stack([of_others, steps.forcing[:, 1:]]))
    design = _design(timeline, steps)
    return [
        Plan(
            steps,
            as_new,
            timeline if k == source else replace(timeline, smoothing=None),
            with_harmonics(design, each.values, steps, most if each.known is None else (0, 0)),
            Covariates.of(steps, most, len(design.center)) if each.known is None else None,
            each.cells.areas if design.center and timeline.predictors.is_flat else None,
        )
        for k, each in enumerate(quantities)
    ]


def _design(timeline: Timeline, steps: Steps) -> Design:
    """The design of the forced response, without the seasonal and diurnal cycles."""
    if not len(timeline.forcing):
        return Design()
    forcing, derived = steps.forcing[:, : len(timeline.forcing)], timeline.derived
    low, high = forcing.min(axis=0), forcing.max(axis=0)
    if _are_constant(forcing.T).all():
        return Design()
    center, scale = (tuple((x / 2).tolist()) for x in (high + low, high - low))
    has_trend = derived.trend is not None and not timeline.predictors.is_flat
    return Design((0, 0), center, scale, BENDS, has_trend, len(derived.lags))


def _with_forcing(timeline: Timeline, given: xr.Dataset, data: Data, has_prior: bool) -> Timeline:
    runs = data.all_runs
    assert runs is not None
    paths = timeline.paths(given, runs, data.members, data.stamps) if given.sizes else []
    predictors = np.empty((len(runs.rows), len(given)))
    if not given.sizes:
        predictors[:] = given.to_dataarray().values
        require_finite(predictors[:1], given, runs.axis)
    for rows, steps, path in paths:
        predictors[rows] = path.at(path.wanted)[steps]
    if has_prior and _are_constant(predictors.T).all():
        return replace(timeline, forcing=_as_fitted(given, predictors, data, runs))
    _require_informative([*given], predictors[~data.shared].T)
    years = 365 if timeline.axis.stamps.dtype.kind == "m" else 1  # durations are counted in days
    lags = Derived(tuple(years * x for x in _LAGS), (0.0,) * len(_LAGS) * len(given))
    timeline = replace(timeline, forcing=_as_fitted(given, predictors, data, runs), derived=lags)
    earliest = min((path for *_, path in paths), key=lambda path: path.wanted[0])
    return replace(timeline, derived=timeline.predictors.after(earliest).derived)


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
    year = min(6, round(0.5 / step)) if step < SEASONAL and span > 0.9 else 0
    days = 1.9 if runs == 1 else 0.9  # one day of one run cannot tell its cycle from its weather
    day = min(3, round(0.5 * DAY / step)) if step < 0.6 * DAY and span > days * DAY else 0
    return year, day


def _are_constant(columns: np.ndarray) -> np.ndarray:
    return np.ptp(columns, axis=1) <= 1e-12 * abs(columns).max(axis=1)


def _require_informative(names: list[Hashable], columns: np.ndarray) -> None:
    for name, is_constant in zip(names, _are_constant(columns), strict=True):
        if is_constant:
            raise ValueError(
                f"The forcing {name!r} is constant, so no response to it can be fitted. Leave it "
                "out."
            )
    if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(columns)))[0] < 1e-10:
        raise ValueError(
            f"The forcings {names} are collinear. Leave out one that the others imply."
        )
