"""What a user has observed of one quantity, with its errors and its weights."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from xtm.labels.frame import Frame
from xtm.labels.matching import Matched, match, tabulate
from xtm.labels.observed.coarse import overlaps
from xtm.labels.observed.points import interpolation
from xtm.labels.place.coordinates import Positions
from xtm.labels.units import conversion, require_units
from xtm.labels.values import as_array, in_units, require_array, table
from xtm.notices import counted, option, warn

_SIZES = "m", "m2", "m3", "kg"


@dataclass(frozen=True)
class Readings:
    """`matched`.values is (fields, places), and NaN where nothing was observed.

    Attributes
    ----------
    errors : (fields, places), or one for all
    weights : (places, grid), or (fields × places, grid) if they differ from field to field
    are_means
        Whether each is the weighted mean of the cells that have values, rather than their sum.
    span
        If each is a sum over so many fields, it stands at the last, and the weights are
        (places, span × grid).
    """

    matched: Matched
    errors: np.ndarray
    weights: sparse.csr_array
    are_means: bool = True
    span: int = 1

    @classmethod
    def on_grid(cls, matched: Matched) -> "Readings":
        """Exact values of the model's own cells."""
        return cls(matched, np.zeros(()), sparse.eye_array(matched.values.shape[1], format="csr"))


def read(
    frame: Frame, observed: Any, error: Any, over: Any, what: str, time: Hashable | None
) -> Readings:
    """`time` is the dimension that varies fastest among the fields."""
    if isinstance(over, xr.DataArray):
        return _sums(frame, observed, error, over, what, time)
    if not (over is None or (isinstance(over, str) and over == "cells")):
        raise (ValueError if isinstance(over, str) else TypeError)(
            f'{option("over")} takes "cells", "steps", both, or a DataArray of weights; got '
            f"{over!r:.60}."
        )
    matched, positions, da = tabulate(frame, observed, what, last=time)
    given = ~np.isnan(matched.values).all(axis=0)
    if over is None:
        weights = interpolation(frame.positions, positions)
    else:
        weights = overlaps(frame.positions, positions, what)
    if (outside := given & (np.diff(weights.indptr) == 0)).any():
        _say_outside(outside, given, positions, what, over is None)
        matched = replace(matched, values=np.where(outside, np.nan, matched.values))
    return Readings(matched, _errors(frame, error, da, matched), weights)


def _say_outside(
    outside: np.ndarray, given: np.ndarray, positions: Positions, what: str, points: bool
) -> None:
    fault = (
        f"{what} has {counted(outside.sum(), 'point' if points else 'coarse cell')} of "
        f"{given.sum():,} {'' if points else 'wholly or partly '}outside the model's map, at "
        f"{positions.describe(np.flatnonzero(outside))}."
    )
    if points or outside.sum() == given.sum():
        raise ValueError(f"{fault} Check the coordinates, or drop those.")
    warn(f"{fault} They are left out.")


def _sums(
    frame: Frame, observed: Any, error: Any, over: xr.DataArray, what: str, time: Hashable | None
) -> Readings:
    observed = xr.DataArray(observed) if isinstance(observed, Real) else observed
    units, grid = frame.attrs.get("units"), frame.positions
    # Weights in m², say, give their sums other units.
    same_units = not any(conversion(str(over.attrs.get("units") or 1), x) for x in _SIZES)
    same_units |= over.attrs.get("units") == units or bool(abs(over).max() <= 1)
    if lacking := [dim for dim in grid.dims if dim not in over.dims and dim in frame.coords]:
        over = over.expand_dims(
            {dim: frame.coords[dim].values for dim in lacking if dim not in over.coords}
        )
    da = require_array(in_units(observed, units if same_units else None, what), what)
    require_units(frame.attrs if same_units else {}, da.attrs, what)
    over = _alongside(over.astype(float) if over.dtype == bool else over, da, option("over"))
    weights = match(frame, over, option("over"), holds="scores", last=time)
    spans_time = time in weights.sizes and time not in da.dims
    lacked = weights.sizes.keys() - {*da.dims, time}
    if extra := [dim for dim, size in weights.sizes.items() if size > 1 and dim in lacked]:
        raise ValueError(
            f"{option('over')} has the dimension {extra[0]!r}, which the observations lack. Give "
            "one value for each set of weights."
        )
    if spatial := [dim for dim in da.dims if dim in grid.dims and da.sizes[dim] > 1]:
        raise ValueError(
            f"With weights in {option('over')}, the observations are sums, but they lie along "
            f"{spatial[0]!r}. For means over a coarser grid, pass {option('over', 'cells')}."
        )
    along = [dim for dim in weights.sizes if dim in da.dims and dim != time]
    leading = sorted((dim for dim in da.dims if dim not in along), key=lambda dim: dim == time)
    da = da.transpose(*leading, *along)
    if np.isinf(values := table(da, leading)).any():
        raise ValueError(f"{what} has an infinite value. Make it NaN if it is not known.")
    matched = Matched.of(values, da, leading, {*along, *grid.dims}, grid.coords)
    matrix = sparse.csr_array(np.nan_to_num(weights.values, copy=False))
    if time in weights.sizes and time in da.dims:
        by_time = np.arange(matrix.shape[0]).reshape(-1, weights.sizes[time]).T
        matrix = matrix[np.resize(by_time, values.size)]
    span = weights.sizes[time] if spans_time else 1
    matrix = sparse.csr_array(matrix.reshape(-1, span * matrix.shape[1]))
    if (empty := (np.resize(np.diff(matrix.indptr), values.shape) == 0) & ~np.isnan(values)).any():
        raise ValueError(
            f"{option('over')} is 0 or NaN in every cell for "
            f"{counted(empty.sum(), 'observation')}. Check that each region lies on the model's "
            "map."
        )
    scale = frame if same_units else replace(frame, attrs={"units": da.attrs.get("units", "")})
    found = Readings(matched, _errors(scale, error, da, matched), matrix, are_means=False)
    return _at_last_step(found, weights, time) if spans_time else found


