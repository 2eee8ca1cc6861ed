"""Two small cuts of the CESM Large Ensemble (Kay et al. 2015, doi:10.1175/BAMS-D-13-00255.1)."""

import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xtm.datasets.cache import fetch
from xtm.system import netcdf

REFERENCE = "Kay et al. 2015, doi:10.1175/BAMS-D-13-00255.1"
LAT_ATTRS = {"standard_name": "latitude", "units": "degrees_north"}
LON_ATTRS = {"standard_name": "longitude", "units": "degrees_east"}
_OFFSET, _MM_A_DAY, _ROUND_OFF = 1e-10, 86_400_000, 1e-12


def cesm_le_americas(*, log: bool = True) -> xr.DataArray:
    """Precipitation over the Americas on one July day in each of 98 years.

    The values are log(PRECT in m/s + 1e-10), as distributed with ppptm (Brachem, Wiemann and
    Katzfuss; MIT licence). With ``log=False`` they are in mm a day, with exact zeros; fit those
    with ``bounds=(0, None)``. The download is 2.3 MB.

    Returns
    -------
    DataArray, (replicate: 98, lat: 74, lon: 37)
    """
    lon, lat = _read_table("locs.csv", header_lines=1).T
    columns = int(np.argmax(lat != lat[0]))
    values = _read_table("log_prec.csv", header_lines=0).T
    name, long_name, units = "log_precipitation", "log(precipitation rate in m/s + 1e-10)", "1"
    if not log:
        name, long_name, units = "precipitation", "precipitation", "mm/day"
        above = values - np.log(_OFFSET)
        values = np.where(above > _ROUND_OFF, _MM_A_DAY * _OFFSET * np.expm1(above), 0)
    return xr.DataArray(
        values.reshape(len(values), -1, columns),
        dims=("replicate", "lat", "lon"),
        coords={
            "replicate": np.arange(len(values)),
            "lat": ("lat", lat[::columns], LAT_ATTRS),
            "lon": ("lon", lon[:columns], LON_ATTRS),
        },
        name=name,
        attrs={"long_name": long_name, "units": units, "references": REFERENCE},
    )


def cesm_le_global(variables: str | Sequence[str] = "PRECT") -> Any:
    """Global fields on ten consecutive days of one member.

    As distributed with NCAR's ldcpy (Apache-2.0 licence). Each download is under 2 MB.

    Parameters
    ----------
    variables : "PRECT", "TS", or a list of them
        Precipitation in m/s, and surface temperature in K.

    Returns
    -------
    DataArray, or for a list a Dataset, (time: 10, lat: 192, lon: 288)
    """
    if not isinstance(variables, str):
        return xr.Dataset(
            {x: cesm_le_global(x) for x in variables}, attrs={"references": REFERENCE}
        )
    if variables not in ("PRECT", "TS"):
        raise ValueError(f'The variables are "PRECT" and "TS"; got {variables!r}.')
    with netcdf.opened(fetch(f"orig.{variables}.10days.nc"), decode_timedelta=False) as file:
        return file[variables].load().assign_attrs(references=REFERENCE)


def _read_table(name: str, header_lines: int) -> np.ndarray:
    with zipfile.ZipFile(fetch(f"{name}.zip")) as archive, archive.open(name) as table:
        return np.loadtxt(table, delimiter=",", skiprows=header_lines)
