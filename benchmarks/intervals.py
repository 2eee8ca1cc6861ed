"""Whether intervals hold the truth and verdicts are fair; forecasts; events; days from months."""

import time
import warnings

import numpy as np
import xarray as xr
from scipy import signal

import xtm
from benchmarks import joint
from benchmarks.common import fit, heading, opened, row, run_parts, temperature_members, timed
from benchmarks.forced import LAST, smoothed
from benchmarks.tails import RAIN, table

SPLITS, EVERY_THIRD, PR = 6, slice(None, None, 3), {"bounds": {"pr": (0, None)}}


def independent_sets():
    """Several hundred fields each, with the options of their fits."""
    runs = xr.concat(temperature_members(), "member", join="override")[:, :, ::4, ::4]
    contrasts = [(runs[k] - runs[:k].mean("member")) * np.sqrt(k / (k + 1)) for k in (1, 2, 3)]
    monsoon = opened("monsoon_hindcast_ccsm4.nc", "pr")[..., ::2, ::2].clip(min=0)
    rain = opened("eobs_iberia_winters.nc", "pr")[:, ::3, ::3].clip(min=0)
    sets = {
        "yearly temperature": (xr.concat([x.drop_vars("time") for x in contrasts], "time"), {}),
        "monsoon rain": (monsoon.stack(field=monsoon.dims[:2], create_index=False), RAIN),
        "daily pressure": (opened("ncep_slp_north_atlantic.nc", "slp")[::5, ::2, ::2], {}),
        "daily rain": (rain.where(rain.notnull().all("time")), RAIN),
    }
    for name, (da, options) in sets.items():
        fields = da.transpose(..., "lat", "lon")
        coords = {"lat": da["lat"].values, "lon": da["lon"].values}
        yield name, xr.DataArray(fields.values, coords, ("field", "lat", "lon")), options


def series(da):
    """(fields, 13): the means of the map and of its two halves, and ten cells."""
    values = table(da)
    means = [part.mean(axis=1) for part in (values, *np.array_split(values, 2, axis=1))]
    return np.column_stack([*means, values[:, np.linspace(0, values.shape[1] - 1, 10).astype(int)]])


def splits(da, size, options):
    for seed in range(SPLITS):
        train = da.isel(field=np.random.default_rng(seed).permutation(da.sizes["field"])[:size])
        yield train, fit(train, "field", **options)


def holds(truth, low, high):
    return (low <= truth) & (truth <= high)


def moments():
    """The mean, sd and 90% point of each of `series`. All the fields stand for the truth."""
    columns = "hold the truth: area means", "cells", "a bootstrap of the members", "score ÷ its"
    heading("90% intervals", "fields", "n", *columns, "time ÷ the fit's")
    for name, da, options in independent_sets():
        sd = series(da).std(axis=0)

        def statistic(fields, sd=sd):
            x = series(fields) / sd
            return xr.DataArray(
                [x.mean(axis=0), x.std(axis=0, ddof=1), np.quantile(x, 0.9, axis=0)]
            )

        truth, picks = statistic(da).values, np.random.default_rng(0)
        for size in (10, 30):
            held, scores, seconds = [], [], []
            for train, model in splits(da, size, options):
                took, found = timed(lambda: model.estimate(statistic, rng=0))  # noqa: B023
                again = [statistic(train[rows]) for rows in picks.integers(size, size=(200, size))]
                both = (
                    (found.low.values, found.high.values),
                    np.quantile(again, [0.05, 0.95], axis=0),
                )
                held.append([holds(truth, *ends) for ends in both])
                scores.append([b - a + 20 * abs(truth - truth.clip(a, b)) for a, b in both])
                seconds.append(took)
            (ours, theirs), (own, other) = np.mean(held, axis=0), np.mean(scores, axis=(0, 2, 3))
            shares = ours[:, :3].mean(), ours[:, 3:].mean(), theirs.mean(), own / other
            ratio = np.median(seconds) / timed(lambda: fit(train, "field", **options))[0]  # noqa: B023
            row(name, size, *(f"{x:.2f}" for x in shares), f"{ratio:.0f}")


