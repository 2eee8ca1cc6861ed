"""The default forcing at times that training did not cover, from the fields of those times."""

import numpy as np
import xarray as xr

from xtm.labels.time.clock import Axis, Runs, nearest
from xtm.labels.time.timeline import Timeline
from xtm.margins.trend import local_linear
from xtm.notices import counted, option, warn

_UNSURE = 0.1  # of the information on the trend that there is at the end of training


def extended_forcing(timeline: Timeline, runs: Runs, means: np.ndarray) -> xr.Dataset | None:
    """Along `runs`, whose fields have the area `means`. None if not needed, or unknown.

    They are smoothed as the training fields were, and together with what those gave. A field
    that is missing has NaN.
    """
    smoothing, step, axis = timeline.smoothing, timeline.step, runs.axis
    old, new = timeline.axis.centered(step), axis.centered(step)
    index, distance = nearest(old, new)
    if smoothing is None or not (beyond := distance > 0.51 * step).any():
        return None
    ((name, fitted),) = timeline.forcing.items()
    if timeline.predictors.is_flat:
        if (outside := beyond & ((new < old[0]) | (new > old[-1]))).any():
            warn(
                f"Training did not cover {outside.sum():,} of these times, first "
                f"{axis.label(np.argmax(outside))}, and showed no trend in the area mean. The "
                "forced response there is that of the nearest training time."
            )
        return xr.Dataset({name: (axis.dim, fitted.values[index], fitted.attrs)}, axis.labels)
    means = means - smoothing.cycle(axis.phases(step)[runs.step])
    rows = beyond[runs.step] & ~np.isnan(means)
    counts = np.bincount(runs.step[rows], minlength=len(axis))
    sums = np.bincount(runs.step[rows], means[rows], len(axis))
    forcing, observed = fitted.values[index], counts > 0
    times, known = (
        np.r_[old, new[observed]],
        np.r_[fitted.values, sums[observed] / counts[observed]],
    )
    if (new < times.min() - smoothing.width).any() or (new > times.max() + smoothing.width).any():
        return None
    if observed.any():
        forcing[observed] = local_linear(times, known, new[observed], smoothing.width)
        warn(
            f"Training did not cover {observed.sum():,} of these times, first "
            f"{axis.label(np.argmax(observed))}. There the forcing is these fields' own smoothed "
            "area mean, so their trend is not put to the test. To test it, give "
            f"{option('forcing')}."
        )
    order, unobserved = np.argsort(times), beyond & ~observed
    forcing[unobserved] = np.interp(
        new[unobserved], times[order], np.r_[fitted.values, forcing[observed]][order]
    )
    return xr.Dataset({name: (axis.dim, forcing, fitted.attrs)}, axis.labels)


def continued_forcing(timeline: Timeline, axis: Axis, means: np.ndarray) -> xr.Dataset:
    """Along an `axis` that ends in a forecast, and has the area `means` before that, or NaN.

    Beyond training, the trend's level and slope are a local linear regression on the means. Its
    prior is the line with which training ended, so a few weeks of weather change it little.
    """
    smoothing, step, ((name, fitted),) = timeline.smoothing, timeline.step, timeline.forcing.items()
    assert smoothing is not None
    times, wanted = timeline.axis.centered(step), axis.centered(step)
    width = max(smoothing.width, step)
    forcing = np.interp(wanted, times, fitted.values)
    side = 1 if wanted[-1] > times[0] else -1
    end = times[-1 if side > 0 else 0]
    level, before = np.interp([end, end - side * width], times, fitted.values)
    ahead = side * (wanted - end) / width
    if not timeline.predictors.is_flat and (is_new := ahead > step / 2 / width).any():
        terms = np.column_stack([np.ones(len(axis)), ahead])
        line, rows = np.array([level, level - before]), np.flatnonzero(is_new & ~np.isnan(means))
        weights = np.exp(-((ahead[rows] - ahead[rows[-1:]]) ** 2) / 2)
        trained = np.exp(-(((times - end) / width) ** 2) / 2).sum()
        information = trained * np.eye(2) + (weights * terms[rows].T) @ terms[rows]
        errors = (means - smoothing.cycle(axis.phases(step)) - terms @ line)[rows]
        line += np.linalg.solve(information, (weights * errors) @ terms[rows])
        forcing[is_new] = terms[is_new] @ line
        if _UNSURE * trained * terms[-1] @ np.linalg.solve(information, terms[-1]) > 1:
            warn(
                "The forecast lies far beyond training, and its trend rests on "
                f"{counted(len(rows), 'recent step')}, whose weather passes for a change of "
                "climate. The spread does not show that. Give a longer recent record, or "
                f"{option('forcing')}."
            )
    return xr.Dataset({name: (axis.dim, forcing, fitted.attrs)}, axis.labels)
