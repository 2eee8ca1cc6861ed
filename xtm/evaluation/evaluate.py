"""``model.evaluate``: draw an ensemble, and measure it against held-out fields."""

import numpy as np
import xarray as xr

from xtm.evaluation.scores import ensemble_scores
from xtm.evaluation.variogram import pairs_of_cells, variogram
from xtm.geometry.space import surface_distance
from xtm.model import density
from xtm.model.inputs import Given
from xtm.model.sampler import Sampler
from xtm.notices import warn
from xtm.seeds import Seed, entropy_from, stream

_KEPT_VALUES = 2**24


def evaluate(given: Given, size: int, rng: Seed) -> xr.Dataset:
    if size < 20:
        raise ValueError(
            f"evaluate needs at least 20 samples to place a 90% interval; got size={size}."
        )
    model, values, entropy = given.model, given.values(), entropy_from(rng)
    steps, step = given.one_run
    room = max(_KEPT_VALUES // (size * len(steps)), 30)
    scored = np.arange(0, values.shape[1], -(-values.shape[1] // room))
    first, second = pairs_of_cells(model.map.ordering)

    draws, mean, gaps = [], np.zeros((len(steps), values.shape[1])), np.zeros(len(first))
    for group in Sampler(model, steps).groups(entropy, 0, size):
        draws.append(group[..., scored])
        mean += group.sum(axis=0) / size
        gaps += ((group[..., first] - group[..., second]) ** 2).mean(axis=1).sum(axis=0) / size
    # Variograms are of departures from the model's mean, which would otherwise dominate them.
    gaps = (gaps - ((mean[:, first] - mean[:, second]) ** 2).mean(axis=0)) * size / (size - 1)
    departures = values - mean[step]
    real = ((departures[:, first] - departures[:, second]) ** 2).mean(axis=0)
    distance = surface_distance(model.cells.points[first], model.cells.points[second])

    units = model.frame.attrs.get("units")
    ensemble = np.sort(np.concatenate(draws), axis=0)
    result = ensemble_scores(ensemble, values[:, scored], step, stream(entropy), units)
    result["variogram"] = variogram(
        distance, np.stack([real, gaps]) / 2, model.frame.positions.planar, units
    )
    if density.censored(model, values):
        warn("Some values sit on a bound, where there is no density, so log_score is left out.")
    else:
        attrs = {"long_name": "mean log density of a field or run; higher is better"}
        result["log_score"] = ((), float(density.log_prob(given).mean()), attrs)
    return result.assign_attrs(
        samples=np.int32(size), fields=np.int32(len(values)), cells=np.int32(len(scored))
    )
