"""Measures of how the mean changes through a record: its trends, and the forced response."""

import numpy as np

from xtm.evaluation.comparison import Comparison, Sample
from xtm.evaluation.measures import Measure
from xtm.margins.design import solver

FORCED, TRENDS = "forced response", "trends"
_FEWEST_STEPS, _HELD_OUT = 8, 0.25  # the last is a share of the times
_NEGLIGIBLE, _OF_CHANGE = 0.3, 0.15  # in sd; or else as a share of the change that is predicted


def measures_of_change(comparison: Comparison, in_sample: bool) -> list[Measure]:
    """The measures that can be computed from this number of steps."""
    inputs = comparison.inputs
    if inputs.period is None or len(inputs.period.runs.axis) < _FEWEST_STEPS:
        return []
    runs = inputs.period.runs
    times, found = runs.axis.times[runs.step], []
    if inputs.model.climatology.design.center:
        found.append(_forced(comparison, times > np.quantile(times, 1 - _HELD_OUT), in_sample))
    regions = np.flatnonzero(comparison.design.regions.share >= 1 / 16)
    sd = comparison.drawn.sums[..., regions].std(axis=(0, 1)) + 1e-300
    times = (times - times.mean()) / np.ptp(times)

    def trends(sample: Sample) -> float:
        changes = times @ sample.sums[:, regions] / (times @ times) / sd
        return np.sqrt(np.mean(changes**2))

    name = "standardized RMS error of the area means' change over the record"
    return [*found, Measure("trend_error", TRENDS, name, "error", None, _NEGLIGIBLE, trends)]


def _forced(comparison: Comparison, is_late: np.ndarray, in_sample: bool) -> Measure:
    """The error of the cells' means over the last part of the record.

    The model has seen that part of its training fields. So there it is predicted anew, from the
    first part alone, by the straight response along which the model extrapolates.
    """
    model, expected = comparison.inputs.model, comparison.expected.z
    weights, steps = is_late / is_late.sum(), comparison.inputs.steps
    name, misfit = "standardized RMS error of the means over the last quarter", 0 * expected[0]
    if in_sample:
        terms = model.climatology.design.linear(steps)
        weights[~is_late] = -terms[is_late].mean(axis=0) @ solver(terms[~is_late])
        name, misfit = f"{name}, as predicted from the rest", weights @ expected
    change = expected[is_late].mean(axis=0) - expected[~is_late].mean(axis=0)
    negligible = max(_NEGLIGIBLE, _OF_CHANGE * np.sqrt(np.mean(change**2)))

    def error(sample: Sample) -> float:
        # Under the null hypothesis the response is straight, and only the weather errs.
        return np.sqrt(np.mean((weights @ sample.z + misfit * (sample is comparison.real)) ** 2))

    return Measure("forced_error", FORCED, name, "error", None, negligible, error)
