"""Which steps of training fields with gaps are completed, and under which model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np
import xarray as xr

from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.labels.checks.hints import shares_piled
from xtm.labels.place.coordinates import locate

_FEW, _LINK_LOST, _MOST_TRIALS = 0.05, 0.05, 4


def steps_present(arrays: Sequence[xr.DataArray], request: Request) -> xr.Variable | None:
    """The steps of runs that any quantity has, if the others are to be filled there."""
    if request.missing != "fill" or request.time is None or len(arrays) == 1:
        return None
    having = (da.notnull().any(locate(da, **request.where).dims) for da in arrays)
    return reduce(or_, (da.variable.compute() for da in having))


def trials_needed(data: Sequence[Data]) -> int:
    """How many fits precede the last.

    The rough completion serves where every cell lacks only a few of its values. It knows only the
    plainest links between quantities, and where most of a field is missing, each fit restores only
    a part of it.
    """
    if all(own.gaps is None or own.gaps.mean(axis=0).max() < _FEW for own in data):
        return 0
    lost = max(np.mean(own.gaps.mean(axis=1) ** 2) for own in data if own.gaps is not None)
    enough = (n for n in range(1, _MOST_TRIALS) if len(data) == 1 or lost ** (n + 1) < _LINK_LOST)
    return next(enough, _MOST_TRIALS)


def resting_on_piles(request: Request, data: Data) -> Request:
    """With bounds where values pile up, so that those drawn for the gaps pile up there too."""
    ends = data.values.survey.ends
    piled = shares_piled(data.own_values, ends)
    if request.bounds is not None or not request.is_shaped or not any(piled):
        return request
    return replace(request, bounds=tuple(np.where(piled, ends, [-np.inf, np.inf]).tolist()))
