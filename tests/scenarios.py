"""Runs whose response to a forcing is known."""

import numpy as np
import xarray as xr

from helpers import runs

YEARS = np.arange(1950, 2051)
GRID = {"lat": [0, 5, 10, 15], "lon": [0, 5, 10, 15, 20], "range_km": 600.0}


def warming(years=YEARS, rate=0.04):
    years = np.asarray(years)
    values = 0.01 * (np.minimum(years, 2014) - 1950) + rate * np.maximum(years - 2014, 0)
    return xr.DataArray(values, {"time": years}, "time", "gmt")


def noise(time=YEARS, members=1, lag_one=0.2, seed=0):
    found = runs(time, members, lag_one, seed, **GRID)
    return found.squeeze(drop=True) if members == 1 else found


def response(forcing):
    return 280 + forcing * (1 + xr.DataArray(GRID["lat"], {"lat": GRID["lat"]}) / 15)


def scenario(years=YEARS, rate=0.04, seed=0, members=1):
    return (0.3 * noise(years, members, seed=seed) + response(warming(years, rate))).rename("tas")


def rms(values):
    return float(np.sqrt((values**2).mean()))
