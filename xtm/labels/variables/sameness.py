"""Variables that are the same in every field, as masks and areas are."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.values import chunked
from xtm.tables.table import piece_length


def is_long(values: xr.Variable, leading: Sequence[Hashable]) -> bool:
    """Whether its fields, which lie along `leading`, are too many to load at once."""
    fields = math.prod(values.sizes.get(dim, 1) for dim in leading)
    return fields > piece_length(max(values.size // fields, 1))


def the_same(values: xr.Variable, leading: Sequence[Hashable]) -> xr.Variable | None:
    """The one field that all are, apart from any that only pad a run."""
    along = [dim for dim in leading if dim in values.dims]
    own = [dim for dim in values.dims if dim not in along]
    if is_long(values, along) and values.dtype.kind in "iufmb":
        return _least_if_greatest(chunked(values, along), along)
    table = values.transpose(*along, ...).values.reshape(-1, *(values.sizes[dim] for dim in own))
    there = ~pd.isna(table).reshape(len(table), -1).all(axis=1)
    first = xr.Variable(own, table[there.argmax(), ...].copy())
    # In a single field, a mask is known by having just two values.
    if np.count_nonzero(there) == 1 and len(pd.unique(table[~pd.isna(table)])) > 2:
        return None
    return first if all(first.equals(first.copy(data=x)) for x in table[there]) else None


def _least_if_greatest(values: xr.Variable, along: list[Hashable]) -> xr.Variable | None:
    """The field that all are, or None. Two fields nearly always decide it, without a full pass."""
    longest = max(along, key=values.sizes.__getitem__)
    two = values.isel({dim: slice(1 + (dim == longest)) for dim in along}).compute()
    if (two.max(along) > two.min(along)).any():
        return None
    ends = xr.Dataset({"low": values.min(along), "high": values.max(along)}).compute()
    return ends["low"].variable if ends["low"].equals(ends["high"]) else None
