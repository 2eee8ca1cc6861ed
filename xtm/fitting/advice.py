"""Warnings of input that can be fitted, but probably not as the user means it."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xtm.fitting.forced import Plan
from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels.hints import hint_bounds, hint_dates, hint_seasons, hint_time
from xtm.labels.members import likeness
from xtm.labels.members.dimensions import may_be_time, role_along
from xtm.labels.members.roles import Role
from xtm.margins.first_guess import extrapolated
from xtm.notices import counted, warn

_CELLS, _MOSTLY_MISSING = 2000, 0.6
_AT_REST = 0.05  # of the forcing's range


def advise(da: xr.DataArray, data: Data, replicates: list[Hashable], request: Request) -> None:
    if len(data.values) == 1 and data.known is None:
        warn_of_one_field()
    if request.bounds is None or np.isinf(request.bounds).any():
        attrs = data.frame.attrs if data.known is None else {}
        hint_bounds(data.own_values, data.values.survey.ends, attrs, request.bounds)
    if data.gaps is not None and data.gaps.mean(axis=1).max() > _MOSTLY_MISSING:
        return  # such a field is little more than copies of the others, so far
    # Runs that have a forcing each are meant to differ.
    forced = request.is_forced and data.members.vary(request.forcing)
    plausible = [] if forced else warn_of_unlike(da, data, replicates, request.dim is not None)
    if data.runs is None:
        for dim, along in _by_dimension(da, data, replicates):
            if dim in plausible and (
                hint_time(along, dim, may_be_time(da, dim))
                or hint_seasons(along, dim, da.coords.variables)
            ):
                break
    elif not data.runs.axis.dated and data.known is None:
        hint_dates(data.values, data.runs)


def warn_of_saturation(plan: Plan, bounds: tuple[float, float] | None) -> None:
    """An area mean that has come to rest on a bound no longer shows the climate moving on."""
    if bounds is None or plan.timeline is None or plan.timeline.smoothing is None:
        return
    (forcing,) = (variable.values for variable in plan.timeline.forcing.values())
    if min(abs(forcing - bound).min() for bound in bounds) < _AT_REST * np.ptp(forcing):
        warn(
            "The smoothed area mean, which serves as the forcing, comes to rest on a bound, as "
            "when sea ice has melted. The samples will then leave the bound too often. Give a "
            "forcing= that goes on changing, such as global mean temperature or the year."
        )


def warn_of_extrapolation(data: Data, plan: Plan) -> None:
    if data.gaps is None or plan.design is None:
        return
    pools = Pools(data.cells.points, maximin(data.cells.points, 1).order)
    if (
        cells := extrapolated(data.values.whole, data.gaps, plan.design.of_mean(plan.steps), pools)
    ).size:
        warn(
            f"In {counted(len(cells), 'cell')} the record lacks whole seasons, or much of the "
            f"forcing's range, at {data.frame.positions.describe(data.cells.home[cells])}. Their "
            "mean at those times is borrowed from cells nearby, and the draws do not show how "
            "wrong that may be. Mask those cells, or keep to the times that they cover."
        )


def warn_of_one_field() -> None:
    warn(
        "One field cannot show each cell's mean and spread, so one mean and one sd are used for "
        "all cells, and samples need not keep this field's pattern. If you know the climatology, "
        "pass standardize=(mean, sd)."
    )


def warn_of_unlike(
    da: xr.DataArray, data: Data, replicates: list[Hashable], asked: bool
) -> list[Hashable]:
    """Returns the dimensions of which nothing more is known than that they count fields."""
    runs, several = data.runs, [dim for dim in replicates if da.sizes[dim] > 1]
    left = [dim for dim in several if not likeness.warn_by_labels(da, dim, asked, runs is not None)]
    if runs is not None:
        if left and left == several:
            likeness.warn_by_runs(data.values, runs, several)
        return left
    return [
        dim
        for dim, along in _by_dimension(da, data, replicates)
        if dim in left
        and (
            role_along(da, dim) is Role.TIMES
            or not likeness.warn_by_fields(along, dim, da[dim].values)
        )
    ]


def _by_dimension(
    da: xr.DataArray, data: Data, replicates: list[Hashable]
) -> Iterator[tuple[Hashable, np.ndarray]]:
    """Each dimension, with some cells of the fields as (its entries, fields of each, cells)."""
    some = data.values.some_cells(_CELLS)
    shaped = some.reshape(*(da.sizes[dim] for dim in replicates), -1)
    for axis, dim in enumerate(replicates):
        yield dim, np.moveaxis(shaped, axis, 0).reshape(da.sizes[dim], -1, some.shape[1])
