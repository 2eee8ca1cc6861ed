"""The default forcing: the ensemble's area mean, less its cycles, smoothed in time."""

from dataclasses import dataclass

import numpy as np

from xtm.layers.covariates import cycles
from xtm.margins.design import solver

_KNOTS = 400


@dataclass(frozen=True)
class Smoothing:
    """The kernel's sd in time, and the coefficients of the cycles that are first taken out."""

    width: float
    harmonics: tuple[int, int]
    cycles: tuple[float, ...]


def smoothed_mean(
    means: np.ndarray,
    run: np.ndarray,
    times: np.ndarray,
    phases: np.ndarray,
    harmonics: tuple[int, int],
    widths: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray, Smoothing]:
    """Smooth each field's area mean; every argument but the last two has one row a field.

    Several runs choose the kernel's width by predicting one another, from `widths[0]` up. One
    run cannot tell forcing from chance, and uses `widths[1]`.

    Returns the smooth of all runs, that of the other runs alone, and how they were made. Against
    the second, a run shows its own slow variations in full; the first has partly absorbed them.
    """
    waves = cycles(phases, harmonics)[:, 1:]
    regressors = np.column_stack([waves, np.vander((times - times.mean()) / np.ptp(times), 2)])
    cycle = tuple((solver(regressors) @ (means - means.mean()))[: waves.shape[1]].tolist())
    means = means - waves @ cycle
    groups = run % 4
    if not groups.any():
        smooth = local_linear(times, means, times, widths[1])
        return smooth, smooth, Smoothing(float(widths[1]), harmonics, cycle)

    def from_others(width: float) -> np.ndarray:
        guess = local_linear(times, means, times, width)
        for own in (groups == group for group in np.unique(groups)):
            shared = own & np.isin(times, times[~own])
            if shared.any():
                guess[shared] = local_linear(times[~own], means[~own], times[shared], width)
        return guess

    shared = (
        np.array([np.isin(times, times[groups == group]) for group in range(4)]).sum(axis=0) > 1
    )
    options = (
        np.geomspace(widths[0], max(4 * widths[1], widths[0]), 8) if shared.any() else widths[1:]
    )
    width = min(options, key=lambda width: np.sum((from_others(width) - means)[shared] ** 2))
    smoothing = Smoothing(float(width), harmonics, cycle)
    return local_linear(times, means, times, width), from_others(width), smoothing


def local_linear(times: np.ndarray, values: np.ndarray, at: np.ndarray, width: float) -> np.ndarray:
    """A Gaussian-weighted straight line through each point, so that the ends keep their slope."""
    knots = np.unique(at)
    if len(knots) > _KNOTS:
        knots = np.linspace(knots[0], knots[-1], _KNOTS)
    fitted = np.empty(len(knots))
    for k, knot in enumerate(knots):
        offset = (times - knot) / width
        weight = np.exp((np.min(offset**2) - offset**2) / 2)
        center, level = (np.average(x, weights=weight) for x in (offset, values))
        lever = weight * (offset - center)
        slope = lever @ (values - level) / (lever @ (offset - center) + 1e-9)
        fitted[k] = level - slope * center
    return np.interp(at, knots, fitted)
