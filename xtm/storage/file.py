"""A model ⇄ one flat NetCDF file."""

import json
import zlib
from pathlib import Path

import numpy as np
import torch
import xarray as xr

from xtm.layers.contract import require
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.storage import chains, layers, layout, quantity
from xtm.system import netcdf
from xtm.system.files import PathLike, replacing
from xtm.version import __version__

FORMAT = "xtm model"
VERSION = 3


def write(whole: Multivariate, path: PathLike) -> None:
    packed = [quantity.pack(model) for model in whole.models]
    is_bare = whole.layout.is_plain and whole.layout.of_file is None
    description, arrays = packed[0] if is_bare else layout.pack(whole.layout, packed)
    of_chains, more = chains.pack(whole.chains)
    file = xr.Dataset({**arrays, **more})
    file.attrs = {
        "format": FORMAT,
        "format_version": np.int32(VERSION),
        "xtm_version": __version__,
        "description": json.dumps(description | of_chains),
    }
    file.attrs["checksum"] = checksum(file)
    # A short record's model is small as it is, and loads faster so.
    packing = {
        "zlib": any(m.map.is_abridged for m in whole.models),
        "complevel": 2,
    }
    encoding = {name: {"fletcher32": True, "_FillValue": None, **packing} for name in file}
    with replacing(path) as draft:
        netcdf.write(file, draft, encoding)


def checksum(file: xr.Dataset) -> str:
    """Of the description and all arrays, which catches an edit that leaves a plausible model."""
    total = zlib.crc32(file.attrs["description"].encode())
    for name in sorted(map(str, file.variables)):
        values = file.variables[name].values
        total = zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).data, total)
    return f"crc32:{total:08x}"


def read(path: PathLike, device: torch.device) -> Multivariate:
    path = Path(path).expanduser()
    file = _opened(path)
    version = file.attrs.get("format_version")
    if isinstance(version, np.integer) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {VERSION} that "
            "this xtm reads. Upgrade xtm."
        )
    try:
        require(version in range(1, VERSION + 1), f"its format version is {version!r}")
        with np.errstate(all="ignore"):
            whole = _whole(file, device, int(file.attrs["format_version"]))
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
    return whole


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


def _whole(file: xr.Dataset, device: torch.device, version: int) -> Multivariate:
    about, arrays = json.loads(file.attrs["description"]), file.variables
    if "quantities" not in about:
        return Multivariate.of(quantity.unpack(about, arrays, (), device, version))
    found, packed = layout.unpack(about, arrays)
    models: list[Model] = []
    for description, own in packed:
        models.append(quantity.unpack(description, own, models, device, version))
    return Multivariate(found, tuple(models), chains.unpack(about, arrays, models))
