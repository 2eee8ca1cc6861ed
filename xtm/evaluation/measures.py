"""What is computed alike from the real fields and from sets of as many samples."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from xtm.evaluation.comparison import Comparison, Sample
from xtm.evaluation.regions import SHARES

_TAIL = 0.005
_LEARNED_PATTERNS = 5  # ten training fields of rain give the first EOF a ratio of about 1.5


class Measure(NamedTuple):
    """One variable of the result.

    Attributes
    ----------
    check : the part of the verdict that it belongs to
    kind
        A "ratio" is samples ÷ real, of what `statistic` gives; a "difference" is samples − real;
        an "error" is the statistic of the real fields, which only chance keeps above zero.
    along : the name and labels of its dimension, or None
    negligible : the log ratio, difference or excess that would not matter
    expected_ratio : of the samples' statistic to the real fields', if the model is right
    sensitivity : the share of a real error that shows in it
    scope : how far it reaches, in words
    """

    name: str
    check: str
    long_name: str
    kind: Literal["ratio", "difference", "error"]
    along: tuple[str, Any] | None
    negligible: float
    statistic: Callable[[Sample], Any]
    expected_ratio: float = 1.0
    sensitivity: float = 1.0
    scope: str = ""


def measures(comparison: Comparison, in_sample: bool) -> list[Measure]:
    """The measures that can be computed from this number of fields."""
    return [*_of_cells(comparison, in_sample), *_of_whole_fields(comparison, in_sample)]


def _centered(values: np.ndarray) -> np.ndarray:
    """Less their own mean, unless there is only one field."""
    return values - values.mean(axis=0) if len(values) > 1 else values


def _of_cells(comparison: Comparison, in_sample: bool) -> list[Measure]:
    design, fields = comparison.design, len(comparison.real.z)

    def spread(sample: Sample) -> float:
        # Of a typical cell. In a plain RMS, one storm in a desert would outweigh all the rest.
        return np.mean(np.mean(_centered(sample.z) ** 2, axis=0) ** 0.25) ** 2

    def tails(sample: Sample) -> np.ndarray:
        z = _centered(sample.z)
        # Training fields set the model's sd in each cell, so there the samples must too. A far
        # value then raises its own sd, and hides.
        z = z / np.maximum(
            np.sqrt(np.mean(z**2, axis=0 if in_sample and fields > 3 else None)), 1e-9
        )
        return abs(np.quantile(z, [_TAIL, 1 - _TAIL]))

    # Samples carry the error of the mean and sd, which the training fields do not show.
    wider = 1 + 1 / fields if in_sample else 1.0
    found = [
        Measure("cell_ratio", "spread", "sd of single cells", "ratio", None, 0.15, spread, wider),
        Measure(
            "tail_ratio",
            "tails",
            "reach of 1-in-200 values",
            "ratio",
            ("tail", ["lower", "upper"]),
            0.1,
            tails,
            sensitivity=max(1 - in_sample * ndtri(_TAIL) ** 2 / max(fields - 1, 1), 0),
        ),
    ]
    if not in_sample:
        name = "standardized RMS error of the cells' means"
        found.append(Measure("mean_error", "means", name, "error", None, 0.25, _mean_error))
    if fields > 3:
        expected = l_skewness(comparison.drawn.z.reshape(-1, comparison.real.z.shape[1])[:5000])

        def skewness(sample: Sample) -> float:
            return l_skewness(sample.z).mean()

        def map_error(sample: Sample) -> float:
            return np.sqrt(np.mean((l_skewness(sample.z) - expected) ** 2))

        mean, error = "mean L-skewness of the cells", "RMS error of the cells' L-skewness"
        found += [
            Measure("skewness_difference", "skewness", mean, "difference", None, 0.04, skewness),
            Measure("skewness_error", "skewness", error, "error", None, 0.04, map_error),
        ]
    if design.inputs.model.bounds is not None or not np.isnan(design.floor):
        name = "share of values on a bound"
        found.append(
            Measure("dry_difference", "dry share", name, "difference", None, 0.015, _dry_share)
        )
    return found


def _mean_error(sample: Sample) -> float:
    return np.sqrt(np.mean(sample.z.mean(axis=0) ** 2))


def _dry_share(sample: Sample) -> float:
    return sample.on_bound.mean()


def l_skewness(values: np.ndarray) -> np.ndarray:
    """Along the first axis. Unlike the third moment, L-skewness is robust in small samples."""
    count = len(values)
    below, above = np.arange(count), np.arange(count)[::-1]
    second = (below - above) / (count - 1)
    third = (below * (below - 1) - 4 * below * above + above * (above - 1)) / (count - 1)
    ordered = np.sort(values, axis=0)
    return third @ ordered / (count - 2) / np.maximum(second @ ordered, 1e-9)


def _of_whole_fields(comparison: Comparison, in_sample: bool) -> list[Measure]:
    design = comparison.design
    share, apart, count = design.regions.share, design.regions.apart, design.modes
    every = comparison.drawn.sums.reshape(-1, len(design.weights))
    # A region that is nearly always on a bound may be so in all of a few draws.
    sd, of_real = every.std(axis=0), comparison.real.sums.reshape(-1, every.shape[1]).std(axis=0)
    sd = np.where(sd > 1e-9 * of_real, sd, of_real) + 1e-300

    def correlations(sums: np.ndarray) -> np.ndarray:
        means = _centered(sums[:, : len(share)])
        means = means / np.maximum(np.linalg.norm(means, axis=0), 1e-300)
        return (means.T @ means)[apart]

    def areas(sample: Sample) -> list[float]:
        squares = np.mean(_centered(sample.sums / sd) ** 2, axis=0)[: len(share)]
        return [np.sqrt(squares[share == each].mean()) for each in SHARES]

    def modes(sample: Sample) -> np.ndarray:
        squares = _centered(sample.sums / sd)[:, len(share) :] ** 2
        of_first, of_second = (
            squares[design.second_half, :count],
            squares[~design.second_half, count:],
        )
        return np.sqrt(np.concatenate([of_first, of_second]).mean(axis=0))

    def far(sample: Sample) -> float:
        return np.sqrt(np.mean((correlations(sample.sums) - expected) ** 2))

    expected, along = correlations(every), ("share", list(SHARES))
    found = [Measure("area_ratio", "area means", "sd of area means", "ratio", along, 0.15, areas)]
    if count:
        name, numbers = "sd of the real fields' leading EOFs", ("mode", np.arange(1, count + 1))
        # The model was fitted to each half's patterns, with their sampling error.
        wider = 1 + _LEARNED_PATTERNS / len(comparison.real.z) if in_sample else 1.0
        found.append(
            Measure("mode_ratio", "leading patterns", name, "ratio", numbers, 0.15, modes, wider)
        )
    if apart.any() and len(comparison.real.z) > 3:
        name = "RMS error of the correlations between separate regions"
        found.append(
            Measure("correlation_error", "far correlations", name, "error", None, 0.08, far)
        )
    return found
