"""Fields handed to a fitted model: read, checked, and laid out again as they came."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import Forcing
from xtm.labels.forcing.scenarios import Members
from xtm.labels.frame import Frame
from xtm.labels.matching import Matched, match
from xtm.labels.packing import declared_step
from xtm.labels.screening import within_bounds
from xtm.labels.time.clock import Axis, arrange
from xtm.labels.time.timeline import Period, Timeline
from xtm.layers.steps import Steps
from xtm.model.later_forcing import extended_forcing
from xtm.model.model import Model
from xtm.notices import counted, option, phrase, warn
from xtm.tables.table import Table


@dataclass(frozen=True)
class Inputs:
    """The fields of one quantity that were passed to a fitted model, on its grid.

    Attributes
    ----------
    on_grid : (fields, grid)
    sizes, coords
        Of the dimensions that count fields or, with a period, runs.
    frame
        The model's, with the fields' own scalar coordinates.
    driven
        As in `Steps`.
    present : (runs, the input's times), or None
    drawn : float
        The share of the values that were gaps, and that the model has drawn.
    gave_forcing
        Whether the forcing beyond training is these fields' own area mean.
    """

    model: Model
    what: str
    on_grid: np.ndarray
    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    period: Period | None
    frame: Frame
    is_training: bool = False
    driven: np.ndarray | None = None
    present: np.ndarray | None = None
    drawn: float = 0.0
    gave_forcing: bool = False

    @classmethod
    def of(
        cls,
        model: Model,
        da: xr.DataArray,
        what: str,
        forcing: Forcing | None,
        *,
        physical: bool = True,
    ) -> "Inputs":
        """`physical` is False for normal scores, which have neither units nor bounds."""
        matched = on_model_grid(model, da, what, physical=physical)
        timeline, frame = model.timeline, model.frame.with_labels(matched.labels)
        if timeline is None:
            period = model.period(None, forcing)
            return cls(model, what, matched.values, matched.sizes, matched.coords, period, frame)
        axis = time_axis(matched, timeline, what)
        present = ~np.isnan(matched.values).all(axis=1).reshape(-1, len(axis))
        if not present.any(axis=1).all():
            raise ValueError(
                f'{what} has a run that is all NaN. Drop it with .dropna(dim, how="all"), after '
                ".stack(run=[...]) if several dimensions count the runs."
            )
        sizes = {dim: size for dim, size in matched.sizes.items() if dim != timeline.dim}
        coords = {n: c for n, c in matched.coords.items() if timeline.dim not in c.dims}
        gave = False
        if forcing is None and physical and timeline.smoothing is not None:
            timeline.require_kind(axis)
            runs = arrange(axis, present, timeline.step, matched.values)
            means = area_means(model, in_cells(model, matched.values[runs.rows]))
            forcing = extended_forcing(timeline, runs, means)
            gave = forcing is not None and not timeline.predictors.is_flat
        members = Members.of(sizes, {n: c for n, c in matched.given.items() if n != timeline.dim})
        period = timeline.period_of(axis, present, forcing, matched.values, members)
        on_grid = matched.values[period.runs.rows]
        return cls(
            model, what, on_grid, sizes, coords, period, frame, present=present, gave_forcing=gave
        )

    def beside(self, model: Model, da: xr.DataArray, physical: bool) -> "Inputs":
        """Another quantity of the same fields, whose `model` that is."""
        da = da.transpose(*self.sizes, ..., missing_dims="ignore")
        matched = on_model_grid(model, da, self.what, physical=physical)
        time = None if model.timeline is None else model.timeline.dim
        sizes, values = {d: n for d, n in matched.sizes.items() if d != time}, matched.values
        if sizes != self.sizes or len(values) != len(
            self.on_grid if self.present is None else self.present.ravel()
        ):
            raise ValueError(
                f"{self.what} has its fields along {matched.sizes}, unlike the other variables. "
                "Give each the same members and times."
            )
        if self.period is not None and self.present is not None:
            if odd := np.count_nonzero(self.present.ravel() == np.isnan(values).all(axis=1)):
                raise ValueError(
                    f"{self.what} differs from the other variables in {odd:,} of the steps that it "
                    "has. Drop those steps, or make them NaN in all variables."
                )
            values = values[self.period.runs.rows]
        frame = model.frame.with_labels(matched.labels)
        return replace(self, model=model, on_grid=values, frame=frame)

    @classmethod
    def of_training(cls, model: Model, forcing: Forcing | None) -> "Inputs":
        """The training fields that the model has kept."""
        if forcing is not None:
            raise ValueError(
                f"{option('forcing')} belongs to other fields; give those too, or leave it out."
            )
        examples, period = model.training_fields(), None
        values = examples.values
        if (bounds := model.bounds) is not None:  # float32 has moved them off it
            sides = bounds.sides(values, 2e-7 * abs(values - examples.offset))
            values = np.select([sides < 0, sides > 0], bounds[:2], values)
        if (timeline := model.timeline) is not None:
            present = np.zeros((examples.run[-1] + 1, len(timeline.axis)), bool)
            present[examples.run, examples.step] = True
            period = timeline.training_period(present)
        sizes: dict[Hashable, int] = {"training_run": len(np.unique(examples.run))}
        on_grid = model.cells.spread(values)
        return cls(
            model,
            "The training data",
            on_grid,
            sizes,
            {},
            period,
            model.frame,
            True,
            drawn=model.record.filled,
        )

    @property
    def steps(self) -> Steps:
        steps = Steps.independent(len(self.on_grid)) if self.period is None else self.period.steps
        return replace(steps, driven=self.driven)

    @property
    def run(self) -> np.ndarray:
        """(fields,): the run of each. An independent field is a run of its own."""
        return np.arange(len(self.on_grid)) if self.period is None else self.period.runs.run

    @property
    def one_of_each(self) -> tuple[Steps, np.ndarray]:
        """As of a `Period`. An independent field is a run of one step."""
        if self.period is None:
            return Steps.independent(1), np.zeros(len(self.on_grid), dtype=int)
        return self.period.one_of_each

    @cached_property
    def in_cells(self) -> np.ndarray:
        return in_cells(self.model, self.on_grid)

    def values(self, optional: np.ndarray | None = None) -> np.ndarray:
        """(fields, cells). Only where `optional` is True may they be NaN."""
        cells, values = self.model.cells, self.in_cells
        absent = np.isnan(values) if optional is None else np.isnan(values) & ~optional
        if (lacking := np.flatnonzero(absent.any(axis=0))).size:
            raise ValueError(
                f"{self.what} has no value (NaN, or not on its grid) for "
                f"{counted(len(lacking), 'cell')} of the model's {len(cells.points):,}, at "
                f"{self.model.frame.positions.describe(cells.home[lacking])}. Give whole fields; "
                f"{phrase('model.condition and model.fill', '--given and xtm fill')} take partial "
                "ones."
            )
        return values

    def by_run(self, values: np.ndarray, name: str, attrs: dict[str, Any]) -> xr.DataArray:
        """One number for each field, or for each run."""
        shaped = values.reshape(tuple(self.sizes.values()))
        scalars = {
            name: variable
            for name, variable in self.frame.coords.items()
            if not variable.ndim and name not in self.sizes and self.frame.is_incidental(name)
        }
        coords = {**scalars, **self.coords}
        name = f"field_{name}" if name in {*coords, *self.sizes} else name
        return xr.DataArray(shaped, coords, tuple(self.sizes), name=name, attrs=attrs)

    def to_dataarray(self, on_grid: np.ndarray, attrs: dict[str, Any]) -> xr.DataArray:
        """(fields, grid) as a DataArray; steps that a run lacked are NaN."""
        sizes, coords, frame = self.sizes, self.coords, self.frame
        if self.period is not None:
            runs = self.period.runs
            whole = np.full(
                (runs.run[-1] + 1, len(runs.axis), on_grid.shape[1]), np.nan, on_grid.dtype
            )
            whole[runs.run, runs.step] = on_grid
            on_grid, sizes = whole, {**sizes, runs.axis.dim: len(runs.axis)}
            coords = {**coords, **self.period.coords}
        return frame.to_dataarray(
            on_grid.reshape(*sizes.values(), *frame.shape), tuple(sizes), coords, attrs
        )


def on_model_grid(model: Model, da: xr.DataArray, what: str, *, physical: bool = True) -> Matched:
    frame, bounds = model.frame, model.bounds
    last = None if model.timeline is None else model.timeline.dim
    matched = match(frame, da, what, holds="values" if physical else "scores", last=last)
    if bounds is None or not physical:
        return matched
    values = within_bounds(
        Table.of(matched.values), bounds, frame.positions, what, declared_step(da.encoding)
    )
    return replace(matched, values=values.whole)


def time_axis(matched: Matched, timeline: Timeline, what: str) -> Axis:
    require_time(matched, timeline, what)
    return timeline.read(matched.given, matched.sizes.get(timeline.dim, 1))


def require_time(matched: Matched, timeline: Timeline, what: str) -> None:
    dim = timeline.dim
    if dim not in matched.sizes and matched.labels.keys().isdisjoint([dim, *timeline.axis.labels]):
        raise ValueError(
            f"{what} has no {dim!r}, but the model is of whole runs. Keep that dimension or "
            "coordinate."
        )


def in_cells(model: Model, on_grid: np.ndarray) -> np.ndarray:
    """(fields, cells). Where several grid cells show one, any that has a value will do."""
    cells = model.cells
    values = on_grid[:, cells.home]
    repeats = np.setdiff1d(np.flatnonzero(cells.source >= 0), cells.home, assume_unique=True)
    fields, k = np.nonzero(
        np.isnan(values[:, cells.source[repeats]]) & ~np.isnan(on_grid[:, repeats])
    )
    values[fields, cells.source[repeats[k]]] = on_grid[fields, repeats[k]]
    return values


def area_means(model: Model, values: np.ndarray) -> np.ndarray:
    """The area mean of each field. Cells that are NaN get the mean anomaly of the others."""
    observed, areas = ~np.isnan(values), model.cells.areas
    if observed.all() or model.examples is None:
        return model.cells.with_constants(np.nan_to_num(values) @ areas)
    mean_field, covered = model.examples.values.mean(axis=0), observed @ areas
    departures = np.nan_to_num(values - mean_field) @ areas
    means = mean_field @ areas + departures / np.where(covered > 0, covered, np.nan)
    return model.cells.with_constants(means)


def warn_of_ignored(model: Model, on_grid: np.ndarray, values: np.ndarray, what: str) -> None:
    """Warn of values that the model cannot have made, and so cannot use. `values` is in cells."""
    cells = model.cells
    expected = cells.spread(values)
    given = ~np.isnan(on_grid)
    if not given.any():
        return
    slack = np.where(cells.source < 0, 1e-7, 3e-3) * np.ptp(on_grid[given]) + 2e-7 * abs(expected)
    odd = (abs(on_grid - expected) > slack).any(axis=0)
    if not model.record.dropped:
        odd |= cells.masked & given.any(axis=0)
    if odd.any():
        warn(
            f"{what} has new values in {counted(odd.sum(), 'cell')} that were constant, masked or "
            "a copy of another in training, at "
            f"{model.frame.positions.describe(np.flatnonzero(odd))}. The model says nothing of "
            "those cells, and leaves them out of account."
        )
