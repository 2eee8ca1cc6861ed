"""Whole runs: calibration against a held-out member, warming, and seasonal snow."""

import numpy as np
import xarray as xr

from benchmarks.common import coverage, fit, heading, opened, row, temperature_members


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


if __name__ == "__main__":
    heading("Whole runs", "measure", "emulated", "reference")
    held_out_member()
    warming()
    snow()
