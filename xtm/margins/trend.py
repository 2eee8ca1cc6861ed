"""The default forcing: the trend of the ensemble's area mean.

    area mean = cycles + a line + a smooth curve + noise

The curve is an integrated random walk, so its estimate is a cubic smoothing spline. The noise is
white plus a first-order autoregression, and is independent among runs. In the spline's eigenbasis
both are nearly diagonal, which gives Whittle's restricted likelihood. That weighs the sizes of the
line, of the curve and of the noise against each other, and against there being no trend at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from xtm.layers.covariates import cycles
from xtm.margins.design import solver

_BINS, _KNOTS = 240, 400
_LONGEST_MEMORY = 0.2  # of the record; anything slower is a trend
_WHITE_SHARES = (0, 0.03, 0.3)  # of the autoregression's variance at the lowest frequency


@dataclass(frozen=True)
class Smoothing:
    """The sd in time of a kernel that smooths as much, and the coefficients of the cycles.

    `offset` is the cycles' mean over the training fields, which is not 0 if they cover a part.
    """

    width: float
    harmonics: tuple[int, int]
    cycles: tuple[float, ...]
    offset: float = 0.0

    def cycle(self, phases: np.ndarray) -> np.ndarray:
        """(fields,): what is taken from the area means before they are smoothed."""
        return cycles(phases, self.harmonics)[:, 1:] @ self.cycles - self.offset


class Trend(NamedTuple):
    """At each field: the trend of all runs, which is constant if there is none; and of the others.

    Against the second, a run shows its own slow variations in full. The first has absorbed some.
    """

    of_all: np.ndarray
    of_others: np.ndarray
    smoothing: Smoothing


def fit_trend(
    means: np.ndarray,
    run: np.ndarray,
    times: np.ndarray,
    phases: np.ndarray,
    harmonics: tuple[int, int],
    usual_memory: float,
) -> Trend:
    """From each field's area mean, its run, its time and its phases.

    An e-folding time of the noise beyond `usual_memory` is less probable, as its inverse square.
    """
    waves = cycles(phases, harmonics)[:, 1:]
    regressors = np.column_stack([waves, np.vander((times - times.mean()) / np.ptp(times), 2)])
    cycle = tuple((solver(regressors) @ (means - means.mean()))[: waves.shape[1]].tolist())
    offset = float(np.mean(waves @ cycle))
    means = means - (waves @ cycle - offset)
    distinct, step = np.unique(times, return_inverse=True)
    bins = min(len(distinct), _BINS)
    at, runs = step * bins // len(distinct), run.max() + 1
    counts = np.bincount(run * bins + at, minlength=runs * bins).reshape(runs, bins)
    total = counts.sum(axis=0)
    centers, pooled = (np.bincount(at, x) / total for x in (times, means))
    apart = np.bincount(run * bins + at, means - pooled[at], runs * bins).reshape(runs, bins)
    basis, roughness = _spline_basis(centers, total)
    amplitudes = (total * (pooled - means.mean())) @ basis
    own_share = ((counts**2).sum(axis=0) / total) @ basis**2  # 1 / runs, if all are equally long
    between = np.sum((apart @ basis) ** 2, axis=0) / own_share
    gains = _gains(
        amplitudes,
        between,
        (1 / own_share - 1).clip(0),
        roughness,
        usual_memory / np.median(np.diff(centers)),
    )
    smoother = interpolate.make_interp_spline(centers, basis * gains, k=1)
    of_all = means.mean() + interpolate.make_interp_spline(
        centers, basis @ (gains * amplitudes), k=1
    )(times)
    of_others, others = of_all.copy(), total - counts
    for number in np.flatnonzero(apart.any(axis=1) & (runs > 1)):
        pull = (apart[number] * total / np.maximum(others[number], 1)) @ basis
        own = interpolate.BSpline(smoother.t, smoother.c @ pull, 1)
        of_others[run == number] -= own(times[run == number])
    width = np.ptp(times) / (np.sqrt(2 * np.pi) * max(gains.sum(), 1))
    smoothing = Smoothing(float(max(width, np.diff(distinct).min())), harmonics, cycle, offset)
    return Trend(of_all, of_others, smoothing)


def _spline_basis(times: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line and ever rougher curves (times, times − 1), which are orthonormal under `weights`.

    With the variance that an integrated random walk gives each curve, relative to the first.
    """
    x, root = (times - times[0]) / np.ptp(times), np.sqrt(weights)[:, None]
    frame = np.linalg.qr(root * np.vander(x, 2, increasing=True), "complete")[0]
    kernel = root * abs(x[:, None] - x) ** 3 * root.T
    variances, vectors = np.linalg.eigh(frame[:, 2:].T @ kernel @ frame[:, 2:])
    basis = np.column_stack([frame[:, 1], frame[:, 2:] @ vectors[:, ::-1]]) / root
    return basis, (variances[::-1] / variances[-1]).clip(1e-12)


