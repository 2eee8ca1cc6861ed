"""Write the commands' results: never over another file unasked, and never in part."""

from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path

import dask
import pandas as pd
import xarray as xr
from tqdm.dask import TqdmCallback

from xtm.files import replacing
from xtm.version import __version__


def require_free(path: Path, force: bool) -> None:
    """Checked before the work, so that none is wasted."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist; create it first.")
    if path.is_dir() and not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
        raise IsADirectoryError(f"{path} is a folder that is not a Zarr store; give another name.")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists. Pass --force to replace it.")


def write_ensemble(ensemble: xr.DataArray, path: Path, *, progress: bool) -> None:
    stacked = [dim for dim in ensemble.dims if isinstance(ensemble.indexes.get(dim), pd.MultiIndex)]
    dataset = ensemble.reset_index(stacked).to_dataset(name=str(ensemble.name or "field"))
    dataset.attrs = {
        "Conventions": "CF-1.11",
        "title": f"Emulated ensemble of {ensemble.name or 'a field'}",
        "source": f"xtm {__version__}: statistical emulation, not climate model output",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} drawn with xtm",
    }
    bar = TqdmCallback(desc="Writing", leave=False) if progress else nullcontext()
    # One chunk at a time: torch has its own threads, and an interrupt then stops all writing.
    with replacing(path) as draft, bar, dask.config.set(scheduler="synchronous"):
        if path.suffix == ".zarr":
            dataset.to_zarr(draft, consolidated=False)
        else:
            dataset.to_netcdf(draft, engine="netcdf4")