def _at_last_step(sums: Readings, weights: Matched, time: Hashable) -> Readings:
    """With the times of their `weights`, which span those."""
    span, own = weights.sizes[time], sums.matched
    values = np.full((len(own.values), span, own.values.shape[1]), np.nan)
    values[:, -1] = own.values
    times = {name: v for name, v in weights.given.items() if v.dims == (time,)}
    sizes, given = {**own.sizes, time: span}, {**own.given, **times}
    matched = replace(own, values=values.reshape(-1, values.shape[2]), sizes=sizes, given=given)
    errors = np.broadcast_to(sums.errors, own.values.shape).repeat(span, axis=0)
    return replace(sums, matched=matched, errors=errors, span=span)


def _errors(frame: Frame, error: Any, observed: xr.DataArray, matched: Matched) -> np.ndarray:
    error = as_array(error)
    if isinstance(error, np.ndarray) and not error.ndim:
        error = xr.DataArray(error)
    if isinstance(error, xr.DataArray):
        error = require_array(
            in_units(error, frame.attrs.get("units"), option("error"), True), option("error")
        )
        require_units(frame.attrs, error.attrs, option("error"), True)
        error = _alongside(error, observed, option("error"))
        if extra := [d for d, n in error.sizes.items() if d not in observed.dims and n > 1]:
            raise ValueError(
                f"{option('error')} has the dimension {extra[0]!r}, which the observations lack. "
                "Give one sd for each observation, or one for all."
            )
        own = error.variable.isel({d: 0 for d in error.dims if d not in observed.dims})
        errors = table(xr.DataArray(own.set_dims(dict(observed.sizes))), [*matched.sizes])
    elif error is None or (isinstance(error, Real) and not isinstance(error, bool)):
        errors = np.array(error or 0.0, float)
    else:
        raise TypeError(
            f"{option('error')} takes the sd of the errors, as a number or a DataArray; got "
            f"{error!r:.60}."
        )
    if count := np.count_nonzero(
        ~(np.isfinite(errors) & (errors >= 0)) & ~np.isnan(matched.values)
    ):
        raise ValueError(
            f"{option('error')} is negative, NaN or infinite for "
            f"{counted(int(count), 'observed value')}. Give each an sd of 0 or more, or make the "
            "value NaN."
        )
    return errors


def _alongside(other: xr.DataArray, observed: xr.DataArray, what: str) -> xr.DataArray:
    """In the order of `observed`, along the dimensions that they share."""
    for dim in other.dims:
        labelled = dim in other.indexes and dim in observed.coords and observed[dim].ndim <= 1
        if labelled and not (
            dim in observed.indexes and other.indexes[dim].equals(observed.indexes[dim])
        ):
            index = other.indexes[dim]
            at = index.get_indexer(np.ravel(observed[dim])) if index.is_unique else np.array([-1])
            if at.min() < 0:
                raise ValueError(
                    f"{what} lacks some labels of the observations along {dim!r}. Give both the "
                    "same ones."
                )
            other = other.isel({dim: at.reshape(observed[dim].shape)})
        elif observed.sizes.get(dim, size := other.sizes[dim]) != size:
            raise ValueError(
                f"{what} has {size} entries along {dim!r}, and the observations "
                f"{observed.sizes[dim]}. Select the same from both."
            )
    return other
