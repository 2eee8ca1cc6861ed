"""The work that is timed. Each case returns seconds by name."""

import cProfile
import pstats
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import ndimage

import xtm
from benchmarks.common import (
    fit,
    log_rain,
    median_time,
    opened,
    standardized_americas,
    temperature_members,
    timed,
)


def warm_up():
    fit(xtm.datasets.skewed_ensemble(3, shape=(6, 5), rng=0)).sample(1, rng=0)


def americas(method, n):
    """The median of three."""
    z = standardized_americas()
    rounds = []
    for _ in range(3):
        seconds, model = timed(lambda: fit(z[:n], standardize=False, method=method))
        rounds.append(
            [
                seconds,
                timed(partial(model.log_prob, z[80:]))[0],
                timed(partial(model.sample, 100))[0],
            ]
        )
    times = dict(zip(("fit", "score", "draw"), np.median(rounds, axis=0), strict=True))
    return times | {"log_score": float(model.log_prob(z[80:]).mean())}


def one_field(name):
    if name == "regional":
        return standardized_americas()[0]
    field = log_rain(xtm.datasets.cesm_le_global()[0])
    return (field - field.mean()) / field.std()


def gaussian(name):
    field = one_field(name)
    return {"fit": timed(lambda: fit(field, method="gaussian", standardize=False))[0]}


def simulated_globe(shape):
    """Ten skewed fields of filtered noise, with both pole rows."""
    noise = np.random.default_rng(0).standard_normal((10, *shape))
    smooth = sum(w * ndimage.gaussian_filter(noise, (0, w, w), mode="wrap") for w in (1, 3, 9))
    smooth[:, [0, -1]] = smooth[:, [0, -1], :1]
    coords = {
        "lat": np.linspace(-90, 90, shape[0]),
        "lon": np.linspace(0, 360, shape[1], endpoint=False),
    }
    return xr.DataArray(np.exp(smooth / 2).astype(np.float32), coords, ("member", "lat", "lon"))


def life_cycle(shape, conditioned):
    """`load` includes drawing one, and `condition` drawing ten."""
    da = log_rain(xtm.datasets.cesm_le_global()) if shape is None else simulated_globe(shape)
    result = {}
    result["fit"], model = timed(lambda: fit(da))
    result["draw 10"] = timed(partial(model.sample, 10))[0]
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "model.nc"))
        del model
        result["load"] = timed(lambda: xtm.load(path).sample(1))[0]
        model = xtm.load(path)
    if conditioned:
        result["condition"] = timed(lambda: model.condition(da[0].where(da["lat"] < 0)).sample(10))[
            0
        ]
    return result


def many_fields(name, n, method):
    if name == "snow":
        da = log_rain(opened("prsn_day_*.nc", "prsn"))
    else:
        da = xr.concat([member.drop_vars("time") for member in temperature_members()], "time")
    return {"fit": timed(lambda: fit(da[:n], method=method))[0]}


def runs():
    members = xr.concat(temperature_members()[:3], "member")
    seconds, model = timed(lambda: fit(members, "member", time="time"))
    normal = partial(np.random.default_rng(0).standard_normal, 40 * members[0].size)
    return {
        "fit": seconds,
        "draw": median_time(partial(model.sample, 40)),
        "normal": median_time(normal),
    }


def coarse_run():
    return temperature_members()[0][:, ::2, ::2]


def coarse_runs():
    return {"draw": median_time(partial(fit(coarse_run(), time="time").sample, 100))}


def stream(path, method, size):
    model = fit(log_rain(xtm.datasets.cesm_le_global()), method=method)
    model.sample(size, rng=0, chunks=200).to_netcdf(path)
    return {"size": path.stat().st_size / 1e9}


def factorizations():
    da = log_rain(xtm.datasets.cesm_le_global())
    with cProfile.Profile() as profile:
        seconds, _ = timed(lambda: fit(da))
    own = {name: times[2] for (*_, name), times in pstats.Stats(profile).stats.items()}

    def total(*words):
        return sum(t for name, t in own.items() if any(word in name for word in words))

    return {
        "fit": seconds,
        "cholesky": total("cholesky_ex"),
        "solves": total("solve_triangular", "cholesky_solve"),
    }