def _gains(
    amplitudes: np.ndarray, between: np.ndarray, dof: np.ndarray, curve: np.ndarray, usual: float
) -> np.ndarray:
    """The share of each amplitude that is trend; all 0 unless a trend is more probable than none.

    `between` is the sum of squares of the runs' departures from each amplitude, with `dof` degrees
    of freedom. `curve` is as from `_spline_basis`, and `usual` is the usual memory in bins.
    """
    count = len(amplitudes) + 1
    scales = np.geomspace(0.3, max(_LONGEST_MEMORY * count, 1), 8)[:, None]
    memory = np.exp(-1 / scales)
    red = (1 - memory) ** 2 / (
        1 + memory**2 - 2 * memory * np.cos(np.pi * np.arange(1, count) / count)
    )
    noise = np.concatenate([red + white for white in _WHITE_SHARES])
    signal, log_prior = _signals(curve, np.mean(dof / (1 + dof)))
    log_prior = log_prior + np.tile(2 * np.log(usual / scales).clip(max=0), (len(_WHITE_SHARES), 1))
    variances = noise[:, None] + noise[:, None, :1] * signal
    squares = np.sum(amplitudes**2 / variances, axis=2) + np.sum(between / noise, axis=1)[:, None]
    log_determinant = np.log(variances).sum(axis=2) + (np.log(noise) @ dof)[:, None]
    scale = (len(amplitudes) + dof.sum()) * np.log(squares + 1e-300)
    log_weights = log_prior - (log_determinant + scale) / 2
    weights = np.exp(log_weights - log_weights.max())
    if weights[:, 0].sum() > weights[:, 1:].sum():
        return np.zeros(len(amplitudes))
    kept = np.einsum("ns,nsk->k", weights[:, 1:], 1 - noise[:, None] / variances[:, 1:])
    # The line is whole here, as the response to it is shrunk in its turn.
    return np.append(1, kept[1:] / weights[:, 1:].sum())


def _signals(curve: np.ndarray, replicated: float) -> tuple[np.ndarray, np.ndarray]:
    """Spectra (candidates, amplitudes) relative to the slowest noise, and their log prior.

    It is ½ for none, ⅛ for a line, and ⅜ for a line with a curve. The curve may be as rough as a
    random walk, as after eruptions, but only as far as the record is `replicated` in other runs:
    one run cannot tell that from its own variability.
    """
    sizes = np.geomspace(4, 1e12, 48)
    lines = np.outer(sizes, np.append(1, 0 * curve))
    curves = [lines + np.outer(sizes, np.append(0, shape)) for shape in (curve / 8, curve**0.5 / 4)]
    odds = 1 / np.arange(2, len(sizes) + 2) ** 1.5  # a tail so heavy that no clear trend is shrunk
    odds /= odds.sum()
    prior = np.r_[1 / 2, odds / 8, odds * 3 * (2 - replicated) / 16, odds * 3 * replicated / 16]
    possible = prior > 1e-12
    return np.vstack([0 * lines[:1], lines, *curves])[possible], np.log(prior[possible])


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
