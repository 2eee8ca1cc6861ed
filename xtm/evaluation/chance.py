"""Monte Carlo tests: each measure, its range under a correct model, and whether it is outside."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, stdtrit

from xtm.evaluation.change import FORCED, TRENDS
from xtm.evaluation.comparison import SideBySide
from xtm.evaluation.measures import Measure

_RESAMPLES = 200
_FAMILYWISE_ERROR_RATE = 0.055  # the chance that any measure of a right model is out of its range
_LARGEST_USABLE_RATIO = 1.4  # a ratio that is farther off is of no use, whatever explains it
_BELOW_ALL = 2.0  # a size that is so many times below every resample's is not chance
_SENSES = {"ratio": ", samples ÷ real", "difference": ", samples − real", "error": ""}


class Standing(IntEnum):
    RIGHT = 0  # within the range that chance allows, or too little beyond it to matter
    ROUGH = 1  # beyond it, but within the sampling error of the training fields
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
    training_inflation: float,
    generator: np.random.Generator,
    sets: int = 1,
) -> list[Finding]:
    """Test all `measures` at once, controlling the familywise error rate by their largest z-score.

    `training_inflation` is the factor by which the sampling error of the training fields widens the
    ranges. The error rate is divided among so many `sets` of measures (Bonferroni).
    """
    resamples = comparison.resamples(_RESAMPLES, generator)
    table = [[np.atleast_1d(m.statistic(resample)) for m in measures] for resample in resamples]
    under_null = [np.array(column) for column in zip(*table, strict=True)]
    real = [np.atleast_1d(m.statistic(comparison.real)) for m in measures]
    inflations = comparison.inflation, training_inflation
    # Most measures are sums of squares, whose kurtosis in one draw makes their own sd uncertain.
    draws, steps = comparison.drawn.sums.shape[:2]
    dof = 1 / ((1 + 6 / steps) / draws + 1 / _RESAMPLES)
    return judged(measures, real, under_null, dof, inflations, sets)


def judged(
    measures: list[Measure],
    real: list[np.ndarray],
    under_null: list[np.ndarray],
    dof: float,
    inflations: tuple[float, float],
    sets: int,
) -> list[Finding]:
    """From each one's `real` values, and those (resamples, labels) whose sd has that `dof`.

    The `inflations` allow for the number of draws, and for that of the training fields.
    """
    # The null distribution of the largest z-score among all measures.
    largest = np.max(
        [_z_scores(m, x).max(axis=1) for m, x in zip(measures, under_null, strict=True)], axis=0
    )
    # It is skewed, so a normal's tail stands in for it only where the resamples run out.
    rate = _FAMILYWISE_ERROR_RATE / sets
    resolved = max(rate, 2 / len(largest))
    beyond = ndtr(-np.quantile(largest, 1 - resolved)) * rate / resolved
    critical = -stdtrit(dof, min(beyond, 0.02))
    each = zip(measures, real, under_null, strict=True)
    return [_judged(*own, critical, *inflations) for own in each]


def _power(measure: Measure) -> float:
    """An RMS to the power 2/3 is nearly normal, however few its terms (Wilson and Hilferty)."""
    return 1.0 if measure.kind == "difference" else 2 / 3


def _z_scores(measure: Measure, under_null: np.ndarray) -> np.ndarray:
    """Absolute z-scores, (resamples, labels). That of an error is one-sided: it keeps its sign."""
    normal = under_null ** _power(measure)
    z = (normal - normal.mean(axis=0)) / np.maximum(normal.std(axis=0), 1e-12)
    return z if measure.kind == "error" else abs(z)


def _judged(
    measure: Measure,
    real: np.ndarray,
    under_null: np.ndarray,
    critical: float,
    inflation: float,
    training_inflation: float,
) -> Finding:
    """The acceptance range is the statistic's null mean ± `critical` standard deviations."""
    power = _power(measure)
    if measure.kind == "error":
        under_null = under_null * inflation
    else:
        critical *= inflation
    center, sd = (under_null**power).mean(axis=0), (under_null**power).std(axis=0)

    def limits(factor: float) -> np.ndarray:
        ends = center + np.array([[-1], [1]]) * critical * factor * sd
        if power == 1:
            return ends
        # Near 0 the normal approximation fails, and would put any ratio down to chance.
        least = under_null.min(axis=0) / (_BELOW_ALL * factor)
        return np.maximum(
            ends.clip(0) ** (1 / power), least + 1e-6 * center ** (1 / power) + 1e-200
        )

    (low, high), (lowest, highest) = limits(1), limits(training_inflation)
    if measure.kind == "error":
        # The sampling error of the training fields' means is expected, and is no fault.
        high, highest = (
            high * (training_inflation if measure.check in ("means", FORCED, TRENDS) else 1),
            high * training_inflation,
        )
        excess = [np.sqrt(np.maximum(real**2 - x**2, 0)) for x in (high, highest)]
        standing = _standing(excess[0] > 0, excess[1] > measure.negligible, excess[0], measure)
        return Finding(measure, real, 0 * low, high, standing)
    low, lowest = low / measure.expected_ratio, lowest / measure.expected_ratio
    beyond = (real < low) | (real > high), (real < lowest) | (real > highest)
    if measure.kind == "difference":
        standing = _standing(*beyond, abs(center - real), measure)
        return Finding(measure, center - real, center - high, center - low, standing)
    expected = np.sqrt(np.mean(under_null**2, axis=0)) + 1e-200
    ratio = expected / np.maximum(real, 1e-6 * expected)
    size = abs(np.log(ratio))
    too_rough = beyond[0] & (size > np.log(_LARGEST_USABLE_RATIO))
    standing = _standing(beyond[0], beyond[1] | too_rough, size, measure)
    return Finding(measure, ratio, expected / high, expected / low, standing)


def _standing(
    beyond_chance: np.ndarray, beyond_training_error: np.ndarray, size: np.ndarray, measure: Measure
) -> np.ndarray:
    wrong = beyond_training_error & (size > measure.negligible)
    rough = beyond_chance & (size > 1.5 * measure.negligible)
    return np.select([wrong, rough], [Standing.WRONG, Standing.ROUGH], Standing.RIGHT)
