"""What a model has learned, in words and in the data's units. No layer is known here by name."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from xtm.evaluation.variogram import pairs_of_cells
from xtm.geometry.space import surface_distance
from xtm.layers.contract import forward, inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_STEPS, _FIELDS, _DISTANCES = 12, 200, 14


def learned(model: Model) -> dict[str, str]:
    units = str(model.frame.attrs.get("units", "")).strip()
    units = "" if units in ("", "1") else f" {units}"
    steps = _through_the_year(model)
    mean, sd, on_bound = _moments(model, steps)
    means, sds = mean.mean(axis=0), np.sqrt(np.mean(sd**2, axis=0))
    lines = {
        "mean": _across_cells(means, units, 4),
        "spread": f"an sd of {_across_cells(sds, units, 2)}",
    }
    if model.bounds is not None:
        lines["bounds"] = f"about {on_bound:.0%} of the values sit on a bound"
    if len(steps) > 1 and np.ptp(mean, axis=0).any():
        lines["cycles"] = f"the mean swings by {_across_cells(np.ptp(mean, axis=0), units, 2)}"
    if (timeline := model.timeline) is not None and len(timeline.forcing):
        ends = timeline.predictors.fitted.reshape(-1, timeline.columns)
        span = "first step to last"
        if timeline.borrowed:
            ends = model.training_steps.forcing[[0, 0]]
            span = "{:.3g} to {:.3g}, the priors' range included".format(
                *(x[0] for x in timeline.borrowed)
            )
            ends[:, : len(timeline.forcing)] = timeline.borrowed
        elif timeline.has_scenarios:
            ends, span = ends[[np.nanargmin(ends[:, 0]), np.nanargmax(ends[:, 0])]], "least to most"
        first, last = (
            _moments(model, replace(steps, forcing=0 * steps.forcing + end))[0]
            for end in ends[[0, -1]]
        )
        change = _across_cells((last - first).mean(axis=0), units, 2)
        lines["forcing"] = f"from {span}, the mean changes by {change}"
    if len(model.cells.points) > 2:
        lines["in space"] = _correlation(model)
    return lines


def _across_cells(values: np.ndarray, units: str, digits: int) -> str:
    low, middle, high = (_number(x, digits) for x in np.quantile(values, [0, 0.5, 1]))
    if low == high:
        return f"{middle}{units}"
    return f"{middle}{units} in a typical cell, from {low} to {high}{units}"


def _number(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}') + 0.0:,g}"


def _through_the_year(model: Model) -> Steps:
    """A few steps that cover the cycles, at the mean forcing."""
    if (timeline := model.timeline) is None:
        return Steps.independent(1)
    phases = np.unique(timeline.axis.phases(timeline.step).round(3), axis=0)
    if len(phases) > _STEPS:  # at even places in the year, and in turn at each hour
        hours = np.unique(phases[:, 1])
        places = np.arange(_STEPS) / _STEPS
        phases = phases[(places * len(phases)).astype(int)]
        phases[:, 1] = hours[(places * 5 % 1 * len(hours)).astype(int)]
    forcing = np.array([float(variable.mean()) for variable in timeline.forcing.values()])
    forcing = timeline.predictors.steady(forcing) if len(forcing) else forcing
    return Steps(np.zeros(len(phases), int), phases, np.tile(forcing, (len(phases), 1)))


def _moments(model: Model, steps: Steps) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and sd (steps, cells), and the share of values on a bound, of normal anomalies."""
    margins, shape = model.margins, (len(steps), len(model.cells.points))
    size = float(np.sqrt(np.mean(model.map.anomalies[:_FIELDS] ** 2)))
    if model.map.centered:
        size /= np.sqrt(1 - 1 / model.map.fields)
    median = inverse(margins, np.zeros(shape), steps)
    first, second = np.zeros((2, *shape))
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        departure = inverse(margins, np.full(shape, size * node), steps) - median
        first += weight * departure
        second += weight * departure**2
    on_bound = 0.0
    for bound, side in zip((model.bounds or ())[:2], (1, -1), strict=False):
        if np.isfinite(bound):
            on_bound += ndtr(side * forward(margins, np.full(shape, bound), steps)[0] / size).mean()
    return median + first, np.sqrt(np.maximum(second - first**2, 0)), on_bound


def _correlation(model: Model) -> str:
    """A sentence on the spatial correlation of the training anomalies that enter the map."""
    positions, points = model.frame.positions, model.cells.points
    first, second = pairs_of_cells(model.map.ordering)
    ones, others = (model.map.anomalies[:_FIELDS, cells] for cells in (first, second))
    log_distance = np.log(surface_distance(points[first], points[second]))
    edges = np.quantile(log_distance, np.linspace(0, 1, _DISTANCES)[1:-1] ** 0.7)
    bins = np.unique(np.digitize(log_distance, edges), return_inverse=True)[1]
    distance = np.exp(np.bincount(bins, log_distance) / np.bincount(bins))
    squares = np.bincount(bins, (ones**2 + others**2).sum(axis=0))
    correlation = 2 * np.bincount(bins, (ones * others).sum(axis=0)) / np.maximum(squares, 1e-300)
    length = next(iter(positions.coords.values())).attrs.get("units", "")
    length = f" {length}".rstrip() if positions.planar else " km"
    what = "anomalies" if model.timeline is None else "each step's new anomalies"
    what += " of its own" * bool(model.drivers)
    line = f"{what} correlate at {correlation[0]:.2f} across {_number(distance[0], 2)}{length}"
    if (below := np.flatnonzero(correlation < 0.5)).size == 0:
        return f"{line}, and above 0.5 across {_number(distance[-1], 2)}{length}"
    if (k := below[0]) and correlation[0] > 0.6:
        half = np.interp(0.5, correlation[[k, k - 1]], distance[[k, k - 1]])
        return f"{line}, and at 0.5 across about {_number(half, 2)}{length}"
    return line
