"""Whole runs: calibration against held-out members and scenarios, warming, and seasonal snow."""

import numpy as np
import xarray as xr
from scipy.linalg import helmert

from benchmarks.common import coverage, fit, heading, opened, row, temperature_members
from benchmarks.whole import gaps
from xtm.evaluation.regions import Regions


def lag_one(departures):
    return (departures[..., 1:, :, :] * departures[..., :-1, :, :]).mean(-3) / (departures**2).mean(
        -3
    )


def decades(runs):
    return runs.reshape(*runs.shape[:-3], -1, 10, *runs.shape[-2:]).mean(-3)


def held_out_member():
    *members, held_out = temperature_members()
    samples = fit(xr.concat(members, "member"), "member", time="time").sample(100, rng=0).values
    truth, mean = held_out.values, samples.mean(axis=0, dtype=float)
    weights = np.cos(np.radians(held_out["lat"].values))

    def globe(runs):
        return np.average(runs.mean(-1, dtype=float), axis=-1, weights=weights)

    row("TREFHT: coverage of cells", f"{coverage(samples, truth):.3f}", "0.9")
    row(
        "coverage of cells' decadal means",
        f"{coverage(decades(samples), decades(truth)):.3f}",
        "0.9",
    )
    for name, smooth in (("the global mean", lambda runs: runs), ("its decadal means", decades)):
        series = globe(smooth(samples))
        chance = np.quantile(
            [coverage(np.delete(series, k, 0), one) for k, one in enumerate(series)], [0.05, 0.95]
        )
        row(
            f"coverage of {name}",
            f"{coverage(series, globe(smooth(truth))):.2f}",
            "{:.2f} to {:.2f} by chance".format(*chance),
        )
    real, emulated = lag_one(truth - mean), lag_one(samples[:30] - mean).mean(axis=0)
    row(
        "RMS error of the lag-1 map",
        f"{np.sqrt(np.mean((real - emulated) ** 2)):.3f}",
        f"{real.std():.3f} for the best constant",
    )
    row(
        "variance of the global mean, K²",
        f"{globe(samples).var(axis=1).mean():.4f}",
        f"{globe(truth).var():.4f}",
    )
    row(
        "the same, about the forced response",
        f"{(globe(samples) - globe(mean)).var():.4f}",
        f"{globe(truth - mean).var():.4f}",
    )


def scenarios():
    def run(name):
        tas = opened(f"tas_ann_IPSL-CM6A-LR_{name}i1p1f1_g025.nc", "tas")
        return tas.assign_coords(time=tas["time"].dt.year)

    def global_mean(tas):
        mean = tas.weighted(np.cos(np.radians(tas["lat"]))).mean(["lat", "lon"])
        return mean.copy(data=np.polynomial.Polynomial.fit(mean["time"], mean, 4)(mean["time"]))

    runs = [run(name) for name in ("historical_r1", "ssp126_r1", "ssp585_r1")]
    joined, forcing = (xr.concat(x, "member", join="outer") for x in (runs, map(global_mean, runs)))
    model = fit(joined, "member", time="time", forcing=forcing)
    for name, k in (("historical", 0), ("ssp585", 2)):
        samples = model.sample(200, rng=0, forcing=global_mean(runs[k]))
        share = coverage(samples.values, run(f"{name}_r2").values)
        row(f"IPSL: coverage of a second run of {name}", f"{share:.3f}", "0.9")


def warming():
    run = opened("A1B_north_america.nc", "air_temperature")
    real, emulated = (
        x.isel(time=slice(-30, None)).mean("time") - x.isel(time=slice(30)).mean("time")
        for x in (run, fit(run, time="time").sample(100, rng=0).mean("realization"))
    )
    weights = np.cos(np.radians(run["latitude"]))
    row("A1B: warming, K", *(f"{float(x.weighted(weights).mean()):.2f}" for x in (emulated, real)))
    row("correlation of its pattern", f"{float(xr.corr(real, emulated)):.3f}", "1")


def snow():
    run = opened("prsn_day_*.nc", "prsn")
    samples = fit(run, time="time", bounds=(0, None)).sample(20, rng=0)
    shares = [(x > 0).groupby("time.month").mean(...) for x in (samples, run)]
    row(
        "snow: worst error in a month's share of snow days",
        f"{float(abs(shares[0] - shares[1]).max()):.3f}",
        "0",
    )

    def dry_spell(x):
        dry = x == 0
        return f"{float(dry.sum() / (dry & ~dry.shift(time=1, fill_value=False)).sum()):.1f}"

    row("mean dry spell, days", dry_spell(samples), dry_spell(run))


def from_one_run():
    """Against the differences between the other members, which are free of the forced response."""
    members = [run[:, ::2, ::2] for run in temperature_members()]
    columns = "whole-field error", "sd of the global mean ÷ real", "of the leading EOFs"
    heading("From one run", "member", *columns, "correlation with it: samples, real runs")
    for k, run in enumerate(members):
        model = fit(run, time="time")
        regions = Regions.of(model._model)
        cells = model._model.cells.home[regions.probes]
        samples, real = (
            x.reshape(len(x), len(run), -1)[..., cells].astype(float)
            for x in (model.sample(30, rng=0).values, np.array(members))
        )
        others = np.delete(real, k, axis=0)
        truth, drawn = (
            np.tensordot(helmert(len(x)), x, 1).reshape(-1, len(cells)) for x in (others, samples)
        )
        found = gaps(drawn, truth, regions)
        error = np.sqrt(np.mean([np.mean(kind**2) for kind in found]))
        changes = np.diff(real[k], axis=0).ravel()
        alike = (
            np.mean([np.corrcoef(np.diff(x, axis=0).ravel(), changes)[0, 1] for x in those])
            for those in (samples, others)
        )
        ratios = (f"{np.exp(kind.mean()):.2f}" for kind in found[-3:-1])
        row(k + 1, f"{error:.3f}", *ratios, ", ".join(f"{x:.3f}" for x in alike))


if __name__ == "__main__":
    heading("Whole runs", "measure", "emulated", "reference")
    held_out_member()
    scenarios()
    warming()
    snow()
    from_one_run()
