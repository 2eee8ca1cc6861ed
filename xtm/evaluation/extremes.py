"""Measures of what impact studies use: return levels, maxima over several steps, and spells."""

import numpy as np
from scipy import linalg

from xtm.evaluation.comparison import Comparison, Sample
from xtm.evaluation.measures import Measure

_REGION = 1 / 16  # of the map's area
_FEWEST_FIELDS, _FEWEST_STEPS, _WINDOW = 10, 50, 5
_EXTENTS = ("cells", "regions", "the map")


def measures_of_extremes(comparison: Comparison, in_sample: bool) -> list[Measure]:
    """The measures that can be computed from this number of fields."""
    history, share = comparison.inputs.steps.history, comparison.design.regions.share
    if len(history) < _FEWEST_FIELDS:
        return []
    regions = np.flatnonzero(share == _REGION)[::2]
    regions, cells = np.append(regions, len(share) - 1), comparison.real.z.shape[1]
    sd = comparison.drawn.sums[..., regions].std(axis=(0, 1)) + 1e-300
    expected = np.hstack([comparison.expected.z, comparison.expected.sums[:, regions] / sd]).T

    def series(sample: Sample) -> np.ndarray:
        """(cells and regions, fields): the values themselves, with their seasons, in sd."""
        return np.vstack([sample.z.T, (sample.sums[:, regions] / sd).T]) + expected

    def reach(values: np.ndarray, count: int) -> list[float]:
        """How far the `count` highest values lie above the mean; and then the lowest, below it."""
        ordered = np.sort(values - values.mean(axis=1, keepdims=True))
        ends = ordered[:, -count:].mean(axis=1), -ordered[:, :count].mean(axis=1)
        return [part.mean() for end in ends for part in np.split(end, [cells, -1])]

    # So many that, of some decades of days, they stand for the yearly maxima.
    count, wider = max(round(len(history) ** 0.5 / 4), 2), 1 + 2 * in_sample / len(history)
    along = "extreme", [f"{end} of {x}" for end in ("highest", "lowest") for x in _EXTENTS]

    def levels(sample: Sample) -> list[float]:
        return reach(series(sample), count)

    name = "reach of the most extreme values"
    measure = Measure("extreme_ratio", "return levels", name, "ratio", along, 0.15, levels, wider)
    found = [measure._replace(scope=f"up to 1 in {2 * len(history) // count:,}")]
    if len(ends := np.flatnonzero(history >= _WINDOW - 1)) < _FEWEST_STEPS:
        return found

    assert comparison.inputs.period is not None
    line = linalg.orth(np.vander(comparison.inputs.period.runs.step, 2).astype(float))

    def maxima(sample: Sample) -> list[float]:
        totals = np.pad(series(sample).cumsum(axis=1), [(0, 0), (0, 1)])
        return reach(totals[:, ends] - totals[:, ends - _WINDOW], 2 * count)

    def spells(sample: Sample) -> list[float]:
        """The length of the spell that a step lies in: twice its mean age, and 1."""
        # An error in the mean or the trend would make one long spell, and has checks of its own.
        departures = sample.z - line @ (line.T @ sample.z)
        above, index = (
            np.ascontiguousarray(departures.T > 0),
            np.arange(len(history), dtype=np.int32),
        )
        starts = (above != np.roll(above, 1, axis=1)) | (history == 0)
        ages = index - np.maximum.accumulate(starts * index, axis=1)
        return [1 + 2 * np.sum(ages * x) / max(x.sum(), 1) for x in (~above, above)]

    name, sides = f"{name} of {_WINDOW}-step means", ("spell", ["below the mean", "above the mean"])
    return [
        *found,
        Measure("window_ratio", "multi-step maxima", name, "ratio", along, 0.15, maxima),
        Measure(
            "spell_ratio", "spells", "length of the cells' spells", "ratio", sides, 0.15, spells
        ),
    ]
