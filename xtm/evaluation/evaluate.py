"""``model.evaluate``: draw an ensemble, and measure it against real fields."""

import numpy as np
import xarray as xr

from xtm.evaluation import chance
from xtm.evaluation.comparison import Comparison, Design
from xtm.evaluation.measures import measures
from xtm.evaluation.return_levels import return_levels
from xtm.evaluation.runs import measures_of_runs
from xtm.evaluation.scores import ensemble_scores
from xtm.evaluation.variogram import pairs_of_cells, variogram
from xtm.evaluation.verdict import standings, verdict
from xtm.geometry.space import surface_distance
from xtm.model import density
from xtm.model.inputs import Given
from xtm.model.sampler import Sampler
from xtm.notices import warn
from xtm.seeds import stream

_KEPT_VALUES = 2**24


def evaluate(given: Given, size: int, entropy: int) -> xr.Dataset:
    if size < 20:
        raise ValueError(
            f"evaluate needs at least 20 samples to place a 90% interval; got size={size}."
        )
    model, values = given.model, given.values()
    steps, step = given.one_of_each
    room = max(_KEPT_VALUES // (size * len(steps)), 30)
    scored = np.arange(0, values.shape[1], -(-values.shape[1] // room))
    first, second = pairs_of_cells(model.map.ordering)

    design, sums = Design.of(given), []
    draws, mean, gaps = [], np.zeros((len(steps), values.shape[1])), np.zeros(len(first))
    for group in Sampler(model, steps).groups(entropy, 0, size):
        draws.append(group[..., scored])
        sums.append(design.sums(group))
        mean += group.sum(axis=0) / size
        gaps += ((group[..., first] - group[..., second]) ** 2).mean(axis=1).sum(axis=0) / size
    # Variograms are of departures from the model's mean, which would otherwise dominate them.
    gaps = (gaps - ((mean[:, first] - mean[:, second]) ** 2).mean(axis=0)) * size / (size - 1)
    departures = values - mean[step]
    real = ((departures[:, first] - departures[:, second]) ** 2).mean(axis=0)
    distance = surface_distance(model.cells.points[first], model.cells.points[second])

    units = model.frame.attrs.get("units")
    ensemble, summed = np.concatenate(draws), np.concatenate(sums)
    comparison = Comparison.of(design, summed, ensemble, scored)
    extremes = return_levels(design, summed, ensemble, scored, stream(entropy, 0, 1))
    ensemble.sort(axis=0)
    result = ensemble_scores(ensemble, values[:, scored], step, stream(entropy), units)
    result["variogram"] = variogram(
        distance, np.stack([real, gaps]) / 2, model.frame.positions.planar, units
    )
    if not density.censored(model, values):
        attrs = {"long_name": "mean log density of a field or run; higher is better"}
        result["log_score"] = ((), float(density.log_prob(given).mean()), attrs)
    elif not given.is_training:
        warn("Some values sit on a bound, where there is no density, so log_score is left out.")
    judged = _judged(comparison, entropy)
    return result.assign({**judged.data_vars, **extremes}).assign_attrs(
        **judged.attrs,
        samples=np.int32(size),
        fields=np.int32(len(values)),
        cells=np.int32(len(scored)),
    )


def _judged(comparison: Comparison, entropy: int) -> xr.Dataset:
    given = comparison.design.given
    model, fields = given.model, len(given.steps)
    trained_on = fields if given.is_training else 0
    if not trained_on and model.examples is not None:
        trained_on = int(model.examples.include(given.values()).sum())
        if trained_on == len(model.examples.run):  # it may have kept only the first of them
            trained_on = min(fields, len(model.map.anomalies))
    in_sample = trained_on > fields / 2
    # Against new fields, the error of the training fields counts as well as their own.
    leeway = 1.0 if in_sample else np.sqrt(1 + fields / len(model.map.anomalies))
    asked = [*measures(comparison, in_sample), *measures_of_runs(comparison)]
    found = chance.findings(comparison, asked, leeway, stream(entropy, 0, 0))
    worst = standings(found)
    flags = {
        "flag_values": np.array([*chance.Standing], np.int8),
        "flag_meanings": "right rough wrong",
    }
    standing = xr.DataArray(np.array([*worst.values()], np.int8), {"check": [*worst]}, attrs=flags)
    variables = {name: v for finding in found for name, v in finding.variables().items()}
    attrs = {"verdict": verdict(found, model, fields, trained_on, in_sample)}
    return xr.Dataset({**variables, "standing": standing}, attrs=attrs)