def return_levels():
    """The value that each of `series` passes once in 5 n fields. All stand for the truth."""
    heading("Return levels", "fields", "n", "hold the truth", "too low", "too high")
    for name, da, options in independent_sets():
        for size in (20, 50):

            def level(fields, size=size):
                chance = 1 - 1 / (5 * size)
                return xr.DataArray(np.quantile(series(fields), chance, axis=0, method="weibull"))

            truth = level(da)
            found = [model.estimate(level, rng=0) for _, model in splits(da, size, options)]
            low, high = np.mean([[x.high < truth, x.low > truth] for x in found], axis=(0, 2))
            row(name, size, *(f"{x:.2f}" for x in (1 - low - high, low, high)))


def variables():
    """Statistics of two real variables, in each of `series`. All the fields stand for the truth."""
    columns = "correlation", "both in their upper third", "sd of their sum", "a bootstrap: all"
    heading("Two variables: how often they hold the truth", "fields", "n", *columns)
    for name, ds, options, pair in (
        ("Iberian days", joint.iberia(), PR, ("tas", "pr")),
        ("ECMWF members", joint.forecasts().isel(level=0, drop=True), {}, ("z", "t")),
        ("US years", joint.united_states(), {}, ("tas", "pr")),
    ):
        ds = ds.isel(dict.fromkeys(set(ds.dims) - {"field"}, EVERY_THIRD))
        sd = [series(ds[x]).std(axis=0) for x in pair]
        high = [np.quantile(series(ds[x]), 2 / 3, axis=0) for x in pair]

        def statistic(fields, pair=pair, sd=sd, high=high):
            x, y = (series(fields[name]) for name in pair)
            both, total = (x > high[0]) & (y > high[1]), x / sd[0] + y / sd[1]
            scale = x.std(axis=0) * y.std(axis=0) + 1e-30
            link = np.mean((x - x.mean(axis=0)) * y, axis=0) / scale
            return xr.DataArray([link, both.mean(axis=0), total.std(axis=0, ddof=1)])

        truth, picks = statistic(ds).values, np.random.default_rng(0)
        for size in (10, 30) if ds.sizes["field"] > 300 else (10,):
            ours, theirs = [], []
            for train, model in splits(ds, size, options):
                found = model.estimate(statistic, 200, rng=0)
                rows = picks.integers(size, size=(200, size))
                again = [statistic(train.isel(field=x)) for x in rows]
                ours.append(holds(truth, found.low.values, found.high.values))
                theirs.append(holds(truth, *np.quantile(again, [0.05, 0.95], axis=0)))
            row(name, size, *(f"{x:.2f}" for x in (*np.mean(ours, axis=(0, 2)), np.mean(theirs))))


def simulated_runs(count, steps, slow, rng):
    """On 4 × 5 cells, with a lag-one correlation of 0.4. A share is `slow` instead: 0.9."""
    lat, lon = np.arange(0.0, 20, 5), np.arange(0.0, 25, 5)
    places = np.dstack(np.meshgrid(lat, lon, indexing="ij")).reshape(-1, 2)
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 15))

    def part(memory):
        noise = rng.standard_normal((count, steps + 100, len(root))) @ root.T
        return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], noise, axis=1)[:, 100:]

    values = (1 - slow) ** 0.5 * part(0.4) + slow**0.5 * part(0.9)
    coords = {"time": 1900 + np.arange(steps), "lat": lat, "lon": lon}
    return xr.DataArray(values.reshape(count, steps, 4, 5), coords, ("realization", *coords))


def runs():
    """Of the map's mean and one cell, in 20 simulated records for each row."""

    def statistic(da):
        x = np.array([da.values.mean(axis=(2, 3)), da.values[..., 1, 2]])
        decades, anomalies = x.reshape(2, -1, 10).mean(axis=2), x - x.mean((1, 2), keepdims=True)
        memory = np.mean(anomalies[..., 1:] * anomalies[..., :-1], (1, 2)) / x.var(axis=(1, 2))
        return xr.DataArray([x.mean(axis=(1, 2)), x.std(axis=(1, 2)), memory, decades.std(axis=1)])

    columns = "mean", "sd", "lag-one correlation", "sd of decadal means"
    heading("Runs: how often they hold the truth", "slow share", "runs × years", *columns)
    for slow, count, steps in ((0, 1, 60), (0.3, 1, 60), (0.3, 4, 60), (0.3, 1, 240)):
        rng, held = np.random.default_rng(0), []
        truth = statistic(simulated_runs(2000, steps, slow, rng)).values
        for _ in range(20):
            model = fit(simulated_runs(count, steps, slow, rng), time="time", forcing=False)
            found = model.estimate(statistic, 25 * count, rng=0)
            held.append(holds(truth, found.low.values, found.high.values))
        row(slow, f"{count} × {steps}", *(f"{x:.2f}" for x in np.mean(held, axis=(0, 2))))


