"""Positions that are repeated along time, and whether the grid moves."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtm.geometry.space import on_sphere

JITTER = 0.25  # of a cell. WRF's first step can be off by 0.07; a nest moves by whole cells.
_ROUND_OFF = 4e-6  # of the largest coordinate: some tens of float32's steps


def without(
    variables: list[xr.Variable], dim: Hashable, planar: bool, counts_fields: bool
) -> list[xr.Variable] | None:
    """The coordinates, x first, less a dimension along which they stay in place; else None."""
    carriers = [variable for variable in variables if dim in variable.dims]
    if _is_steady(carriers, dim, planar):
        return [_first_placed(variable, dim, planar) for variable in variables]
    if not counts_fields or any(v.ndim < 3 or v.sizes != carriers[0].sizes for v in variables):
        return None
    arrays = [
        v.transpose(dim, *(d for d in carriers[0].dims if d != dim)).values for v in variables
    ]
    points = (
        np.stack(arrays, axis=-1)
        if planar or len(arrays) == 1
        else on_sphere(arrays[1].ravel(), arrays[0].ravel()).reshape(*arrays[0].shape, -1)
    )
    step = typical_step(points)
    return None if step is None else [variable.isel({dim: step}) for variable in variables]


def typical_step(points: np.ndarray) -> int | None:
    """Of `points` (steps, *grid, axes): the last that is most usual, or None if the grid moves."""
    points = points.astype(float)
    travelled = np.linalg.norm(points - points[0], axis=-1).reshape(len(points), -1).mean(axis=1)
    if len(points) > 2 and (np.diff(travelled) > 0.1 * travelled[-1] / len(points)).all():
        return None  # however slowly
    between = (np.diff(points[-1], axis=k) for k in range(points.ndim - 2))
    spacing = max((np.median(np.linalg.norm(x, axis=-1)) for x in between if x.size), default=0)
    apart = np.linalg.norm(points - np.median(points, axis=0), axis=-1).reshape(len(points), -1)
    step = len(points) - 1 - int(apart.sum(axis=1).astype(np.float32)[::-1].argmin())
    return (
        step if np.linalg.norm(points - points[step], axis=-1).max() <= JITTER * spacing else None
    )


def is_placed(values: np.ndarray, planar: bool) -> np.ndarray:
    """Land cells of some ocean grids carry a fill value for a position."""
    return abs(values) < (np.inf if planar else 1e10)


def _is_steady(variables: list[xr.Variable], dim: Hashable, planar: bool) -> bool:
    """Whether they change along `dim` by round-off alone, which is far less than a cell."""

    def apart(differences: np.ndarray) -> np.ndarray:
        return abs(differences if planar else (differences + 180) % 360 - 180)

    drift, largest, spacings = 0.0, 0.0, []
    for variable in variables:
        values = variable.transpose(dim, ...).values.astype(float)
        placed = is_placed(values, planar)
        # A table of stations lacks the position too where it lacks a row.
        if len(values) > 1 and placed.any() and placed.sum() < 1.5 * placed.any(axis=0).sum():
            return False
        first = np.where(placed.any(axis=0), _first_placed(variable, dim, planar).values, 0)
        values = np.where(placed, values, first)
        drift = max(drift, apart(values - values[0]).max())
        largest = max(largest, abs(values).max())
        steps = (apart(np.diff(values[0], axis=k)) for k in range(variable.ndim - 1))
        spacings += [np.median(step) for step in steps if step.size]
    return drift <= min(_ROUND_OFF * largest, 0.05 * max(spacings, default=np.inf))


def _first_placed(variable: xr.Variable, dim: Hashable, planar: bool) -> xr.Variable:
    if dim not in variable.dims:
        return variable
    values = variable.transpose(dim, ...).values
    rows = is_placed(values, planar).argmax(axis=0, keepdims=True)
    return variable.isel({dim: 0}).copy(data=np.take_along_axis(values, rows, 0)[0])
