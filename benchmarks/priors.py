"""What `prior=` gains, what a wrong prior costs, and observations carried into the future.

To add quantile delta mapping, set XTM_XSDBA_PYTHON to a Python that has xsdba.
"""

import os
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import intervals
from benchmarks.common import fit, heading, opened, paths, row, run_parts, timed
from benchmarks.forced import LAST, smoothed
from benchmarks.tails import RAIN
from benchmarks.whole import compare


def as_fields(da):
    fields = da.transpose(..., "lat", "lon")
    coords = {"lat": da["lat"].values, "lon": da["lon"].values}
    return xr.DataArray(fields.values.reshape(-1, *fields.shape[-2:]), coords, ("field", *coords))


def upside_down(da):
    return da.copy(data=np.roll(da.values[:, ::-1], da.shape[2] // 3, axis=2))


def pairs():
    """Names, the prior's fields, and the data's."""
    control = xr.load_dataset(paths("tas_mon_ACCESS*piControl.nc")[0], decode_times=False)["tas"]
    control = as_fields(control.coarsen(time=12).mean())
    yearly = next(intervals.independent_sets())[1]
    first, second = (
        as_fields(opened(f"monsoon_hindcast_{name}.nc", "pr")[..., ::2, ::2].clip(min=0) ** 0.5)
        for name in ("cansipsic3", "ccsm4")
    )
    cnrm = as_fields(opened("cnrm_cm5_iberia_winters_historical.nc", "tas")[::4])
    yield "ACCESS for PCM, yearly temperature", control, yearly
    yield "CanSIPS for CCSM4, monsoon rain", first, second
    yield "CCSM4 for CanSIPS", second, first
    yield "CNRM for E-OBS, daily temperature", cnrm, as_fields(observed()["tas"][::4])
    yield "ACCESS upside down, for PCM", upside_down(control), yearly
    yield "CanSIPS upside down, for CCSM4", upside_down(first), second


def fields():
    """The whole-field error, and how often intervals hold the moments of `intervals.series`."""
    columns = "the members' error", "alone", "with the prior", "time ÷ alone"
    heading("Fields", "pair", "n", *columns, "intervals hold: alone", "with it")
    for name, source, da in pairs():
        prior = fit(source, "field")

        def statistic(fields):
            x = intervals.series(fields)
            return xr.DataArray(
                [x.mean(axis=0), x.std(axis=0, ddof=1), np.quantile(x, 0.9, axis=0)]
            )

        truth = statistic(da).values
        for size in (3, 10, 30):
            errors, seconds, shares = [], [], []
            for options in ({}, {"prior": prior}):
                errors.append(compare(da, size, **options)[0])
                took, models = timed(lambda: [*intervals.splits(da, size, options)])  # noqa: B023
                found = (model.estimate(statistic, 200, rng=0) for _, model in models)
                shares.append(np.mean([intervals.holds(truth, x.low, x.high) for x in found]))
                seconds.append(took)
            figures = (f"{x:.3f}" for x in (*errors[0], errors[1][1]))
            row(name, size, *figures, *(f"{x:.2f}" for x in (seconds[1] / seconds[0], *shares)))


def response():
    """Each climate model plays the observations to 2014. Other centres' models are its priors."""
    ds = xr.load_dataset(paths("cmip6_ar6_regions.nc")[0])
    runs = {str(name): ds.sel(model=name, drop=True) for name in ds["model"].values}
    warming = {name: smoothed(run["world"]) for name, run in runs.items()}
    whole = {
        name: fit(run["tas"], time="time", forcing=warming[name]) for name, run in runs.items()
    }
    rolled = {
        name: fit(run["tas"].copy(data=run["tas"][:, ::-1]), time="time", forcing=warming[name])
        for name, run in [*runs.items()][:: len(runs) - 1]
    }
    choices = {
        "none": lambda _: None,
        "one other model": lambda others: whole[others[0]],
        "all other centres'": lambda others: [whole[name] for name in others],
        "one with its regions reversed": lambda others: rolled[
            next(x for x in rolled if x in others)
        ],
    }
    heading("The century's end", "prior", "RMS error, K", "intervals hold", "their width, K")
    for label, choice in choices.items():
        found = []
        for k, (name, run) in enumerate(runs.items()):
            others = [x for x in np.roll([*runs], -k) if x[:3].lower() != name[:3].lower()]
            train, later = run["tas"].sel(time=slice(None, 2014)), warming[name][-LAST:]
            model = fit(train, time="time", forcing=warming[name], prior=choice(others))
            when = {"time": later["time"], "forcing": warming[name]}
            mean = model.estimate(lambda x: x.mean(["realization", "time"]), 20, rng=0, **when)
            truth = run["tas"][-LAST:].mean("time")
            error = mean["value"] - truth
            held = intervals.holds(truth, mean.low, mean.high).mean()
            found.append([np.sqrt((error**2).mean()), held, (mean.high - mean.low).mean()])
        row(label, *(f"{x:.2f}" for x in np.mean(found, axis=0)))


def observed():
    ds = xr.load_dataset(paths("eobs_iberia_winters.nc")[0])
    return ds.where(ds.notnull().all("time"))


def by_xsdba(record, past, future):
    if not (python := os.environ.get("XTM_XSDBA_PYTHON")):
        return None
    units = "mm/d" if record.name == "pr" else "degC"
    case = {"observed": record, "past": past, "future": future}
    case = {name: x.assign_attrs(units=units).to_dataset(name="values") for name, x in case.items()}
    with tempfile.TemporaryDirectory() as folder:
        xr.DataTree.from_dict(case).to_netcdf(Path(folder, "case.in.nc"))
        subprocess.run([python, Path(__file__).with_name("xsdba_mapping.py"), folder], check=True)
        return xr.load_dataarray(Path(folder, "case.out.nc"))


def iberia():
    """E-OBS's winters under CNRM-CM5's change to 2081–2100."""
    columns = "change of the mean", "neighbours' differences ÷ sd", "sd of the area mean"
    for name, record in observed().items():
        past, future = (
            opened(f"cnrm_cm5_iberia_winters_{period}.nc", name)
            for period in ("historical", "rcp85")
        )
        both, options = xr.concat([past, future], "time"), RAIN if name == "pr" else {}
        prior = fit(both, time="time", forcing=1.0 * (both["time"].dt.year > 2050), **options)
        model = fit(record, time="time", forcing=0, prior=prior, **options)
        land, zero = record[0].notnull(), 273.15 * (name == "tas")
        past, future = (
            x.interp_like(land.drop_vars("time")).where(land.values) - zero for x in (past, future)
        )
        rows = {
            "E-OBS": (record, record),
            "CNRM-CM5, interpolated": (future, past),
            "xtm, 400 records": (model.sample(400, rng=0, time=future["time"], forcing=1), record),
            "quantile delta mapping": (by_xsdba(record, past, future), record),
        }
        heading(name, "2081–2100", *columns, "its lag-one correlation", "days under 0.1")
        for label, (da, before) in rows.items():
            if da is None:
                continue
            change = float(da.mean() - before.mean())
            anomalies = da - da.mean([dim for dim in da.dims if dim not in land.dims])
            area = anomalies.mean(land.dims)
            found = anomalies.diff("lon").std() / anomalies.std(), area.std()
            found += xr.corr(area, area.shift(time=1)), (da < 0.1).sum() / da.count()
            words = f"{change:+.2f} K" if name == "tas" else f"{change / float(before.mean()):+.1%}"
            row(label, words, *(f"{float(x):.2f}" for x in found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, fields, response, iberia)
