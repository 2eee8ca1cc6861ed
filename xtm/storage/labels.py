"""A model's grid, cells and time axis ⇄ a description and arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any, Literal, NotRequired, TypedDict

import numpy as np
import xarray as xr

from xtm.labels.forcing.predictors import Derived
from xtm.labels.frame import Frame
from xtm.labels.place.cells import Cells
from xtm.labels.place.coordinates import Positions
from xtm.labels.time.clock import Axis
from xtm.labels.time.timeline import Timeline
from xtm.layers.contract import Saved, require
from xtm.margins.trend import Smoothing
from xtm.model.model import Model
from xtm.storage.layers import checked_array, typed
from xtm.storage.variables import (
    pack_attrs,
    pack_group,
    pack_name,
    unpack_attrs,
    unpack_group,
)

Arrays = Mapping[Hashable, xr.Variable]
Name = str | int

_GRID = {
    "cell_of_grid": Saved(("grid",), np.int32),
    "constant": Saved(("grid",)),
    "grid_position": Saved(("xy", "grid")),
}
_AREAS, _TREND = Saved(("grid",)), Saved(("training_time",))


class _Time(TypedDict):
    dim: Name
    step: float
    literal: NotRequired[bool]
    smoothing: NotRequired[Smoothing | None]
    lags: NotRequired[tuple[float, ...]]
    first_lags: NotRequired[tuple[float, ...]]
    borrowed: NotRequired[tuple[tuple[float, ...], ...]]


class _Labels(TypedDict):
    name: Name | None
    attrs: dict[str, Any]
    dtype: Literal["float32", "float64"]
    duration: NotRequired[Literal["s", "ms", "us", "ns"] | None]
    sizes: list[tuple[Name, int]]
    stacked: list[tuple[Name, list[Name]]]
    spatial_dims: list[Name]
    position_names: tuple[Name, Name]
    grid_mapping: Name | None
    time: _Time | None


def pack(model: Model) -> tuple[dict[str, Any], dict[str, xr.Variable]]:
    frame, positions, timeline = model.frame, model.frame.positions, model.timeline
    description: dict[str, Any] = {
        "name": pack_name(frame.name),
        "attrs": pack_attrs(frame.attrs),
        "dtype": frame.dtype.name,
        "duration": frame.duration,
        "sizes": [[pack_name(dim), size] for dim, size in frame.sizes.items()],
        "stacked": [[pack_name(d), [*map(pack_name, x)]] for d, x in frame.stacked.items()],
        "spatial_dims": [*map(pack_name, positions.dims)],
        "position_names": [*map(pack_name, positions.coords)],
        "grid_mapping": pack_name(frame.grid_mapping),
        "time": timeline
        and {
            "dim": pack_name(timeline.dim),
            "step": timeline.step,
            "literal": timeline.literal,
            "smoothing": timeline.smoothing and asdict(timeline.smoothing),
            "lags": timeline.derived.lags,
            "first_lags": timeline.derived.first_lags,
            "borrowed": timeline.borrowed,
        },
    }
    xy = np.stack([positions.x.values.ravel(), positions.y.values.ravel()])
    arrays = {
        name: xr.Variable(saved.dims, array.astype(saved.dtype))
        for (name, saved), array in zip(
            _GRID.items(), (model.cells.source, model.cells.fill, xy), strict=True
        )
    }
    if model.cells.grid_areas is not None:
        arrays["grid_area"] = xr.Variable(_AREAS.dims, model.cells.grid_areas)
    if timeline is not None and timeline.derived.trend is not None:
        arrays["time_trend"] = xr.Variable(_TREND.dims, timeline.derived.trend)
    groups = {"grid_coords": frame.coords}
    if timeline is not None:
        groups["time_coords"] = dict(timeline.axis.labels)
        groups["time_stamps"] = {timeline.dim: timeline.axis.stamps}
        groups["forcing"] = {name: timeline.forcing[name].variable for name in timeline.forcing}
        of_runs = timeline.forcing.coords.variables.items()
        groups["run_coords"] = {name: v for name, v in of_runs if timeline.dim not in v.dims}
    for group, variables in groups.items():
        description[group], numbers = pack_group(group, variables)
        arrays |= numbers
    return description, arrays


def unpack(
    description: Mapping[str, Any], arrays: Arrays, points: np.ndarray, old: bool
) -> tuple[Frame, Cells, Timeline | None]:
    """`old` is for format 1, whose times are those of the index."""
    about: _Labels = typed(description, _Labels, "description")
    source, fill, xy = (checked_array(n, arrays[n], s, finite=False) for n, s in _GRID.items())
    require(
        source.min() >= -1 and np.array_equal(np.unique(source[source >= 0]), range(len(points))),
        "'cell_of_grid' does not index the cells",
    )

    def variables(group: str) -> dict[Hashable, xr.Variable]:
        described = description.get(group, ()) if group == "run_coords" else description[group]
        return unpack_group(group, described, arrays)

    frame = _frame(about, variables("grid_coords"), xy, planar=points.shape[1] == 2)
    require(frame.positions.placed[source >= 0].all(), "a modelled cell has no position")
    timeline, time = None, about["time"]
    require((time is None) == ("time_coords" not in description), "its time axis is incomplete")
    if time is not None:
        coords = variables("time_coords")
        axis = Axis((coords if old else variables("time_stamps"))[time["dim"]], coords)
        forcing = _forcing(axis, variables("forcing"), variables("run_coords"))
        smoothing = time.get("smoothing")
        require(0 < time["step"] < np.inf, "its time step is not positive")
        if smoothing is not None:
            fits = len(smoothing.cycles) == 2 * sum(smoothing.harmonics) and len(forcing) == 1
            require(fits and smoothing.width > 0, "its default forcing is invalid")
        derived = _derived(time, _optional("time_trend", arrays, _TREND), axis, len(forcing))
        literal, borrowed = old or time["literal"], time.get("borrowed", ())
        require([*map(len, borrowed)] in ([], [len(forcing)] * 2), "its borrowed range is invalid")
        timeline = Timeline(axis, time["step"], forcing, literal, smoothing, derived, borrowed)
    areas = _optional("grid_area", arrays, _AREAS)
    require(areas is None or (areas[source >= 0] > 0).all(), "a modelled cell has no area")
    return frame, Cells(source, fill, points, areas), timeline


def _optional(name: str, arrays: Arrays, saved: Saved) -> np.ndarray | None:
    return checked_array(name, arrays[name], saved) if name in arrays else None


def _derived(time: _Time, trend: np.ndarray | None, axis: Axis, predictors: int) -> Derived:
    lags, first = time.get("lags", ()), time.get("first_lags", ())
    fits = len(first) == len(lags) * predictors and all(0 < lag < np.inf for lag in lags)
    require(fits and (trend is None or len(trend) == len(axis)), "its lags or trend are invalid")
    return Derived(lags, first, trend)


def _frame(
    about: _Labels, coords: dict[Hashable, xr.Variable], xy: np.ndarray, planar: bool
) -> Frame:
    sizes, dims = dict[Hashable, int](about["sizes"]), about["spatial_dims"]
    require(np.prod([*sizes.values()]) == xy.shape[1], "the grid's sizes do not match its cells")
    for name, coord in coords.items():
        require(
            coord.sizes.items() <= sizes.items(), f"the coordinate {name!r} does not fit the grid"
        )
    x, y = (xr.Variable(dims, row.reshape([sizes[dim] for dim in dims])) for row in xy)
    positions = Positions(x, y, planar, {name: coords[name] for name in about["position_names"]})
    require(len(positions.coords) == 2, "its positions have one name")
    stacked: dict[Hashable, list[Hashable]] = {dim: [*levels] for dim, levels in about["stacked"]}
    name, attrs, dtype = about["name"], unpack_attrs(about["attrs"]), np.dtype(about["dtype"])
    mapping, duration = about["grid_mapping"], about.get("duration")
    mapping = mapping if mapping in coords else None
    return Frame(sizes, coords, stacked, positions, name, attrs, mapping, dtype, duration)


def _forcing(
    axis: Axis, predictors: dict[Hashable, xr.Variable], of_runs: dict[Hashable, xr.Variable]
) -> xr.Dataset:
    for name, variable in (*axis.labels.items(), *predictors.items()):
        last = dict([*variable.sizes.items()][-1 if name in predictors else 0 :])
        require(last == {axis.dim: len(axis)}, f"{name!r} does not fit the time axis")
    for values in (variable.values.reshape(-1, len(axis)) for variable in predictors.values()):
        require(np.isfinite(values).any(axis=0).all(), "its forcing holds NaN")
    return xr.Dataset(predictors, {**of_runs, **axis.labels} if predictors else {})
