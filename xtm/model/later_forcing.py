"""The default forcing at times that training did not cover, from the fields of those times."""

import numpy as np
import xarray as xr

from xtm.labels.time.clock import Runs, nearest
from xtm.labels.time.timeline import Timeline
from xtm.layers.covariates import cycles
from xtm.margins.trend import local_linear
from xtm.notices import warn


def continued(timeline: Timeline, runs: Runs, means: np.ndarray) -> xr.Dataset | None:
    """Along the axis of `runs`, whose fields have the area `means`. None if it is not needed.

    They are smoothed as the training fields were, and together with what those gave.
    """
    smoothing, step, axis = timeline.smoothing, timeline.step, runs.axis
    old, new = timeline.axis.centered(step), axis.centered(step)
    index, distance = nearest(old, new)
    if smoothing is None or not (beyond := distance > 0.51 * step).any():
        return None
    ((name, fitted),) = timeline.forcing.items()
    waves = cycles(axis.phases(step)[runs.step], smoothing.harmonics)[:, 1:]
    rows, counts = beyond[runs.step], np.bincount(runs.step)
    own = np.bincount(runs.step[rows], (means - waves @ smoothing.cycles)[rows], len(axis)) / counts
    forcing = fitted.values[index]
    forcing[beyond] = local_linear(
        np.r_[old, new[beyond]], np.r_[fitted.values, own[beyond]], new[beyond], smoothing.width
    )
    warn(
        f"Training did not cover {beyond.sum():,} of these times, first "
        f"{axis.label(np.argmax(beyond))}. There the forcing is these fields' own smoothed area "
        "mean, so their trend is not put to the test. To test it, give forcing=."
    )
    return xr.Dataset({name: (axis.dim, forcing, fitted.attrs)}, axis.labels)
