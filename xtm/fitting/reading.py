"""A training DataArray as a screened table of modelled cells."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import screening
from xtm.labels.forcing.scenarios import Members
from xtm.labels.frame import Frame
from xtm.labels.gaps import constant_despite_gaps, hot_deck_imputed
from xtm.labels.matching import match
from xtm.labels.members.branches import shared_steps
from xtm.labels.members.dimensions import (
    describe_fields,
    drop_empty_members,
    require_one_piece,
    time_dim,
)
from xtm.labels.packing import declared_step
from xtm.labels.place.areas import Variables, grid_areas
from xtm.labels.place.cells import Cells, constant_cells, select_cells
from xtm.labels.place.coordinates import Positions
from xtm.labels.time.clock import Runs, arrange, usual_step
from xtm.labels.time.dates import read_axis, warn_of_own_times
from xtm.labels.time.timeline import Timeline
from xtm.labels.values import as_array, in_pieces, in_units
from xtm.layers.bounds import Bounds
from xtm.margins.climatology import Climatology, given_climatology
from xtm.margins.lattice import Lattice
from xtm.notices import counted, option
from xtm.system.memory import require_memory
from xtm.tables.table import Table, piece_length

_SURELY_CONSTANT = 8  # fields
_PROBED_CELLS = 500
_BYTES_WITH_GAPS = 100  # a value


@dataclass(frozen=True)
class Data:
    """What was read.

    Attributes
    ----------
    values : (fields, cells)
    gaps : (fields, cells), or None
        Where the values only stand in for missing ones.
    known : Climatology or None
        The mean and sd, if the user gave them.
    timeline, runs : None unless time is modelled
        The timeline has no forcing yet.
    dropped : int
        Cells left out for being NaN in some fields.
    repeats : rows of `values` that repeat an earlier one, or are all gaps
    stamps : int
        The length of the input's time dimension, or 1.
    shared : (the fields of `all_runs`,)
        Where a run has yet to branch from another.
    all_runs
        As `runs`, but with those steps even once they have been left out.
    lattice
        The coarse one to which the values were rounded, if that is to be modelled.
    """

    frame: Frame
    cells: Cells
    values: Table
    gaps: np.ndarray | None
    known: Climatology | None
    timeline: Timeline | None
    runs: Runs | None
    dropped: int
    repeats: np.ndarray
    members: Members
    stamps: int
    shared: np.ndarray
    all_runs: Runs | None
    lattice: Lattice | None = None

    @property
    def observed(self) -> np.ndarray:
        """The values, with NaN in the gaps."""
        values = self.values.whole
        return values if self.gaps is None else np.where(self.gaps, np.nan, values)

    @property
    def own_values(self) -> np.ndarray:
        """Those that are not gaps, or some of a long record, in any shape."""
        return self.values.thinned() if self.gaps is None else self.values.whole[~self.gaps]

    def with_lattice(self) -> "Data":
        some = self.values.some_cells(_PROBED_CELLS)
        sd = np.median(some.std(axis=0)) if len(some) > 1 else some.std()
        if self.runs is not None:  # the changes leave out most of the seasons and of a trend
            sd = min(sd, np.median(np.diff(some, axis=0).std(axis=0)) / np.sqrt(2))
        return replace(self, lattice=Lattice.of(self.own_values, float(sd)))

    def taken(self, rows: np.ndarray) -> "Data":
        """Of independent fields."""
        gaps = None if self.gaps is None else self.gaps[rows]
        return replace(self, values=self.values.taken(rows), gaps=gaps)

    def distinct(self) -> "Data":
        """Without repeated fields; or, of runs, with the steps that several share only once."""
        copies = self.repeats if self.runs is None else np.flatnonzero(self.shared)
        if not len(copies):
            return self
        values = self.values.taken(np.delete(np.arange(len(self.values)), copies))
        gaps = None if self.gaps is None else np.delete(self.gaps, copies, axis=0)
        gaps = gaps if gaps is not None and gaps.any() else None
        return replace(
            self, values=values, gaps=gaps, runs=self.runs and self.runs.without(self.shared)
        )


def read(
    da: xr.DataArray,
    positions: Positions,
    replicates: list[Hashable],
    *,
    missing: str,
    time: Hashable | None = None,
    standardize: Any = True,
    bounds: tuple[float, float] | None = None,
    present: xr.Variable | None = None,
    sites: int | None = None,
    client: Any = None,
    beside: Variables | None = None,
) -> Data:
    """`present` marks the steps to keep even if they are all NaN, as other variables have them.

    `sites` counts the grid cells of all those. `beside` may hold the cells' areas or bounds.
    """
    if missing not in ("raise", "drop", "fill"):
        raise ValueError(f'{option("missing")} takes "raise", "drop" or "fill"; got {missing!r}.')
    leading = replicates if time is None else [*replicates, time_dim(da, time)]
    frame = Frame.of(da, positions, leading)
    values = in_pieces(da, leading, piece_length(sites or positions.x.size), client)
    screening.require_decoded(values, da.attrs, positions, "The input")
    screening.warn_of_invalid(values, da, positions, "The input")
    warn_of_own_times(da, positions, "The input")
    timeline, runs, rows = None, None, np.arange(len(values))
    empty = values.survey.absent_in_field == values.shape[1]
    if time is not None:
        kept = ~empty
        if present is not None and present.size == len(kept) and {*leading} <= {*present.dims}:
            kept |= present.transpose(*leading, ...).values.ravel()
        timeline, runs = _read_time(da, replicates, time, values, kept)
        values, rows = values.taken(runs.rows), runs.rows
    elif len(leading) > 1 and missing != "fill":
        require_one_piece({dim: da.sizes[dim] for dim in leading}, empty)

    def describe(fields: np.ndarray) -> str:
        return describe_fields(da, leading, rows[fields])

    complete = screening.complete_cells(values, positions, missing, describe)
    absent = values.survey.absent_in_cell
    dropped = int(np.count_nonzero(~complete & (absent < len(values))))
    if bounds is not None:
        limits, packing = Bounds(*bounds, values.survey.span), declared_step(da.encoding)
        values = screening.within_bounds(values, limits, positions, "The input", packing)
    positions = positions.rounded()
    precision, gaps = float(np.finfo(frame.dtype).eps), None
    if absent[complete].any():
        gaps = np.isnan(whole := in_memory(values).whole)
        phases = (
            None if runs is None or timeline is None else runs.axis.phases(timeline.step)[runs.step]
        )
        values, counts = Table.of(hot_deck_imputed(whole, phases)), len(gaps) - absent
        constant = constant_despite_gaps(values.whole, counts, positions, precision, bounds)
    else:
        constant = constant_cells(values, positions, complete, precision, bounds)
    moments = (
        None
        if standardize is True
        else _moments(frame, standardize or (0.0, 1.0), values, complete)
    )
    if moments is not None:
        if len(values) < _SURELY_CONSTANT:  # the given sd says that the cell varies
            constant &= values[[0]][0] == moments[0]
        constant |= complete & (moments[1] == 0)
    cells = select_cells(values, positions, complete, constant)
    cells = replace(cells, grid_areas=grid_areas(da, beside or {}, positions, complete))
    home = cells.home
    values = comparable = values.mapped(
        lambda piece: piece.values.take(home, axis=1), width=len(home)
    )
    if (gaps := None if gaps is None or not absent[home].any() else gaps[:, home]) is not None:
        comparable = Table.of(np.where(gaps, 0, values.whole))
    shared = np.zeros(len(comparable), bool) if runs is None else shared_steps(comparable, runs)
    repeats = screening.repeated_fields(
        comparable, describe, missing == "drop" and time is None, shared
    )
    repeats = repeats if gaps is None else np.union1d(repeats, np.flatnonzero(gaps.all(axis=1)))
    known = (
        None if moments is None else given_climatology(*(moment[cells.home] for moment in moments))
    )
    members = Members.of({dim: da.sizes[dim] for dim in replicates}, da.coords.variables)
    stamps = 1 if time is None else da.sizes[leading[-1]]
    return Data(
        frame,
        cells,
        values,
        gaps,
        known,
        timeline,
        runs,
        dropped,
        repeats,
        members,
        stamps,
        shared,
        runs,
    )


def in_memory(values: Table) -> Table:
    """As one piece, which the drawing of gaps needs."""
    require_memory(
        _BYTES_WITH_GAPS * values.size,
        f"Fitting {counted(values.size, 'value')} with gaps, which are all held at once,",
        f"Pass {option('missing', 'drop')}, or fit a region or a shorter record.",
    )
    return Table.of(values.whole)


def _read_time(
    da: xr.DataArray,
    replicates: list[Hashable],
    time: Hashable,
    values: Table,
    present: np.ndarray,
) -> tuple[Timeline, Runs]:
    dim = time_dim(da, time)
    axis = read_axis(dim, da.coords.variables, da.sizes[dim], named=None if time == dim else time)
    present = present.reshape(-1, len(axis))
    # Scenarios with unequal numbers of members leave gaps that no dropna can close.
    there = np.reshape(present.any(axis=1), [da.sizes[dim] for dim in replicates])
    droppable = (
        ~np.moveaxis(there, k, 0).reshape(size, -1).any(axis=1)
        for k, size in enumerate(there.shape)
    )
    if not there.any() or any(entries.any() for entries in droppable):
        empty = np.flatnonzero(~there)
        raise ValueError(
            f"{counted(len(empty), 'member')} wholly missing (all NaN): "
            f"{describe_fields(da, replicates, empty)}. {drop_empty_members()}."
        )
    step = usual_step(axis, present)
    runs = arrange(axis, present, step, values)
    runs = replace(runs, run=np.unique(runs.run, return_inverse=True)[1])
    return Timeline(runs.axis, step, xr.Dataset()), runs


def _moments(
    frame: Frame, given: tuple[Any, Any], values: Table, complete: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The known mean and sd on the grid."""
    mean = _on_grid(frame, given[0], f"The mean in {option('standardize')}", spread=False)
    sd = _on_grid(frame, given[1], f"The sd in {option('standardize')}", spread=True)
    varies = values.survey.high > values.survey.low
    faults = {
        "a mean or sd that is NaN, infinite or absent": ~np.isfinite(mean + sd),
        "a negative sd": sd < 0,
        "an sd of 0 where the fields vary": (sd == 0) & varies,
    }
    for fault, where in faults.items():
        if (cells := np.flatnonzero(where & complete)).size:
            raise ValueError(
                f"{option('standardize')} gives {fault} in {counted(len(cells), 'cell')}, at "
                f"{frame.positions.describe(cells)}. Correct it there, or mask those cells in the "
                "input."
            )
    return mean, sd


def _on_grid(frame: Frame, given: Any, what: str, spread: bool) -> np.ndarray:
    positions = frame.positions
    given = in_units(as_array(given), frame.attrs.get("units"), what, spread)
    if isinstance(given, Real) or (
        isinstance(given, xr.DataArray | np.ndarray) and given.size == 1
    ):
        return np.full(positions.x.size, np.asarray(given, dtype=float).item())
    if isinstance(given, xr.DataArray) and set(given.dims) < set(
        positions.dims
    ):  # such as a zonal mean
        lacking = [dim for dim in positions.dims if dim not in given.dims]
        given = given.expand_dims({dim: frame.sizes[dim] for dim in lacking})
        given = given.assign_coords(
            {dim: frame.coords[dim] for dim in lacking if dim in frame.coords}
        )
    matched = match(frame, given, what, holds="spread" if spread else "values")
    if len(matched.values) != 1:
        raise ValueError(
            f"{what} must be one field, but also has {matched.sizes}. Reduce or select those."
        )
    return matched.values[0]
