"""A model ⇄ one flat NetCDF file. The posterior is not stored, since it follows from the rest."""

import json
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from xtm.layers.contract import Saved, forward, inverse, require
from xtm.layers.steps import Steps
from xtm.margins.level import Level
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record
from xtm.storage import format1, labels, layers
from xtm.storage.layers import StoredLayer
from xtm.system import netcdf
from xtm.system.files import PathLike, replacing
from xtm.transport.map import TransportMap
from xtm.version import __version__

FORMAT = "xtm model"
VERSION = 2

_CURVE = Saved(("evaluation", "search_and_loss"))
_EXAMPLES = {
    "departures": Saved(("example", "cell"), np.float32),
    "run": Saved(("example",), np.int32),
    "step": Saved(("example",), np.int32),
}


def write(model: Model, path: PathLike) -> None:
    description, arrays = labels.pack(model)
    description["record"] = record = asdict(model.record)
    if (curve := record.pop("curve")).size:
        arrays["training_curve"] = xr.Variable(_CURVE.dims, curve)
    if model.examples is not None:
        description["example_offset"] = model.examples.offset
        for name, saved in _EXAMPLES.items():
            arrays[f"example_{name}"] = xr.Variable(saved.dims, getattr(model.examples, name))
    description["layers"] = []
    for k, layer in enumerate(map(layers.pack, model.layers)):
        description["layers"].append({"kind": layer.kind, "settings": layer.settings})
        for name, variable in layer.arrays.items():
            dims = [dim if dim == "cell" else f"layer{k}_{dim}_size" for dim in variable.dims]
            arrays[f"layer{k}_{name}"] = xr.Variable(dims, variable.values)
    file = xr.Dataset(arrays)
    file.attrs = {
        "format": FORMAT,
        "format_version": np.int32(VERSION),
        "xtm_version": __version__,
        "description": json.dumps(description),
    }
    file.attrs["checksum"] = checksum(file)
    encoding = {name: {"fletcher32": True, "_FillValue": None} for name in file}
    with replacing(path) as draft:
        netcdf.write(file, draft, encoding)


def checksum(file: xr.Dataset) -> str:
    """Of the description and all arrays, which catches an edit that leaves a plausible model."""
    total = zlib.crc32(file.attrs["description"].encode())
    for name in sorted(map(str, file.variables)):
        values = file.variables[name].values
        total = zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data, total)
    return f"crc32:{total:08x}"


def read(path: PathLike, device: torch.device) -> Model:
    path = Path(path).expanduser()
    file = _opened(path)
    version = file.attrs.get("format_version")
    if isinstance(version, np.integer) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {VERSION} that "
            "this xtm reads. Upgrade xtm."
        )
    try:
        require(version in (1, VERSION), f"its format version is {version!r}")
        with np.errstate(all="ignore"):
            model = _model(file, device, old=bool(version == 1))
        unchanged = version == 1 or file.attrs["checksum"] == checksum(file)
        require(unchanged, "it has been changed since it was saved")
    except layers.UnknownLayerError as error:
        raise ValueError(
            f"{path} has a layer {error.args[0]!r} that xtm {__version__} does not know; it was "
            f"written by {file.attrs.get('xtm_version')}. Upgrade xtm."
        ) from None
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is a damaged xtm model: {fault}. Copy it again, or fit and save again."
        ) from error
    return model


def _opened(path: Path) -> xr.Dataset:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file at {path}. Give the path that was passed to model.save."
        )
    try:
        with netcdf.opened(path, decode_cf=False) as file:
            if str(file.attrs.get("format")) == FORMAT:
                return file.load()
    except PermissionError:
        raise
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{path} cannot be read: it is truncated, damaged or not a NetCDF file. Copy it again, "
            "or fit and save the model again."
        ) from error
    raise ValueError(
        f"{path} is not an xtm model. Open data with xarray.open_dataset; xtm.load takes a "
        "file written by model.save."
    )


def _model(file: xr.Dataset, device: torch.device, old: bool) -> Model:
    about, arrays = json.loads(file.attrs["description"]), file.variables
    stored = format1.layers(about, arrays) if old else _stored_layers(about, arrays)
    classes = layers.layer_classes()
    before_map = [layers.unpack(layer, file.sizes["cell"], classes) for layer in stored]
    if not before_map or not isinstance(last := before_map.pop(), TransportMap):
        raise ValueError("its last layer is not a transport map")
    mixing = [layer.mixes_cells for layer in before_map if layer.kind != Level.kind]
    require(mixing == sorted(mixing), "its layers are out of order")
    frame, cells, timeline = labels.unpack(about, arrays, last.points, old)
    probe = Steps.independent(1, 0 if timeline is None else len(timeline.forcing))
    field = inverse(before_map, np.ones((1, len(cells.points))), probe).astype(frame.dtype)
    back = forward(before_map, field.astype(float), probe)
    require(np.isfinite([field, *back]).all(), "its layers give values that are not finite")
    curve = np.empty((0, 2))
    if "training_curve" in arrays:
        curve = layers.checked_array("training_curve", arrays["training_curve"], _CURVE)
    record = {**about["record"], "curve": curve}
    fitted = *before_map, replace(last, device=device)
    examples = _examples(about, arrays, 1 if timeline is None else len(timeline.axis))
    return Model(frame, cells, timeline, fitted, layers.typed(record, Record, "record"), examples)


def _examples(about: Mapping[str, Any], arrays: labels.Arrays, steps: int) -> KeptFields | None:
    if "example_offset" not in about:
        return None
    cells = arrays["example_departures"].sizes.get("cell", 0)
    found = {
        n: layers.checked_array(n, arrays[f"example_{n}"], s, cells) for n, s in _EXAMPLES.items()
    }
    in_order = (np.diff(found["run"].astype(int) * steps + found["step"], prepend=-1) > 0).all()
    require(in_order and found["step"].max() < steps, "its training fields are out of order")
    return KeptFields(
        offset=layers.typed(about["example_offset"], float, "example_offset"), **found
    )


def _stored_layers(about: Mapping[str, Any], arrays: labels.Arrays) -> Iterator[StoredLayer]:
    for k, layer in enumerate(about["layers"]):
        prefix, own = f"layer{k}_", {}
        for name, variable in arrays.items():
            if str(name).startswith(prefix):
                dims = [str(d).removeprefix(prefix).removesuffix("_size") for d in variable.dims]
                own[str(name).removeprefix(prefix)] = xr.Variable(dims, variable.values)
        yield StoredLayer(layer["kind"], layer["settings"], own)
