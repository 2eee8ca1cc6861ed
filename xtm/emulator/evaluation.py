"""Skill and calibration against held-out fields."""

from typing import Any

import numpy as np
import xarray as xr

from xtm.emulator import density
from xtm.emulator.drawing import Sampler
from xtm.emulator.inputs import Given
from xtm.geometry.space import surface_distance
from xtm.notices import warn
from xtm.seeds import Seed, entropy_from, stream

_NOMINAL = 0.9
_RANK_BINS, _DISTANCE_BINS = 10, 12
_KEPT_VALUES = 2**24
_PAIRS = 3000


def evaluate(given: Given, size: int, rng: Seed) -> xr.Dataset:
    if size < 20:
        raise ValueError(
            f"evaluate needs at least 20 samples to place a 90% interval; got size={size}."
        )
    stages, values, entropy = given.stages, given.values(), entropy_from(rng)
    steps, step = given.steps[:1], np.zeros(len(values), dtype=int)
    if given.period is not None:
        steps, step = given.period.one_run, given.period.runs.step
    room = max(_KEPT_VALUES // (size * len(steps)), 30)
    scored, (first, second) = (
        np.arange(0, values.shape[1], -(-values.shape[1] // room)),
        _pairs(given),
    )

    draws, mean, gaps = [], np.zeros((len(steps), values.shape[1])), np.zeros(len(first))
    for group in Sampler(stages, steps, None, entropy).groups(0, size):
        draws.append(group[..., scored])
        mean += group.sum(axis=0) / size
        gaps += ((group[..., first] - group[..., second]) ** 2).mean(axis=1).sum(axis=0) / size
    # Variograms are of departures from the model's mean, which would otherwise dominate them.
    gaps = (gaps - ((mean[:, first] - mean[:, second]) ** 2).mean(axis=0)) * size / (size - 1)
    departures = values - mean[step]
    real = ((departures[:, first] - departures[:, second]) ** 2).mean(axis=0)
    distance = surface_distance(stages.cells.points[first], stages.cells.points[second])

    units = stages.frame.attrs.get("units")
    ensemble = np.sort(np.concatenate(draws), axis=0)
    result = _scores(ensemble, values[:, scored], step, stream(entropy), units)
    result["variogram"] = _variogram(
        distance, np.stack([real, gaps]) / 2, stages.frame.positions.planar, units
    )
    if density.censored(given, values):
        warn("Some values sit on a bound, where there is no density, so log_score is left out.")
    else:
        attrs = {"long_name": "mean log density of a field or run; higher is better"}
        result["log_score"] = ((), float(density.log_prob(given).mean()), attrs)
    return result.assign_attrs(
        samples=np.int32(size), fields=np.int32(len(values)), cells=np.int32(len(scored))
    )


def _scores(
    ensemble: np.ndarray,
    truth: np.ndarray,
    step: np.ndarray,
    generator: np.random.Generator,
    units: Any,
) -> xr.Dataset:
    """From a sorted ensemble (draws, steps, cells), and the truth (fields, cells) at `step`."""
    size = len(ensemble)
    weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
    half_gap = np.tensordot(weights, ensemble, 1)  # half the mean distance between two draws
    crps, quantile = np.empty(truth.shape), np.empty(truth.shape)
    for field, (value, at) in enumerate(zip(truth, step, strict=True)):
        draws = ensemble[:, at]
        crps[field] = abs(draws - value).mean(axis=0) - half_gap[at]
        # Ties, as between dry days, take a random place among their equals.
        ties = (draws == value).sum(axis=0) + 1
        quantile[field] = ((draws < value).sum(axis=0) + ties * generator.random(len(value))) / (
            size + 1
        )
    error = np.mean((truth - ensemble.mean(axis=0)[step]) ** 2) * size / (size + 1)
    ratio = np.sqrt(ensemble.var(axis=0, ddof=1)[step].mean() / error)
    counts, edges = np.histogram(quantile, _RANK_BINS, (0, 1))
    inside = np.mean(abs(quantile - 0.5) <= _NOMINAL / 2)
    in_units = {} if units is None else {"units": units}
    return xr.Dataset(
        {
            "crps": (
                (),
                crps.mean(),
                {"long_name": "mean CRPS of a cell; lower is better", **in_units},
            ),
            "coverage": (
                (),
                inside,
                {"long_name": "share inside the central interval", "nominal": _NOMINAL},
            ),
            "spread_ratio": (
                (),
                ratio,
                {"long_name": "sd of samples over RMS error of their mean"},
            ),
            "rank_histogram": (
                "rank",
                counts / counts.sum(),
                {"long_name": "share of held-out values"},
            ),
        },
        {
            "rank": (
                "rank",
                (edges[1:] + edges[:-1]) / 2,
                {"long_name": "relative rank among the samples"},
            )
        },
    )


def _pairs(given: Given) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of cells at all distances: cells from all through the order, each with a neighbour."""
    ordering = given.stages.map.ordering
    cells, count = ordering.neighbors.shape
    if cells == 1:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    generator = np.random.default_rng(0)
    ranks = (cells ** np.sqrt(generator.random(_PAIRS))).astype(int)
    which = (np.minimum(ranks, count) * generator.random(_PAIRS) ** 2).astype(int)
    return ordering.order[ranks], ordering.order[ordering.neighbors[ranks, which]]


def _variogram(distance: np.ndarray, halves: np.ndarray, planar: bool, units: Any) -> xr.DataArray:
    edges = np.histogram_bin_edges(np.log(distance), _DISTANCE_BINS)
    bins = np.unique(np.digitize(np.log(distance), edges[1:-1]), return_inverse=True)[1]
    middle, *curves = (np.bincount(bins, row) / np.bincount(bins) for row in (distance, *halves))
    attrs = {"long_name": "semivariance of departures from the mean"}
    return xr.DataArray(
        np.stack(curves),
        {
            "source": ["held out", "emulated"],
            "distance": ("distance", middle, {} if planar else {"units": "km"}),
        },
        ("source", "distance"),
        attrs=attrs if units in (None, "1") else {**attrs, "units": f"({units})^2"},
    )