def false_flags():
    """How often 100 sets of a model's own draws get any standing but "can be trusted"."""
    ds = joint.iberia().isel(lat=EVERY_THIRD, lon=EVERY_THIRD, field=slice(None, None, 30))
    series = simulated_runs(3, 60, 0.3, np.random.default_rng(0))
    of_rain = {"wettest": lambda x: x["pr"].max(), "total": lambda x: x["pr"].mean()}
    of_run = {"range": lambda x: x.max() - x.min(), "steps": lambda x: x.diff("time").std()}
    heading("False flags", "model", "judged on", "flagged", "with two statistics of one's own")
    for name, model, size, own in (
        ("Iberian temperature and rain", fit(ds, "field", **PR), 20, of_rain),
        ("simulated runs", fit(series, time="time", forcing=False), 2, of_run),
    ):
        shares = []
        for statistics in (None, own):
            results = (
                model.evaluate(model.sample(size, rng=100 + k), rng=k, statistics=statistics)
                for k in range(100)
            )
            with warnings.catch_warnings(action="ignore"):  # that rain has no log score
                shares.append(np.mean([any(map(np.any, standings(x))) for x in results]))
        row(name, size, *(f"{x:.2f}" for x in shares))


def standings(result):
    return [np.nan_to_num(result[name].values) for name in result if name.endswith("standing")]


def forced():
    """Each region's mean over the last 20 years, which the run's own stands for."""
    columns = "hold the truth", "in the worst model", "width, K", "RMS error, K"
    heading("The forced response at the century's end", "20 models, trained to", *columns)
    tas, world = (opened("cmip6_ar6_regions.nc", name) for name in ("tas", "world"))
    for until in (2014, 2040, 2070):
        found, seen = [], {"time": slice(None, until)}
        for run, trend in zip(tas, map(smoothed, world), strict=True):
            model = fit(run.sel(seen), time="time", forcing=trend.sel(seen))
            truth, when = run[-LAST:].mean("time"), {"time": run["time"][-LAST:], "forcing": trend}
            with warnings.catch_warnings(action="ignore"):  # of the extrapolation
                x = model.estimate(lambda x: x.mean(["realization", "time"]), 20, rng=0, **when)
            error = np.sqrt(np.square(x["value"] - truth).mean())
            found.append([holds(truth, x.low, x.high).mean(), (x.high - x.low).mean(), error])
        held, width, error = np.transpose(found)
        row(until, *(f"{x:.2f}" for x in (held.mean(), held.min(), width.mean(), error.mean())))


def forecasts():
    """Niño-3 six months on, from 74 starts in the last 40 years, which are not fitted."""
    sst = opened("kaplan_sst_pacific.nc", "sst")
    train, box = sst[:-480], {"lat": slice(-5, 5)}
    east = (sst["lon"] % 360 >= 210) & (sst["lon"] % 360 <= 270)
    real = sst.where(east).sel(box).mean(["lat", "lon"]).values
    ends, model = (
        np.arange(len(train) + 30, len(sst) - 6, 6),
        fit(train, time="time", forcing=False),
    )
    # The simple method is a regression on ten EOFs.
    anomalies = table(sst) - table(train).mean(axis=0)
    eofs = np.linalg.svd(anomalies[: len(train)], full_matrices=False)[2][:10]
    state = np.column_stack([anomalies @ eofs.T, np.ones(len(sst))])
    slopes, squares, *_ = np.linalg.lstsq(state[: len(train) - 6], real[6 : len(train)])
    noise = np.sqrt(squares / len(train)) * np.random.default_rng(0).normal(size=(len(ends), 500))
    heading("Forecasts", "method", "CRPS, K", "spread ÷ RMSE", "CPU seconds")

    def report(name, draws, seconds):
        errors = draws - real[ends + 5, None]
        crps = abs(errors).mean() - abs(np.diff(draws)).mean() / 2
        spread = np.sqrt(draws.var(axis=1, ddof=1).mean() / np.mean(errors.mean(axis=1) ** 2))
        row(name, f"{crps:.3f}", f"{spread:.2f}", seconds)

    report("a regression on ten EOFs", (state[ends - 1] @ slopes)[:, None] + noise, "")
    for months in (12, 24, 72):
        start = time.process_time()
        runs = [model.forecast(sst[end - months : end], 6, 50, rng=int(end)) for end in ends]
        seconds = (time.process_time() - start) / len(ends)
        draws = np.array([x[:, -1].where(east).sel(box).mean(["lat", "lon"]) for x in runs])
        report(f"xtm, given {months} months", draws, f"{seconds:.2f}")


