"""Warnings of input that can be fitted, but probably not as the user means it."""

from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xtm.fitting.forced import Plan
from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels.checks import kinds
from xtm.labels.checks.hints import hint_bounds, hint_dates, hint_seasons, hint_time
from xtm.labels.checks.outliers import Record
from xtm.labels.members import likeness
from xtm.labels.members.dimensions import describe_fields, may_be_time, role_along
from xtm.labels.members.roles import Role
from xtm.labels.time.clock import MONTH
from xtm.margins.first_guess import extrapolated
from xtm.notices import counted, option, phrase, warn
from xtm.tables.table import Table

_CELLS, _MOSTLY_MISSING = 2000, 0.6
_AT_REST = 0.05  # of the forcing's range


def advise(da: xr.DataArray, data: Data, replicates: list[Hashable], request: Request) -> None:
    if len(data.values) == 1 and data.known is None:
        warn_of_one_field()
    record, own, ends = (
        _record(da, data, replicates, request),
        data.own_values,
        data.values.survey.ends,
    )
    # One fault sets off the checks of others, whose advice would mislead.
    fault = (
        kinds.classes(own, da.name, da.attrs)
        or record.fill_value()
        or kinds.directions(own, ends, da.name, da.attrs)
        or kinds.running_totals(record, da.name, da.attrs)
        or (None if data.runs is None else record.jump())
    )
    if fault:
        return warn(fault)
    if request.bounds is None or np.isinf(request.bounds).any():
        hint_bounds(own, ends, data.frame.attrs if data.known is None else {}, request.bounds)
    # A field that is mostly missing is little more than copies of the others, so far.
    is_sparse = data.gaps is not None and data.gaps.mean(axis=1).max() > _MOSTLY_MISSING
    # Runs that have a forcing each are meant to differ.
    forced = request.is_forced and data.members.vary(request.forcing)
    plausible = several = [dim for dim in replicates if da.sizes[dim] > 1]
    if not (forced or is_sparse):
        plausible = warn_of_unlike(da, data, replicates, request.dim is not None)
    if plausible == several and (
        fault := (record.jump() if data.runs is None else None)
        or record.constant()
        or record.shift()
        or record.other_run()
        or record.stray_values()
    ):
        warn(fault)
    elif data.runs is None and not is_sparse:
        for dim, along in _by_dimension(da, data, replicates):
            if dim in plausible and (
                hint_time(along, dim, may_be_time(da, dim))
                or hint_seasons(along, dim, da.coords.variables)
            ):
                break
    elif data.runs and not (data.runs.axis.dated or data.known or is_sparse):
        hint_dates(data.values, data.runs)


def _record(da: xr.DataArray, data: Data, replicates: list[Hashable], request: Request) -> Record:
    count, runs, timeline = len(data.values), data.runs, data.timeline
    leading, rows, years = replicates, np.arange(count), count * MONTH
    follows = rows % (da.sizes[leading[-1]] if leading else 1) > 0
    if runs is not None and timeline is not None:
        leading, rows = [*replicates, timeline.dim], runs.rows
        # One season follows that of the year before. After decades, the climate is another.
        waited = np.diff(runs.axis.times[runs.step], prepend=-np.inf)
        follows = (runs.history > 0) | (timeline.axis.dated & (waited > 0) & (waited < 1))
        follows &= np.diff(runs.run, prepend=-1) == 0
        years = count * min(timeline.step, 1) if timeline.has_calendar else years
    return Record(
        data.values if data.gaps is None else Table.of(data.observed),
        follows,
        data.shared | np.isin(np.arange(count), data.repeats),
        years,
        request.bounds or (),
        lambda fields: describe_fields(da, leading, rows[fields]),
        lambda cells: data.frame.positions.describe(data.cells.home[cells]),
    )


def warn_of_saturation(plan: Plan, bounds: tuple[float, float] | None) -> None:
    """An area mean that has come to rest on a bound no longer shows the climate moving on."""
    if bounds is None or plan.timeline is None or plan.timeline.smoothing is None:
        return
    (forcing,) = (variable.values for variable in plan.timeline.forcing.values())
    if min(abs(forcing - bound).min() for bound in bounds) < _AT_REST * np.ptp(forcing):
        warn(
            "The smoothed area mean, which serves as the forcing, comes to rest on a bound, as "
            "when sea ice has melted. The samples will then leave the bound too often. Give a "
            f"{option('forcing')} that goes on changing, such as global mean temperature or the "
            "year."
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
        f"pass {phrase('standardize=(mean, sd)', '--standardize MEAN SD')}."
    )


def warn_of_unlike(
    da: xr.DataArray, data: Data, replicates: list[Hashable], asked: bool
) -> list[Hashable]:
    """Returns the dimensions of which nothing more is known than that they count fields."""
    runs, several = data.runs, [dim for dim in replicates if da.sizes[dim] > 1]
    left = [dim for dim in several if not likeness.warn_by_labels(da, dim, asked, runs is not None)]
    if runs is not None:
        diverge = left and left == several and likeness.warn_by_runs(data.values, runs, several)
        return [] if diverge else left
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
