"""A model ⇄ one flat NetCDF file. The posterior is not stored, since it follows from the rest."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from xtm.emulator import records, schema
from xtm.emulator.schema import require
from xtm.emulator.stages import Record, Stages
from xtm.files import PathLike, replacing
from xtm.geometry.ordering import Ordering
from xtm.labels.cells import Cells
from xtm.labels.coordinates import Positions
from xtm.labels.frame import Frame
from xtm.labels.timeline import Timeline
from xtm.margins.climate import Climate
from xtm.margins.margins import Margins
from xtm.margins.persistence import Persistence
from xtm.margins.steps import Design, Steps
from xtm.margins.swing import Swing
from xtm.margins.warp import Warp
from xtm.transport import local, parameters
from xtm.transport.map import TransportMap
from xtm.version import __version__


def write(stages: Stages, path: PathLike) -> None:
    file = xr.Dataset({name: (schema.DIMS[name], array) for name, array in _arrays(stages).items()})
    description, timeline = _description(stages), stages.timeline
    groups = {"grid_coords": stages.frame.coords}
    if timeline is not None:
        groups["time_coords"] = timeline.coords
        groups["forcing"] = {name: timeline.forcing[name].variable for name in timeline.forcing}
    for group, variables in groups.items():
        description[group] = []
        for k, (name, variable) in enumerate(variables.items()):
            about, numbers = records.pack_variable(name, variable)
            description[group].append(about)
            file[f"{group}_{k}"] = (f"{group}_{k}_size", numbers)
    file.attrs = {
        "format": schema.FORMAT,
        "format_version": np.int32(schema.VERSION),
        "xtm_version": __version__,
        "description": json.dumps(description),
    }
    encoding = {name: {"fletcher32": True, "_FillValue": None} for name in file}
    with replacing(path) as draft:
        file.to_netcdf(draft, engine="netcdf4", encoding=encoding)


def _arrays(stages: Stages) -> dict[str, np.ndarray]:
    positions, margins, fitted = stages.frame.positions, stages.margins, stages.map
    arrays = {
        "cell_of_grid": stages.cells.source.astype(np.int32),
        "constant": stages.cells.fill,
        "grid_position": np.stack([positions.x.values.ravel(), positions.y.values.ravel()]),
        "points": fitted.points,
        "order": fitted.ordering.order.astype(np.int32),
        "neighbors": fitted.ordering.neighbors,
        "anomalies": fitted.anomalies,
        "mean": margins.climate.mean,
        "log_sd": margins.climate.log_sd,
        "habits": fitted.habits,
        "partial_autocorrelation": margins.persistence.partial,
        "swing": None
        if margins.swing is None
        else np.stack([margins.swing.weights, margins.swing.pattern]),
        "warp": None
        if margins.warp is None
        else np.stack([margins.warp.values, margins.warp.latent]),
        "training_curve": stages.record.curve,
    }
    return {name: array for name, array in arrays.items() if array is not None and array.size}


def _description(stages: Stages) -> dict[str, Any]:
    frame, margins, fitted, timeline = stages.frame, stages.margins, stages.map, stages.timeline
    name = records.pack_name
    return {
        "name": name(frame.name),
        "attrs": records.pack_attrs(frame.attrs),
        "dtype": frame.dtype.name,
        "sizes": [[name(dim), size] for dim, size in frame.sizes.items()],
        "stacked": [[name(dim), [*map(name, levels)]] for dim, levels in frame.stacked.items()],
        "spatial_dims": [*map(name, frame.positions.dims)],
        "position_names": [*map(name, frame.positions.coords)],
        "grid_mapping": name(frame.grid_mapping),
        "method": fitted.method,
        "parameters": dict(fitted.parameters),
        "centered": fitted.centered,
        "unit": fitted.unit,
        "fade": fitted.fade,
        "inflation": margins.climate.inflation,
        "design": asdict(margins.climate.design),
        "lags": margins.persistence.order,
        "swing": margins.swing and margins.swing.partial.tolist(),
        "has_habits": fitted.habits is not None,
        "bounds": margins.warp
        and [b if np.isfinite(b) else None for b in (margins.warp.low, margins.warp.high)],
        "time": timeline and {"dim": name(timeline.dim), "step": timeline.step},
        "record": {key: value for key, value in asdict(stages.record).items() if key != "curve"},
    }


def read(path: PathLike, device: torch.device) -> Stages:
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file at {path}. Give the path that was passed to model.save."
        )
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as file:
            if str(file.attrs.get("format")) == schema.FORMAT:
                file.load()
    except PermissionError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated, damaged or not a NetCDF file. Copy it again, "
            "or fit and save the model again."
        ) from error
    if str(file.attrs.get("format")) != schema.FORMAT:
        raise ValueError(
            f"{path} is not an xtm model. Open data with xarray.open_dataset; xtm.load takes a "
            "file written by model.save."
        )
    version = file.attrs.get("format_version")
    if isinstance(version, np.integer) and version > schema.VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {schema.VERSION} that "
            "this xtm reads. Upgrade xtm."
        )
    try:
        require(version == schema.VERSION, f"its format version is {version!r}")
        return _stages(file, json.loads(file.attrs["description"]), device)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is a damaged xtm model: {fault}. Copy it again, or fit and save again."
        ) from error


def _stages(file: xr.Dataset, about: Mapping[str, Any], device: torch.device) -> Stages:
    arrays = schema.checked_arrays(file)

    def variables(group: str) -> dict[Hashable, xr.Variable]:
        return dict(
            records.unpack_variable(a, file[f"{group}_{k}"].values)
            for k, a in enumerate(about[group])
        )

    timeline = None
    if about["time"]:
        dim, coords = about["time"]["dim"], variables("time_coords")
        forcing = xr.Dataset(variables("forcing"), {dim: coords[dim]} if about["forcing"] else {})
        timeline = Timeline(dim, float(about["time"]["step"]), coords, forcing)
    record = {**about["record"], "fixed": tuple(about["record"]["fixed"])}
    return Stages(
        _frame(about, variables("grid_coords"), arrays),
        Cells(arrays["cell_of_grid"], arrays["constant"], arrays["points"]),
        _margins(about, arrays),
        _map(about, arrays, device),
        timeline,
        Record(**record, curve=arrays.get("training_curve", np.empty((0, 2)))),
    )


def _frame(
    about: Mapping[str, Any], coords: dict[Hashable, xr.Variable], arrays: Mapping[str, np.ndarray]
) -> Frame:
    sizes, dims = dict(about["sizes"]), about["spatial_dims"]
    require(
        np.prod([*sizes.values()]) == len(arrays["constant"]),
        "the grid's sizes do not match its cells",
    )
    for name, coord in coords.items():
        require(
            coord.sizes.items() <= sizes.items(), f"the coordinate {name!r} does not fit the grid"
        )
    require(about["dtype"] in ("float32", "float64"), "its dtype is not a float")
    require(
        arrays["points"].shape[1] in (2, 3), "'points' are neither on a plane nor on the sphere"
    )
    x, y = (
        xr.Variable(dims, row.reshape([sizes[dim] for dim in dims]))
        for row in arrays["grid_position"]
    )
    positions = Positions(
        x, y, arrays["points"].shape[1] == 2, {n: coords[n] for n in about["position_names"]}
    )
    attrs, dtype = records.unpack_attrs(about["attrs"]), np.dtype(about["dtype"])
    return Frame(
        sizes,
        coords,
        dict(about["stacked"]),
        positions,
        about["name"],
        attrs,
        about["grid_mapping"],
        dtype,
    )


def _margins(about: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Margins:
    fields: dict[str, Any] = {key: tuple(value) for key, value in about["design"].items()}
    design = Design(**fields)
    probe = Steps(
        np.zeros(1, dtype=int), np.zeros((1, 2)), np.zeros((1, len(about.get("forcing", ()))))
    )
    terms = design.of_mean(probe).shape[1], design.of_spread(probe).shape[1]
    require(
        terms == (len(arrays["mean"]), len(arrays["log_sd"])),
        "'mean' or 'log_sd' has the wrong terms",
    )
    partial = arrays.get("partial_autocorrelation", arrays["mean"][:0])
    require(len(partial) == about["lags"], "'partial_autocorrelation' has the wrong lags")
    require(0 < about["inflation"] < np.inf, "its inflation is not positive")
    warp = swing = None
    if about["swing"]:
        weights, pattern = arrays["swing"]
        swing = Swing(weights, pattern, np.array(about["swing"], dtype=float))
        require(abs(swing.partial).max() < 1, "the area mean's autoregression is not stationary")
    if about["bounds"]:
        low, high = (
            end if b is None else b
            for b, end in zip(about["bounds"], (-np.inf, np.inf), strict=True)
        )
        warp = Warp(low, high, *arrays["warp"])
    return Margins(
        Climate(arrays["mean"], arrays["log_sd"], about["inflation"], design),
        Persistence(partial),
        warp,
        swing,
    )


def _map(
    about: Mapping[str, Any], arrays: Mapping[str, np.ndarray], device: torch.device
) -> TransportMap:
    method = about["method"]
    values = parameters.checked(method, about["parameters"])
    require(set(values) == set(parameters.NAMES[method]), "some parameters are missing")
    require(
        about["unit"] > 0 and (about["fade"] is None) == (method != "adaptive"),
        "its scales are invalid",
    )
    habits = arrays["habits"] if about["has_habits"] else None
    require(habits is None or habits.shape[1] == local.HABITS, "'habits' has the wrong size")
    return TransportMap(
        method=method,
        parameters=values,
        points=arrays["points"],
        ordering=Ordering(arrays["order"].astype(np.int64), arrays["neighbors"].astype(np.int32)),
        anomalies=arrays["anomalies"],
        centered=bool(about["centered"]),
        unit=about["unit"],
        fade=about["fade"],
        habits=habits,
        device=device,
    )
