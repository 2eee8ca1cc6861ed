"""Draws given stations and coarse fields, and models of records with gaps."""

import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import xtm
from benchmarks.cases import simulated_globe, warm_up
from benchmarks.common import (
    FIGURES,
    coverage,
    fit,
    heading,
    log_rain,
    median_time,
    opened,
    row,
    run_parts,
    timed,
)
from xtm.labels.place.coordinates import locate

BLOCK, DRAWS = 4, 100


def fields():
    """By name: (field, lat, lon), and the options of the fit."""
    americas = xtm.datasets.cesm_le_americas()
    rain = (8.64e7 * (np.exp(americas) - 1e-10)).clip(min=0).assign_attrs(units="mm/day")
    cases = {
        "CESM-LE log rain": (americas, {}),
        "CESM-LE rain, `bounds=`": (rain.where(rain > 1e-6, 0), {"bounds": (0, None)}),
        "CanESM2 heat": (opened("canesm2_le_*.nc", "tasmax"), {}),
        "US rain": (opened("maurer_us_annual.nc", "totalpr")[:, ::2, ::2], {}),
        "Pacific SST": (opened("kaplan_sst_pacific.nc", "sst")[::12], {}),
    }
    for name, (da, options) in cases.items():
        da = da[np.random.default_rng(0).permutation(len(da))]
        dims = dict(zip(da.dims, ("field", "lat", "lon"), strict=True))
        coords = {dims[d]: da[d].values for d in da.dims[1:]}
        yield name, xr.DataArray(da.values, coords, [*dims.values()], da.name, da.attrs), options


def area_means(da):
    area = np.cos(np.radians(da["lat"])) * da.notnull()
    total, size = (x.coarsen(lat=BLOCK, lon=BLOCK).sum() for x in (da * area, area))
    return (total / size.where(size > 0)).drop_attrs(deep=False)


def rms(da):
    return float(np.sqrt((da**2).mean()))


def skill(drawn, real):
    """The RMSE of the mean of `drawn` (field, realization, ...), and its coverage."""
    there = real.notnull().values
    share = coverage(drawn.values.swapaxes(0, 1)[:, there], real.values[there], "weibull")
    return rms(drawn.mean("realization") - real), share


def steps(da):
    """The mean size of a step between cells: within blocks, and across their edges."""
    within, across = [], []
    for dim in ("lat", "lon"):
        change, edge = abs(da.diff(dim)), np.arange(1, da.sizes[dim]) % BLOCK == 0
        within.append(float(change.isel({dim: ~edge}).mean()))
        across.append(float(change.isel({dim: edge}).mean()))
    return np.array([np.mean(within), np.mean(across)])


