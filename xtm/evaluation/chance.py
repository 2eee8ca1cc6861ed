"""Each measure with the range that chance allows, and whether it is beyond that."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, stdtrit

from xtm.evaluation.comparison import SideBySide
from xtm.evaluation.measures import Measure

_REPLICAS = 200
_FALSE_ALARMS = 0.045  # the chance that any measure of a right model is out of its range
_ROUGHEST = 1.4  # a ratio that is farther off is of no use, whatever explains it
_SENSES = {"ratio": ", samples ÷ real", "difference": ", samples − real", "error": ""}


class Standing(IntEnum):
    RIGHT = 0  # within the range that chance allows, or too little beyond it to matter
    ROUGH = 1  # beyond it, but within what so few training fields leave open
    WRONG = 2


class Finding(NamedTuple):
    """`value`, `low`, `high` and `standing` have an entry for each label of the measure."""

    measure: Measure
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    standing: np.ndarray

    def variables(self) -> dict[str, xr.DataArray]:
        measure = self.measure
        coords = dict([measure.along] if measure.along else [])
        shape = [len(labels) for labels in coords.values()]
        limits = np.stack([self.low, self.high], axis=-1).reshape(*shape, 2)
        about = {"long_name": measure.long_name + _SENSES[measure.kind]}
        allowed = {"long_name": f"the range of {measure.name} that chance allows"}
        return {
            measure.name: xr.DataArray(self.value.reshape(shape), coords, [*coords], attrs=about),
            f"{measure.name}_chance": xr.DataArray(
                limits, {**coords, "limit": ["low", "high"]}, [*coords, "limit"], attrs=allowed
            ),
        }


def findings(
    comparison: SideBySide,
    measures: list[Measure],
    leeway: float,
    generator: np.random.Generator,
    sets: int = 1,
) -> list[Finding]:
    """`leeway` is how much the error of the training fields widens the ranges.

    So many `sets` of measures share the false alarms.
    """
    replicas = comparison.replicas(_REPLICAS, generator)
    table = [[np.atleast_1d(m.statistic(replica)) for m in measures] for replica in replicas]
    by_chance = [np.array(column) for column in zip(*table, strict=True)]
    # How far out the farthest of all measures is, in the sets that chance alone made.
    farthest = np.max(
        [_distance(m, x).max(axis=1) for m, x in zip(measures, by_chance, strict=True)], axis=0
    )
    beyond = ndtr(-np.quantile(farthest, 1 - _FALSE_ALARMS)) / sets
    reach = -stdtrit(min(len(comparison.drawn.sums), _REPLICAS) // 2, min(beyond, 0.02))
    return [
        _judged(
            m, np.atleast_1d(m.statistic(comparison.real)), x, reach, comparison.widening, leeway
        )
        for m, x in zip(measures, by_chance, strict=True)
    ]


def _power(measure: Measure) -> float:
    """An RMS to the power 2/3 is nearly normal, however few its terms (Wilson and Hilferty)."""
    return 1.0 if measure.kind == "difference" else 2 / 3


def _distance(measure: Measure, by_chance: np.ndarray) -> np.ndarray:
    """In sd from the mean. An error cannot be too small."""
    normal = by_chance ** _power(measure)
    z = (normal - normal.mean(axis=0)) / np.maximum(normal.std(axis=0), 1e-12)
    return z if measure.kind == "error" else abs(z)


def _judged(
    measure: Measure,
    real: np.ndarray,
    by_chance: np.ndarray,
    reach: float,
    widening: float,
    leeway: float,
) -> Finding:
    """The range reaches `reach` sd of the statistic from its mean."""
    power = _power(measure)
    if measure.kind == "error":
        by_chance = by_chance * widening
    else:
        reach *= widening
    center, sd = (by_chance**power).mean(axis=0), (by_chance**power).std(axis=0)

    def limits(factor: float) -> np.ndarray:
        ends = center + np.array([[-1], [1]]) * reach * factor * sd
        return ends if power == 1 else np.maximum(ends, 1e-4 * center + 1e-200) ** (1 / power)

    (low, high), (lowest, highest) = limits(1), limits(leeway)
    if measure.kind == "error":
        # The error of the training fields' own means is no news.
        high, highest = high * (leeway if measure.check == "means" else 1), high * leeway
        excess = [np.sqrt(np.maximum(real**2 - x**2, 0)) for x in (high, highest)]
        standing = _standing(excess[0] > 0, excess[1] > measure.negligible, excess[0], measure)
        return Finding(measure, real, 0 * low, high, standing)
    low, lowest = low / measure.allowance, lowest / measure.allowance
    beyond = (real < low) | (real > high), (real < lowest) | (real > highest)
    if measure.kind == "difference":
        standing = _standing(*beyond, abs(center - real), measure)
        return Finding(measure, center - real, center - high, center - low, standing)
    expected = np.sqrt(np.mean(by_chance**2, axis=0)) + 1e-200
    ratio = expected / np.maximum(real, 1e-6 * expected)
    size = abs(np.log(ratio))
    too_rough = beyond[0] & (size > np.log(_ROUGHEST))
    standing = _standing(beyond[0], beyond[1] | too_rough, size, measure)
    return Finding(measure, ratio, expected / high, expected / low, standing)


def _standing(
    beyond_chance: np.ndarray, beyond_leeway: np.ndarray, size: np.ndarray, measure: Measure
) -> np.ndarray:
    wrong = beyond_leeway & (size > measure.negligible)
    rough = beyond_chance & (size > 1.5 * measure.negligible)
    return np.select([wrong, rough], [Standing.WRONG, Standing.ROUGH], Standing.RIGHT)
