"""A multi-site weather generator after Wilks (1998) and Richardson (1981), as a baseline.

By month and site, wet days are a first-order Markov chain and their amounts are gamma. Each has its
own correlations between sites. Temperatures have a mean and an sd on dry and on wet days, and their
standardized residuals are one vector autoregression. Arrays are (days, sites).
"""

import numpy as np
from scipy import special, stats

WET = 0.1  # mm
TRIED = 1 - np.geomspace(1, 1e-4, 12)  # correlations of the numbers that drive two chains


def generate(record, months, new_months, generator):
    """`record` has "pr", "tmin" and "tmax". Months count from 0."""
    pr, wet = record["pr"], record["pr"] >= WET
    chances = by_month(months[1:], lambda rows: _transitions(wet[:-1][rows], wet[1:][rows]))
    driving = _driving_correlations(wet, chances[months], generator)
    new_wet = _chain(chances[new_months], _normals(driving, len(new_months), generator))

    excess = np.where(wet, pr - WET, np.nan)
    mean, variance = (
        by_month(months, lambda x, f=f: f(excess[x], 0)) for f in (np.nanmean, np.nanvar)
    )
    shape, scale = mean**2 / variance, variance / mean
    levels = stats.gamma.cdf(excess, shape[months], scale=scale[months]).clip(1e-4, 1 - 1e-4)
    together = np.corrcoef(special.ndtri(levels[wet.all(axis=1)]).T)
    levels = special.ndtr(_normals(together, len(new_months), generator))
    amounts = WET + stats.gamma.ppf(levels, shape[new_months], scale=scale[new_months])

    both = np.hstack([record["tmin"], record["tmax"]])
    states, new_states = (
        2 * m[:, None] + np.tile(w, 2) for m, w in ((months, wet), (new_months, new_wet))
    )
    sites = np.arange(both.shape[1])
    center, sd = (
        np.array([f(both, axis=0, where=states == k) for k in range(24)]) for f in (np.mean, np.std)
    )
    residuals = (both - center[states, sites]) / sd[states, sites]
    drawn = _autoregression(residuals, len(new_months), generator)
    tmin, tmax = np.hsplit(center[new_states, sites] + sd[new_states, sites] * drawn, 2)
    return {"pr": new_wet * amounts, "tmin": tmin, "tmax": tmax}


def by_month(months, estimate):
    return np.array([estimate(months == month) for month in range(12)])


def _transitions(before, after):
    """(2, sites): the chance of a wet day after a dry one, and after a wet one."""
    return [np.mean(after, axis=0, where=before == state) for state in (False, True)]


def _chain(chances, normals):
    wet, thresholds = np.zeros(normals.shape, bool), special.ndtri(chances)
    for day in range(1, len(wet)):
        wet[day] = normals[day] < np.where(wet[day - 1], thresholds[day, 1], thresholds[day, 0])
    return wet


def _driving_correlations(wet, chances, generator):
    """For each pair of sites, the one under which their chains correlate as in the record."""
    count, real = wet.shape[1], np.corrcoef(wet.T)
    common, own = (
        generator.normal(size=(len(wet), 1, 1)),
        generator.normal(size=(len(wet), 1, count)),
    )
    normals = np.sqrt(TRIED)[:, None] * common + np.sqrt(1 - TRIED)[:, None] * own
    found = np.array([np.corrcoef(x.T) for x in _chain(chances, normals).swapaxes(0, 1)])
    each = [np.interp(real[pair], found[:, *pair], TRIED) for pair in np.ndindex(count, count)]
    return np.where(np.eye(count), 1, np.reshape(each, real.shape))


def _normals(covariance, days, generator):
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))
    root *= np.sqrt(np.diag(covariance) / np.sum(root**2, axis=1))[:, None]
    return generator.normal(size=(days, len(root))) @ root.T


def _autoregression(residuals, days, generator):
    slopes = np.linalg.lstsq(residuals[:-1], residuals[1:], rcond=1e-6)[0]
    drawn = _normals(np.cov((residuals[1:] - residuals[:-1] @ slopes).T), days, generator)
    for day in range(1, days):
        drawn[day] += drawn[day - 1] @ slopes
    return drawn