def events():
    """A region's mean above its 99% point: 400 draws, beside those of 40,000 that pass it."""
    columns = "mean excess, in sd", "anomaly inside, in sd", "sd inside", "sd outside", "seconds"
    heading("Events", "fields", "drawn by", *columns)
    sets = {name: (da[:30], options) for name, da, options in independent_sets()}
    cesm = xtm.datasets.cesm_le_americas(log=False)[:30, ::2, ::2]
    for name, (da, options) in (
        ("yearly temperature", sets["yearly temperature"]),
        ("daily rain, CESM-LE", (cesm, RAIN)),
    ):
        model, weights = fit(da, **options), xr.zeros_like(da[0].reset_coords(drop=True))
        weights[5:10, 3:9] = 1 / 30
        took, free = timed(lambda: model.sample(40_000, rng=1))  # noqa: B023
        means, inside = xr.dot(free, weights), weights.values.ravel() > 0
        limit, mean, sd = (
            float(means.quantile(0.99)),
            *(f(table(free), 0) for f in (np.mean, np.std)),
        )
        ours = timed(lambda: model.condition(above=limit, over=weights).sample(400, rng=0))  # noqa: B023
        for how, (seconds, drawn) in (("rejection", (took, free[means > limit])), ("above=", ours)):
            z, excess = (table(drawn) - mean) / sd, (xr.dot(drawn, weights) - limit) / means.std()
            spreads = (z.std(axis=0)[where].mean() for where in (inside, ~inside))
            found = excess.mean(), z[:, inside].mean(), *spreads
            row(name, how, *(f"{x:.2f}" for x in found), f"{seconds:.0f}")


def days():
    """E-OBS: the last five winters from their monthly means, by a model of the others."""
    rain = opened("eobs_iberia_winters.nc", "pr")[:, ::2, ::2].clip(min=0)
    rain = rain.where(rain.notnull().all("time"))
    model, real = fit(rain[:-451], time="time", forcing=False, **RAIN), rain[-451:]
    monthly = real.resample(time="MS").mean().dropna("time", how="all")
    area = np.cos(np.radians(monthly["lat"])) * monthly.notnull()
    blocks = {"lat": 3, "lon": 3, "boundary": "trim"}
    coarse = (monthly * area).coarsen(**blocks).sum() / area.coarsen(**blocks).sum()
    columns = (
        "dry share",
        "days all dry",
        "99%, mm",
        "correlation of the area mean with the day before",
    )
    heading("Days from months", "days", *columns)
    for name, runs in {
        "real": [real],
        "each month's mean, every day": [monthly.reindex(time=real["time"], method="ffill")],
        "given each cell's months": model.condition(monthly, over="steps").sample(10, rng=0),
        "given those of 3 × 3 cells": model.condition(coarse, over=("cells", "steps")).sample(
            10, 0
        ),
    }.items():
        x = np.array([table(run) for run in runs])
        means = x.mean(axis=2)
        memory = np.corrcoef(means[:, 1:].ravel(), means[:, :-1].ravel())[0, 1]
        shares = (f"{share:.2f}" for share in (np.mean(x == 0), np.mean(x.max(axis=2) == 0)))
        row(name, *shares, f"{np.quantile(x, 0.99):.1f}", f"{memory:.2f}")


if __name__ == "__main__":
    of_intervals = moments, return_levels, variables, runs, forced
    run_parts(__doc__, *of_intervals, false_flags, forecasts, events, days)
