"""The forcing of runs that are given none: the trend of their area mean."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtm.fitting.reading import Data
from xtm.labels.forcing.predictors import Derived
from xtm.labels.time.clock import DAY, MONTH, is_about
from xtm.labels.time.timeline import Timeline
from xtm.layers.covariates import cycles
from xtm.margins.design import BENDS, solver
from xtm.margins.residuals import Residuals
from xtm.margins.trend import fit_trend
from xtm.tables.table import Table

_CELLS = 200
_NEGLIGIBLE = 0.02  # of a steady trend's sd


class DefaultForcing(NamedTuple):
    """`of_others` is as in a `Trend`. `explained_variance` is the trend's share of the variance."""

    timeline: Timeline
    of_others: np.ndarray | None = None
    explained_variance: float = -1.0


def default_forcing(data: Data, most: tuple[int, int], subject: str | None) -> DefaultForcing:
    """`most` limits the harmonics of the year and the day, and `subject` names the variable."""
    assert data.runs is not None
    assert data.timeline is not None
    runs, axis, step = data.runs, data.runs.axis, data.timeline.step
    span = np.ptp(axis.times)
    if (most[0] and span < 1.5) or (most[1] and span < 1.5 * DAY):  # a trend looks like the cycle
        return DefaultForcing(data.timeline)
    harmonics = (min(most[0], 6 if is_about(step, MONTH) else 3, len(runs.rows) // 8), most[1])
    times, phases = axis.centered(step), axis.phases(step)[runs.step]
    areas = data.cells.areas
    means = data.cells.with_constants(
        data.values.each(lambda x: np.einsum("fc,c", x.values, areas))
    )
    trend = fit_trend(
        means, runs.run, times[runs.step], phases, harmonics, _decorrelation_time(data, harmonics)
    )
    forcing = np.empty(len(axis))
    forcing[runs.step] = trend.of_all
    forcing = forcing.clip(*data.cells.with_constants(np.array(data.values.survey.ends)))
    if is_flat := np.ptp(forcing) <= 1e-9 * np.max(
        data.values.survey.high - data.values.survey.low
    ):
        forcing[:] = forcing.mean()
    attrs = {"long_name": "smoothed area mean" + (f" of {subject}" if subject else "")} | {
        k: v for k, v in data.frame.attrs.items() if k == "units"
    }
    name = "smoothed_mean" if "area_mean" in (axis.dim, *axis.labels) else "area_mean"
    timeline = replace(
        data.timeline,
        forcing=xr.Dataset({name: (axis.dim, forcing, attrs)}, axis.labels),
        smoothing=trend.smoothing,
        derived=Derived(trend=_residual_trend(forcing, times)),
    )
    if is_flat:
        return DefaultForcing(timeline, None, 0.0)
    without_cycles = means - trend.smoothing.cycle(phases)
    explained_variance = float(np.var(trend.of_all) / np.var(without_cycles))
    return DefaultForcing(
        timeline, forcing[runs.step] + trend.of_others - trend.of_all, explained_variance
    )


def _decorrelation_time(data: Data, harmonics: tuple[int, int]) -> float:
    """That expected of an area mean: a year, a step or a typical cell's, whichever is longest."""
    assert data.runs is not None
    assert data.timeline is not None
    runs, step = data.runs, data.timeline.step
    steps, times = data.timeline.training_steps(runs), runs.axis.times[runs.step]
    slow = np.vander((times - times.mean()) / np.ptp(times), 4)[:, :-1]
    regressors = np.column_stack([cycles(steps.phases, harmonics), slow])
    some = data.values.some_cells(_CELLS)
    residuals = Residuals.of(Table.of(some - regressors @ (solver(regressors) @ some)), steps)
    return max(step * np.median(residuals.inflation) / 2, step, float(runs.axis.dated))


def _residual_trend(forcing: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The residual of a linear trend from −1 to 1, regressed on the `forcing`; None if it is small.

    A trend that cancels in the area mean follows this.
    """
    trend = 2 * (times - times[0]) / np.ptp(times) - 1
    powers = np.vander((forcing - forcing.mean()) / (np.ptp(forcing) or 1), 2 + BENDS)
    residuals = trend - powers @ (solver(powers) @ trend)
    return residuals if residuals.std() > _NEGLIGIBLE * trend.std() else None
