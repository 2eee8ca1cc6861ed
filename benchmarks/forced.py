"""The forced response where it was not fitted, beside pattern scaling; and what chance puts in it.

To add MESMER, set XTM_MESMER_PYTHON to a Python that has it.
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from benchmarks.common import fit, heading, opened, row, run_parts, temperature_members
from xtm.margins.trend import local_linear

LAST = 20  # years
WINDOW = 30


class Case(NamedTuple):
    """Runs (time, cell) with their global means: one to train on, and one to predict the end of."""

    train: xr.DataArray
    world: xr.DataArray
    trend: xr.DataArray
    truth: xr.DataArray
    later: xr.DataArray
    weights: np.ndarray

    @property
    def level(self):
        return float(self.later[-LAST:].mean())

    def error(self, field):
        missed = np.ravel(field) - self.truth[-LAST:].mean("time").values
        return np.sqrt(np.average(missed**2, weights=self.weights))


def smoothed(series):
    years = series["time"].values.astype(float)
    return series.copy(data=local_linear(years, series.values, years, 10.0)).rename("gmt")


def by_xtm(case):
    model = fit(case.train, time="time", forcing=case.trend)
    return model.forced(case.later["time"][-LAST:], case.later).mean("time")


def by_pattern_scaling(case):
    slope, intercept = np.polyfit(case.trend, case.train, 1)
    return intercept + slope * case.level


def by_mesmer(cases):
    if not (python := os.environ.get("XTM_MESMER_PYTHON")):
        return None
    with tempfile.TemporaryDirectory() as folder:
        for k, case in enumerate(cases):
            arrays = {"tas": case.train, "world": case.world, "trend": case.trend}
            plain = {name: (da.dims, da.values.astype(float)) for name, da in arrays.items()}
            xr.Dataset(plain, attrs={"level": case.level}).to_netcdf(Path(folder, f"{k}.nc"))
        subprocess.run([python, Path(__file__).with_name("mesmer_response.py"), folder], check=True)
        return [np.load(Path(folder, f"{k}.npy")) for k in range(len(cases))]


def compare(name, cases):
    ours, simple = (
        np.array([c.error(by(c)) for c in cases]) for by in (by_xtm, by_pattern_scaling)
    )
    theirs = by_mesmer(cases)
    peer = "" if theirs is None else f"{np.mean([*map(Case.error, cases, theirs)]):.2f}"
    ratios = ours.mean() / simple.mean(), (ours / simple).max()
    row(name, f"{ours.mean():.2f}", f"{simple.mean():.2f}", peer, *(f"{x:.2f}" for x in ratios))


def ipsl(scenario):
    parts = [opened(f"tas_ann_IPSL*_{name}_r1i*", "tas") for name in ("historical", scenario)]
    run = xr.concat(parts, "time")
    run = run.assign_coords(time=run["time"].dt.year).stack(cell=["lat", "lon"], create_index=False)
    return run, run.weighted(np.cos(np.radians(run["lat"]))).mean("cell")


def elsewhere():
    columns = "xtm", "pattern scaling", "MESMER", "xtm ÷ pattern scaling", "the same, at worst"
    heading("RMS error of the last 20 years' mean, K", "trained on", *columns)
    tas, world = (opened("cmip6_ar6_regions.nc", name) for name in ("tas", "world"))
    for until in (2014, 2040, 2070):
        cases, seen = [], {"time": slice(None, until)}
        for run, mean in zip(tas, world, strict=True):
            trained = (x.sel(seen) for x in (run, mean, smoothed(mean)))
            cases.append(Case(*trained, run, smoothed(mean), np.ones(run.sizes["region"])))
        compare(f"{len(cases)} models, to {until}", cases)
    for one, other in (("ssp585", "ssp126"), ("ssp126", "ssp585")):
        (train, mean), (truth, later) = ipsl(one), ipsl(other)
        weights = np.cos(np.radians(train["lat"].values))
        case = Case(train, mean, smoothed(mean), truth, smoothed(later), weights)
        compare(f"IPSL {one}, for {other}", [case])


def trends():
    """In 16 regions of 45° by 90°, against the differences between four members."""
    members = xr.concat(temperature_members(), "member", join="override")[:, :, ::4, ::4]
    members = members.assign_coords(time=np.arange(members.sizes["time"]))
    years = xr.DataArray(np.arange(WINDOW) - (WINDOW - 1) / 2, dims="window")

    def spread(runs, dim):
        area = np.cos(np.radians(runs["lat"])).broadcast_like(runs["lon"])
        sums = (x.coarsen(lat=4, lon=8).sum() for x in (runs * area, area))
        windows = (next(sums) / next(sums)).rolling(time=WINDOW).construct("window")
        return np.sqrt(windows.dot(years).var(dim, ddof=1).mean("time"))

    heading("The sd of 30-year regional trends ÷ real", "trained on", "typical", "RMS log error")
    for name, models in (
        ("one run", [fit(run, time="time") for run in members]),
        ("all four", [fit(members, "member", time="time")]),
    ):
        drawn = (spread(model.sample(100, rng=0), "realization") for model in models)
        logs = np.log([each / spread(members, "member") for each in drawn])
        row(name, f"{np.exp(logs.mean()):.2f}", f"{np.sqrt(np.mean(logs**2)):.2f}")


def chance():
    """Of 30-year stretches of a control run: how much the fitted response varies, by years."""
    control = opened("tas_mon_ACCESS-ESM1-5_piControl.nc", "tas")[:, 1:-1:2, ::3]
    control = control.groupby("time.year").mean().rename(year="time")
    area, found = np.cos(np.radians(control["lat"])), []
    for start in range(0, 51, 10):
        run = control[start : start + 30]
        line = xr.polyval(run["time"], run.polyfit("time", 1).polyfit_coefficients)
        given = fit(run, time="time", forcing=run["time"].astype(float).rename("year"))
        each = fit(run, time="time").forced(), given.forced(), line, run
        cells = [np.sqrt((x.var("time") / run.var("time")).mean()) for x in each[:3]]
        globe = [float(x.weighted(area).mean(["lat", "lon"]).std()) for x in each]
        found.append([cells, np.divide(globe[:3], globe[3])])
    heading(
        "Share of a control run's sd that is fitted as forced", "method", "cells", "global mean"
    )
    names = "xtm, default forcing", "xtm, with the year as forcing", "a line in each cell"
    for name, shares in zip(names, np.mean(found, axis=0).T, strict=True):
        row(name, *(f"{x:.2f}" for x in shares))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*outside the fitted range")
    run_parts(__doc__, elsewhere, trends, chance)
