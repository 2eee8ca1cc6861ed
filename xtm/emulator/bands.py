"""The 90% intervals that pictures show, from the model's alternatives."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xtm.emulator.estimate import Interval, alternatives
from xtm.evaluation.regions import Regions
from xtm.evaluation.return_levels import DRAWS_BEYOND, extents_of, levels_of, some_cells
from xtm.labels.forcing.paths import Paths
from xtm.labels.time.timeline import Period
from xtm.model.model import Model
from xtm.model.moments import anomalies_of
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import counted, label_of, option
from xtm.seeds import stream
from xtm.system import progress
from xtm.uncertainty.alternatives import why_unknown

_LEVEL = 0.9
_MOST_STEPS, _STEPS_A_YEAR, _MOST_PATHS = 400, 12, 10
_FEWEST_FIELDS = 200


def of_forced(
    whole: Multivariate,
    quantity: int,
    period: Period,
    paths: Paths | None,
    weights: np.ndarray,
    entropy: int,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Some times; and by path, (3, times): the mean under those `weights`, and its interval."""
    names = _names(paths)
    rows, point = _points(period)
    each = [(period.steps if paths is None else paths.steps_of(k))[rows] for k in range(len(names))]

    def averaged(values: np.ndarray) -> np.ndarray:
        return np.bincount(point, values) / np.bincount(point)

    fitted, some = (
        whole.up_to(quantity),
        period.steps.picked(period.steps.segments(_FEWEST_FIELDS, 4)),
    )
    usual = anomalies_of(fitted)[-1]

    def spread(model: Model) -> np.ndarray:
        """Of its anomalies, always with the same random numbers."""
        return Sampler(model, some).anomalies(stream(0), -(-_FEWEST_FIELDS // len(some)))[-1].std(0)

    relative = usual.sd / spread(fitted)

    def means(model: Model) -> np.ndarray:
        anomalies = usual._replace(sd=relative * spread(model))
        return np.array([averaged(anomalies.mean_through(model, x) @ weights) for x in each])

    found = np.stack(_with_interval(whole, quantity, means, entropy), axis=1)
    if paths is not None:
        for own, present in zip(found, paths.present.reshape(len(names), -1), strict=True):
            own[:, averaged(present[rows]) < 1] = np.nan
    return averaged(period.runs.axis.times[rows]), dict(zip(names, found, strict=True))


def of_return_levels(whole: Multivariate, quantity: int, scores: xr.Dataset) -> xr.DataArray | None:
    """(2, tail, return_period, extent), if the model can have alternatives.

    The emulated levels of the `scores` are moved by as much as the alternatives' differ from the
    model's, with the same random numbers and at the steps of training.
    """
    if any(map(why_unknown, whole.models)):
        return None
    emulated, fitted = scores["return_level"].sel(source="emulated"), whole.up_to(quantity)
    periods, training, regions = (
        emulated["return_period"].values,
        fitted.training_steps,
        Regions.of(fitted),
    )
    fields = max(DRAWS_BEYOND * int(periods.max()), _FEWEST_FIELDS)
    steps, cells = training.picked(training.segments(fields)), some_cells(len(fitted.cells.points))
    weights = regions.weights[extents_of(regions)].T

    def levels(model: Model) -> np.ndarray:
        groups = Sampler(model, steps).groups(0, -(-fields // len(steps)))
        tables = (group.reshape(-1, group.shape[-1]) for group in groups)
        series = [np.hstack([x[:, cells], x[:, regions.probes] @ weights]) for x in tables]
        return levels_of(np.vstack(series), periods, len(cells))

    own, *ends = _with_interval(whole, quantity, levels, 0)
    band = xr.concat([emulated + (end - own) for end in ends], "end")
    return band if fitted.bounds is None else band.clip(*fitted.bounds[:2])


def _with_interval(
    whole: Multivariate, quantity: int, statistic: Callable[[Model], np.ndarray], entropy: int
) -> tuple[np.ndarray, ...]:
    interval = Interval(_LEVEL)
    others = alternatives(whole, interval.count, entropy)
    for other in progress.bar(True, iterable=others, total=interval.count, desc="Estimating"):
        interval.add(statistic(other.up_to(quantity)))
    return statistic(whole.up_to(quantity)), *interval.ends


def _points(period: Period) -> tuple[np.ndarray, np.ndarray]:
    """Some steps, and the point of the picture that each counts for: by year, if they are many."""
    axis = period.runs.axis
    years = np.floor(axis.times).astype(int) - int(np.floor(axis.times[0]))
    counts = np.bincount(years)
    if not axis.dated or np.count_nonzero(counts == 0) + 4 > len(counts) or counts.max() == 1:
        rows = np.unique(np.linspace(0, len(axis) - 1, _MOST_STEPS).round().astype(int))
        return rows, np.arange(len(rows))
    whole_years = np.flatnonzero(counts > 0.95 * counts.max())
    count = min(counts.max(), _STEPS_A_YEAR)
    places = (np.arange(count) + 0.5) / count
    starts = years.searchsorted(whole_years)[:, None]
    rows = starts + (counts[whole_years, None] * places).astype(int)
    return rows.ravel(), np.arange(len(whole_years)).repeat(count)


def _names(paths: Paths | None) -> list[str]:
    if paths is None:
        return ["forced response"]
    if (count := int(np.prod([*paths.sizes.values()]))) > _MOST_PATHS:
        raise ValueError(
            f"{option('forcing')} has {counted(count, 'path')}, and this view shows up to "
            f"{_MOST_PATHS}. Select some."
        )
    labels = [
        [*map(label_of, paths.coords[dim].values)] if dim in paths.coords else [*map(str, range(n))]
        for dim, n in paths.sizes.items()
    ]
    shape = tuple(paths.sizes.values())
    return [", ".join(x[k] for x, k in zip(labels, at, strict=True)) for at in np.ndindex(shape)]
