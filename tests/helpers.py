"""Small simulated inputs whose distribution is known."""

import os
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from distributed import LocalCluster
from scipy.spatial.distance import cdist

from xtm.geometry.space import on_sphere
from xtm.model.sampler import Sampler
from xtm.observations.sampler import ConditionalSampler, Pinning

FIXTURES = Path(__file__).parent / "fixtures"
METHODS = ["adaptive", "shrink", "simple", "gaussian"]
# Every part of the adaptive model switched on.
EVERYTHING = {
    **{"tail": 0.2, "scale_roughness": 0.3, "scale_level": -0.2, "lean_stretch": 1.0},
    **{"shift_range": 0.1, "refine": -3.0, "theta_sigma1": -2.0},
}


def fit(da, *dim, **options):
    return da.tm.fit(*dim, progress=False, **options)


def quick_fit(da, *dim, **options):
    """For tests of what is read, rather than of what is learned."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Samples of this model are about")
        return fit(da, *dim, **{"method": "gaussian", "neighbors": 8, **options})


def in_short_pieces():
    """A record of more than 128 fields is then a long one."""
    return mock.patch("xtm.tables.table._VALUES", 1)


def local_cluster():
    """On ports of its own, since another test's may be running."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **where
    )


def changed(da, index, value):
    da = da.copy()
    da[index] = value
    return da


def drawn_given(model, observed, size=20, **options):
    """Conditional draws as the layers make them, before the observations are met to round-off."""
    with (
        mock.patch.object(ConditionalSampler, "values", Sampler.values),
        mock.patch.object(Pinning, "on_grid", Sampler.on_grid),
    ):
        return model.condition(observed).sample(size, rng=0, **options)


def chords(da):
    lat, lon = (c.values.ravel() for c in xr.broadcast(da["lat"], da["lon"]))
    return cdist(on_sphere(lat, lon), on_sphere(lat, lon))


def gaussian_fields(size=8, lat=None, lon=None, seed=0, range_km=1500.0):
    """Unit variance and covariance exp(−chord / range). The default grid crosses the dateline."""
    lat = np.arange(-12.0, 18, 5) if lat is None else np.asarray(lat, dtype=float)
    lon = np.arange(165.0, 200, 5) if lon is None else np.asarray(lon, dtype=float)
    da = xr.DataArray(
        np.zeros((size, len(lat), len(lon))),
        {"lat": lat, "lon": lon},
        ("member", "lat", "lon"),
        name="tas",
        attrs={"units": "K", "long_name": "air temperature"},
    )
    values, vectors = np.linalg.eigh(np.exp(-chords(da) / range_km))
    root = (vectors * np.sqrt(np.where(values > 1e-10, values, 0))) @ vectors.T
    noise = np.random.default_rng(seed).standard_normal((size, len(root)))
    return da.copy(data=(noise @ root).reshape(da.shape))


def rain(size=12, seed=0, **grid):
    """About 38% exact zeros, in patches."""
    latent = gaussian_fields(size, seed=seed, **grid)
    return (1e-8 * (latent + 0.3).clip(min=0) ** 2).rename("pr").assign_attrs(units="m s-1")


def showers(size, seed=0, **grid):
    """Rain whose cells differ in their dry share and amounts, and with one day in six all dry."""
    latent = gaussian_fields(size, seed=seed, **{"range_km": 900.0, **grid})
    settled = xr.DataArray(np.random.default_rng(seed + 1).random(size) < 1 / 6, dims="member")
    wet = (latent + latent["lat"] / 25).clip(min=0) ** (1.7 + (latent["lon"] - 180) / 30)
    return wet.where(~settled, 0).rename("pr").assign_attrs(units="mm/day")


def runs(time, members=3, lag_one=0.5, seed=0, **grid):
    """Stationary AR(1) noise of unit variance, (member, time, lat, lon)."""
    noise = gaussian_fields(members * len(time), seed=seed, **grid)
    values = noise.values.reshape(members, len(time), *noise.shape[1:])
    for step in range(1, len(time)):
        values[:, step] = lag_one * values[:, step - 1] + np.sqrt(1 - lag_one**2) * values[:, step]
    coords = {"time": time, "lat": noise["lat"], "lon": noise["lon"]}
    return xr.DataArray(values, coords, ("member", "time", "lat", "lon"), "tas", noise.attrs)


def months(years, start="2000", calendar="noleap"):
    return xr.date_range(start, periods=12 * years, freq="MS", calendar=calendar)


def real_data():
    if not os.environ.get("XTM_TEST_DATA"):
        pytest.skip("XTM_TEST_DATA does not name a folder of real data")
    return Path(os.environ["XTM_TEST_DATA"])


def real_file(pattern, **options):
    return xr.load_dataset(min((real_data() / "files").glob(pattern)), **options)