def downscaling(n=20):
    columns = "RMSE ÷ interpolation's", "coverage", "steps within blocks ÷ real", "across"
    heading(f"Given {BLOCK} × {BLOCK} means", "data", *columns)
    for name, da, options in fields():
        da = da[:, : da.sizes["lat"] // BLOCK * BLOCK, : da.sizes["lon"] // BLOCK * BLOCK]
        model, real, mean = fit(da[:n], **options), da[-12:], da[:n].mean("field")
        coarse = area_means(real)
        each = (model.condition(one, over="cells").sample(DRAWS, k) for k, one in enumerate(coarse))
        drawn, anomalies = xr.concat(each, "field"), coarse - area_means(mean)
        blocks = anomalies.reindex_like(mean, method="nearest")
        error, share = skill(drawn, real)
        ratio = error / rms(mean + anomalies.interp_like(mean).fillna(blocks) - real)
        row(name, *(f"{x:.2f}" for x in (ratio, share, *steps(drawn - mean) / steps(real - mean))))
        if name == "CESM-LE log rain":
            shown = [coarse[0].reindex_like(mean, method="nearest"), real[0], *drawn[0, :3]]
            titles = ["given", "real", "draw 1", "draw 2", "draw 3"]
            panels = real[:5].copy(data=np.stack(shown)).assign_coords(field=titles)
            figure = panels.tm.plot(col_wrap=5)
            for ax, title in zip(figure.axes, titles, strict=False):
                ax.set_title(title)
            figure.savefig(FIGURES / "downscaling.png", dpi=80)


def interpolations(train, observe, values, error):
    """Optimal interpolation with the members' covariance, tapered at each of several distances."""
    table, points = train.fillna(0).values.reshape(len(train), -1), locate(train).points
    basis = (
        train[:1]
        .isel(field=[0] * len(points))
        .copy(data=np.eye(len(points)).reshape(-1, *train.shape[1:]))
    )
    weights, mean, distance = observe(basis).values, table.mean(axis=0), cdist(points, points)
    for km in 500 * 2 ** np.arange(6):
        cross = (np.cov(table.T) * np.exp(-distance / km)) @ weights
        pulls = np.linalg.solve(
            weights.T @ cross + error**2 * np.eye(weights.shape[1]), (values - mean @ weights).T
        )
        yield (mean + (cross @ pulls).T).reshape(-1, *train.shape[1:])


def stations(n=20, count=40):
    heading(f"Given {count} stations", "data", "RMSE ÷ optimal interpolation's", "coverage")
    for name, da, options in fields():
        generator, real, error = np.random.default_rng(0), da[-12:], 0.2 * rms(da.std("field"))
        places = {d: generator.uniform(da[d].min(), da[d].max(), 1000) for d in ("lat", "lon")}
        places = xr.Dataset({d: ("station", x) for d, x in places.items()})
        places = places.isel(station=np.flatnonzero(da[0].interp(places).notnull())[:count])
        observe = partial(xr.DataArray.interp, coords=dict(places))
        seen, model = (
            observe(real) + error * generator.normal(size=(12, count)),
            fit(da[:n], **options),
        )
        drawn = model.fill(seen, DRAWS, rng=0, error=error).transpose("field", ...)
        usual = min(rms(real - x) for x in interpolations(da[:n], observe, seen.values, error))
        ours, share = skill(drawn, real)
        row(name, f"{ours / usual:.2f}", f"{share:.2f}")


def from_nearest(anomalies, count):
    """Each field's gaps, weighted by inverse distance."""
    points, table = locate(anomalies).points, anomalies.values.reshape(len(anomalies), -1).copy()
    for field in table:
        seen = np.flatnonzero(~np.isnan(field))
        distance, nearest = KDTree(points[seen]).query(points, count)
        field[:] = np.average(field[seen[nearest]], axis=1, weights=1 / (distance + 1e-3))
    return anomalies.copy(data=table.reshape(anomalies.shape))


def records():
    columns = "missing", "RMSE ÷ the nearest cells'", "coverage", "fit, s", "`fill`, s a draw"
    heading("Real gaps, and more", "record", *columns)
    generator = np.random.default_rng(5)
    heat = opened("colorado_stations.nc", "tmax").sel(time=slice("1968", None))
    heat = heat[:, heat.count("time") >= 120]
    years = (generator.random((30, heat.shape[1])) < 0.2).repeat(12, axis=0)
    sea = opened("alboran_cloudy_sst.nc", "SST")[:, ::2, ::2].drop_vars("time")
    for name, da, hidden, options in (
        ("Colorado stations", heat, years, {"time": "time"}),
        ("Alboran SST", sea, sea.isnull().roll(time=3), {"dim": "time"}),
    ):
        seen = da.where(~hidden)
        mean = seen.mean("time")
        if "time" in options:
            mean = seen.groupby("time.month").mean().sel(month=da["time"].dt.month)
        real = da.where(seen.isnull() & mean.notnull())
        fitting, model = timed(partial(fit, seen, missing="fill", **options))
        filling, drawn = timed(partial(model.fill, seen, 40, rng=0))
        ours, share = skill(drawn.transpose("time", ...), real)
        usual = min(rms(mean + from_nearest(seen - mean, k) - real) for k in (4, 8, 32))
        figures = ours / usual, share, fitting, filling / 40
        row(name, f"{model._model.record.filled:.0%}", *(f"{x:.2f}" for x in figures))


def gaps():
    columns = "loss of score a cell", "that from 70% of the fields", "coverage of `fill`", "time"
    heading("With 30% of the values missing", "data", "n", *columns)
    for name, da, options in fields():
        for n in (10, 30) * (not options):
            train, new = da[:n], da[-15:]
            seen = train.where(np.random.default_rng(1).random(train.shape) > 0.3)
            fewer = fit(train[: round(0.7 * n)])
            (usual, whole), (seconds, model) = (
                timed(partial(fit, x, missing="fill")) for x in (train, seen)
            )
            best, cells = whole.log_prob(new), int(train[0].count())
            losses = (float((best - m.log_prob(new)).mean()) / cells for m in (model, fewer))
            filled = model.fill(seen, DRAWS, rng=0).transpose("field", ...)
            share = skill(filled, train.where(seen.isnull()))[1]
            row(name, n, *(f"{x:.3f}" for x in losses), f"{share:.2f}", f"{seconds / usual:.1f}")


def on_a_globe(shape):
    """Seconds, each from a model that has made no conditional draw; and the peak memory in GB."""
    warm_up()
    da = log_rain(xtm.datasets.cesm_le_global()) if shape is None else simulated_globe(shape)
    generator, count = np.random.default_rng(0), 5000 * da[0].size // 55_296
    lat = np.degrees(np.arcsin(generator.uniform(-1, 1, count)))
    places = {"lat": lat, "lon": generator.uniform(0, 358, count)}
    stations = da[-1].interp({n: xr.DataArray(x, dims="station") for n, x in places.items()})
    small = fit(da[:3, 48:64, :16])
    small.condition(area_means(da[-1, 48:64, :16]), over="cells").sample(1)  # loads compiled code
    seconds, model = timed(lambda: fit(da[:-1]))
    found = [da[0].size, seconds]
    for observed, options in ((stations, {"error": 0.1}), (area_means(da[-1]), {"over": "cells"})):
        vars(model._model.map).pop("linearization", None)
        found.append(timed(lambda: model.condition(observed, **options).sample(10, 0))[0])  # noqa: B023
    return [*found, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def beside_free():
    """Each time includes `condition`, and is the median of three."""
    rain, sst = xtm.datasets.cesm_le_americas(), opened("kaplan_sst_pacific.nc", "sst")
    heading("Beside free draws", "work", "given, s", "free, s", "ratio")
    means = fit(rain[:10]), area_means(rain[60, :72, :36]), {"over": "cells"}, 200, {}
    past = fit(sst, time="time"), sst[-36:-12], {}, 100, {"time": sst["time"][-36:]}
    cases = {"200 fields given 4 × 4 means": means, "100 runs of 36 months given 24": past}
    for work, (model, observed, options, size, when) in cases.items():
        given, free = (
            median_time(partial(_draw, x, size, when))
            for x in (partial(model.condition, observed, **options), lambda x=model: x)
        )
        row(work, f"{given:.3f}", f"{free:.3f}", f"{given / free:.1f}")


def _draw(distribution, size, when):
    return distribution().sample(size, rng=0, **when)


def cost():
    heading("Ten draws", "data", "cells", "fit, s", "given stations", "given means", "GB")
    for shape in (None, (96, 144), (304, 456)):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            cells, *figures = fresh.submit(on_a_globe, shape).result()
        row("simulated" if shape else "CESM-LE", f"{cells:,}", *(f"{x:.2f}" for x in figures))


if __name__ == "__main__":
    run_parts(__doc__, stations, downscaling, records, gaps, beside_free, cost)
