"""Write the commands' results: never over another file unasked, and never in part."""

import shutil
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from tqdm.dask import TqdmCallback

from xtm.cli.opening import require_zarr
from xtm.labels.attributes import holds_dates, zone_of, zoned_times
from xtm.labels.variables.carrying import Carried
from xtm.labels.variables.layout import Fields
from xtm.notices import label_of
from xtm.system.files import replacing, require_replaceable
from xtm.system.memory import TooLargeError
from xtm.system.progress import bar

DOING = "Drawing and writing"


def require_free(path: Path, force: bool) -> None:
    """Checked before the work, so that none is wasted."""
    require_replaceable(path)
    if path.suffix == ".zarr":
        require_zarr(path)
    if path.is_dir() and not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise IsADirectoryError(f"{path} is a folder that is not a Zarr store; give another name.")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists. Pass --force to replace it.")


def write_ensemble(
    ensemble: Fields, path: Path, beside: Carried | None = None, *, progress: bool
) -> None:
    """`beside` is what belongs to a DataArray, and it could not carry."""
    dataset = as_file(ensemble, path, beside)
    require_room(dataset, path)
    with TqdmCallback(tqdm_class=partial(bar, progress), desc=DOING):
        write_file(dataset, path)


def require_room(dataset: xr.Dataset, path: Path) -> None:
    """Zarr is compressed, so its size is not known."""
    if path.suffix != ".zarr" and dataset.nbytes > (free := shutil.disk_usage(path.parent).free):
        raise TooLargeError(
            f"{path} would take {dataset.nbytes / 1e9:,.2f} GB, and its disk has {free / 1e9:,.2f} "
            "GB free. Draw fewer, make room, or write elsewhere."
        )


def write_file(dataset: xr.Dataset, path: Path) -> None:
    # One chunk at a time: torch has its own threads, and an interrupt then stops all writing.
    with replacing(path) as draft, dask.config.set(scheduler="synchronous"):
        if path.suffix == ".zarr":
            dataset.to_zarr(draft, consolidated=False)
        else:
            dataset.to_netcdf(draft, engine="netcdf4")


def as_file(ensemble: Fields, path: Path, beside: Carried | None) -> xr.Dataset:
    stacked = [dim for dim in ensemble.dims if isinstance(ensemble.indexes.get(dim), pd.MultiIndex)]
    ensemble = ensemble.reset_index(stacked)
    ensemble = ensemble.assign_coords(
        {
            name: writable
            for name, coord in ensemble.coords.variables.items()
            if (writable := _writable(coord, path.suffix == ".zarr")) is not None
        }
    )
    if isinstance(ensemble, xr.Dataset):
        dataset, own = ensemble, ensemble.attrs
        subject = ", ".join(str(n) for n, da in ensemble.items() if "xtm_method" in da.attrs)
    else:
        name, subject, own = str(ensemble.name or "field"), str(ensemble.name or "a field"), {}
        taken = name in (*ensemble.dims, *ensemble.coords)
        dataset = ensemble.to_dataset(name=f"emulated_{name}" if taken else name)
    dataset.attrs = own | {
        "Conventions": "CF-1.11",
        "title": f"Emulated ensemble of {subject}",
        "source": ensemble.attrs["source"],
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} drawn with xtm",
    }
    dataset = dataset if beside is None else beside.rejoined(dataset)
    # CDO takes a scalar level only from a coordinate that comes before the variable.
    return (
        dataset.coords.to_dataset().assign(dataset.data_vars.variables).assign_attrs(dataset.attrs)
    )


def _writable(coord: xr.Variable, zarr: bool) -> xr.Variable | None:
    """What to write in place of a coordinate that the format has no type for."""
    if zone_of(coord) is not None:
        return xr.Variable(coord.dims, zoned_times(coord).tz_convert(None).values, coord.attrs)
    if coord.dtype.kind not in ("OSU" if zarr else "O") or holds_dates(coord):
        return None
    text = ["" if pd.isna(label) else label_of(label) for label in coord.values.ravel()]
    return xr.Variable(coord.dims, np.array(text, object).reshape(coord.shape), coord.attrs)