def snowy_runs():
    """Bounded and seasonal, with a memory in each cell and a longer one in the area mean."""
    time, grid = months(10), {"lat": [0, 6], "lon": [0, 6, 12], "range_km": 400.0}
    slow = runs(time, lag_one=0.9, seed=1, lat=[0], lon=[0]).squeeze(drop=True)
    latent = runs(time, lag_one=0.3, **grid) + 0.6 * slow
    latent += np.cos(2 * np.pi * latent["time"].dt.month / 12)
    return ((latent + 1.5).clip(min=0) ** 2).rename("snow")


def jacobian(function, values, step=1e-6):
    """By central differences, (outputs, inputs), both flattened."""
    nudges = step * np.eye(values.size).reshape(-1, *values.shape)
    columns = [(function(values + x) - function(values - x)).ravel() for x in nudges]
    return np.transpose(columns) / (2 * step)


def on_plane(values):
    """A run (time, y, x) with a spacing of 1."""
    coords = dict(zip(("time", "y", "x"), map(np.arange, values.shape), strict=True))
    return xr.DataArray(values, coords, [*coords], "field")


def correlation(one, other):
    """Over all values that both have."""
    one, other = np.ravel(one), np.ravel(other)
    both = np.isfinite(one + other)
    return float(np.corrcoef(one[both], other[both])[0, 1])


def kinds(model):
    return [layer.kind for layer in model._model.layers]


def layer(model, kind):
    return model._model.layers[kinds(model).index(kind)]


def changing_runs():
    """With a forcing. Their spread, skew and range change, and a pattern swings to and fro."""
    time, grid = months(60), {"lat": [0, 4, 8, 12], "lon": [0, 4, 8, 12]}
    forcing = xr.DataArray(np.linspace(0, 1, len(time)), {"time": time}, name="gmt")
    broad = runs(time, 1, 0.8, range_km=4000.0, **grid)
    broad += broad.shift(time=1, fill_value=0).roll(lon=1) - broad.shift(time=3, fill_value=0)
    fine = np.exp(0.6 * runs(time, 1, 0.3, seed=1, range_km=200.0, **grid)) - 1.2
    summer = 1 - np.cos(2 * np.pi * broad["time"].dt.month / 12)
    return (broad * (2.2 - summer) / 2 + fine * summer) * 2**forcing + 9 * forcing, forcing


def weather(size=30, seed=0, link=0.8):
    """Pressure, and a temperature that correlates with it at `link` in every cell."""
    p, own = (
        gaussian_fields(size, seed=2 * seed + k, range_km=km) for k, km in enumerate((2500, 700))
    )
    t = 280 + 3 * (link * p + np.sqrt(1 - link**2) * own)
    return xr.Dataset(
        {"t": t.assign_attrs(units="K"), "p": (1000 + 8 * p).assign_attrs(units="hPa")}
    )


def weather_runs(time, members=3, seed=0):
    p, own = (runs(time, members, lag, 2 * seed + k) for k, lag in enumerate((0.8, 0.3)))
    return xr.Dataset({"t": 0.8 * p + 0.6 * own, "p": p.assign_attrs(units="hPa")})


def temperatures(size=200, seed=0, **grid):
    """tmin ≤ tas ≤ tmax, with ranges so skewed that a normal's would often be negative."""
    grid = {"lat": [0, 5, 10], "lon": [0, 5, 10, 15], **grid}
    mean, range_, share = (gaussian_fields(size, seed=3 * seed + k, **grid) for k in range(3))
    half, share = 2 * np.exp(0.7 * range_), np.tanh(0.4 * share)
    fields = {"tmin": 3 * mean - half, "tas": 3 * mean + share * half, "tmax": 3 * mean + half}
    return xr.Dataset({name: da.assign_attrs(units="degC") for name, da in fields.items()})


def wilks_weather(years, seed=0):
    """Daily rain with one field for occurrence and another for amounts, which grow with warmth."""
    time = xr.date_range("2001", periods=365 * years, calendar="noleap")
    grid = {"lat": [0, 1, 2], "lon": [0, 1, 2, 3]}
    occurrence, amount, t = (
        runs(time, 1, lag_one, 3 * seed + k, range_km=km, **grid)[0]
        for k, (lag_one, km) in enumerate(((0.6, 2000.0), (0.0, 100.0), (0.3, 3000.0)))
    )
    pr = (occurrence > 0.2) * np.exp(0.7 * amount + 0.45 * t + 1)
    return xr.Dataset({"t": t, "pr": pr.assign_attrs(units="mm/day")})


def on_levels(size=12, seed=0):
    """`t` on three levels, the lowest partly underground and the highest constant; `p` on none."""
    ds = weather(size, seed)
    low = (ds["t"] + ds["p"] / 8 + gaussian_fields(size, seed=99 + seed)).where(ds["lat"] > -10)
    level = xr.DataArray([1000, 850, 10], dims="level", name="level", attrs={"units": "hPa"})
    t = xr.concat([low, ds["t"], 0 * ds["t"] + 220], level).transpose("member", ...)
    return ds.assign(t=t.assign_attrs(units="K"))
