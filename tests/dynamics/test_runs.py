"""Forced response, seasons and persistence are recovered from a simulation."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xtm
from helpers import correlation, fit, layer, months, runs

TIME = months(20)
FORCING = xr.DataArray(
    np.linspace(0, 2, len(TIME)), {"time": TIME}, name="gmt", attrs={"units": "K"}
)


def truth(forcing, lat):
    angle = 2 * np.pi * (forcing["time"].dt.month - 0.5) / 12
    return 280 + (1.5 + lat / 20) * forcing + 6 * np.cos(angle), np.exp(0.4 * np.sin(angle))


@pytest.fixture(scope="module")
def ensemble():
    noise = runs(TIME, members=4)
    mean, sd = truth(FORCING, noise["lat"])
    return (noise * sd + mean).rename("tas").assign_attrs(units="K")


@pytest.fixture(scope="module")
def emulator(ensemble):
    return fit(ensemble[:3], "member", time="time", forcing=FORCING)


def test_response_cycle_and_memory_are_recovered(emulator):
    samples = emulator.sample(200, rng=0)
    assert samples.dims == ("realization", "time", "lat", "lon")
    assert samples.indexes["time"].equals(TIME)
    mean, sd = truth(FORCING, samples["lat"])
    assert np.sqrt(((samples.mean("realization") - mean) ** 2).mean()) < 0.22
    noise = (samples - samples.mean("realization")) / sd
    np.testing.assert_allclose(noise.groupby("time.month").std(...), 1, atol=0.12)
    assert float(xr.corr(noise, noise.shift(time=1))) == pytest.approx(0.5, abs=0.05)
    assert float(noise[:, 0].std()) == pytest.approx(float(noise[:, 12::12].std()), rel=0.08)


def test_held_out_run(emulator, ensemble):
    assert 0.87 < emulator.evaluate(ensemble[3], size=50)["coverage"] < 0.93
    z = emulator.to_normal(ensemble[3:])
    assert float(z.std()) == pytest.approx(1, abs=0.06)
    assert abs(xr.corr(z, z.shift(time=1))) < 0.06
    np.testing.assert_allclose(emulator.from_normal(z), ensemble[3:], rtol=1e-9)
    assert emulator.log_prob(ensemble).dims == ("member",)


def test_another_scenario(emulator):
    future = xr.DataArray(np.full(36, 4.0), {"time": months(3, "2090")})
    with pytest.warns(UserWarning, match="outside the fitted range"):
        samples = emulator.sample(100, rng=0, forcing=future)
    assert samples["time"].dt.year[0] == 2090
    assert abs((samples - truth(future, samples["lat"])[0]).mean()) < 0.5
    with pytest.raises(ValueError, match="does not cover"):
        emulator.sample(1, time=future["time"])
    with pytest.raises(ValueError, match="units"):
        emulator.sample(1, forcing=FORCING.assign_attrs(units="W m-2"))
    assert emulator.sample(1, time=slice("2003", "2004")).sizes["time"] == 24


@pytest.mark.parametrize("members", [0, slice(3)], ids=["one run", "three"])
def test_default_forcing_finds_the_warming(ensemble, members):
    model = fit(ensemble[members], time="time")
    mean = model.sample(100, rng=0).mean(["realization", "lat", "lon"])
    expected = truth(FORCING, ensemble["lat"])[0].mean("lat")
    assert np.sqrt(((mean - expected) ** 2).mean()) < 0.3
    assert list(model.forcing) == ["area_mean"]


def test_annual_forcing_serves_monthly_data(ensemble, emulator):
    annual = FORCING.groupby("time.year").mean().to_dataset()
    samples = fit(ensemble[:3], time="time", forcing=annual).sample(1, rng=0)
    assert abs(samples - emulator.sample(1, rng=0)).mean() < 0.1


def test_the_response_bends_only_where_the_data_do():
    forcing = xr.DataArray(np.linspace(-1, 1, 80), {"time": np.arange(1900, 1980)})
    noise = runs(forcing["time"], lag_one=0.0, range_km=200.0)
    bend = 3.0 * (noise["lon"] > 180)
    mean = (
        fit(noise + bend * forcing**2, time="time", forcing=forcing)
        .sample(400, rng=0)
        .mean("realization")
    )
    found = (mean[0] + mean[-1]) / 2 - mean[38:42].mean("time")
    np.testing.assert_allclose(found.mean("lat"), bend, atol=0.3)


@pytest.fixture(scope="module")
def slow_mean():
    """Cells forget at once, but their mean remembers."""
    years, grid = np.arange(200), {"lat": [0, 10, 20], "lon": [0, 10, 20, 30], "range_km": 200.0}
    da = runs(years, lag_one=0.0, **grid) + 0.4 * runs(
        years, lag_one=0.9, seed=1, lat=[0], lon=[0]
    ).squeeze(drop=True)
    return da, fit(da, time="time", standardize=False)


def test_the_area_mean_keeps_its_longer_memory(slow_mean):
    da, model = slow_mean
    means = [x.mean(["lat", "lon"]) for x in (model.sample(60, rng=0), da)]
    emulated, real = (float(xr.corr(x, x.shift(time=2))) for x in means)
    assert emulated == pytest.approx(real, abs=0.1)


def test_log_prob_of_a_run_is_the_change_of_variables(slow_mean):
    da, model = slow_mean
    run = da[0, :4]
    step = 1e-5 * xr.DataArray(np.eye(run.size).reshape(-1, *run.shape), dims=("k", *run.dims))
    slopes = (model.to_normal(run + step) - model.to_normal(run - step)).values / 2e-5
    expected = (
        stats.norm.logpdf(model.to_normal(run)).sum()
        + np.linalg.slogdet(slopes.reshape(run.size, -1))[1]
    )
    assert float(model.log_prob(run)) == pytest.approx(expected, abs=1e-4)


def test_conditional_draws_and_density_agree(slow_mean):
    """Given the first steps in full, the rest must be distributed as the model says."""
    da, model = slow_mean
    given = model.condition(da[0, :5] + 1)
    draws = given.sample(400, rng=0, time=np.arange(8))
    z = model.to_normal(draws)[:, 5:]
    assert stats.kstest(z.values.ravel(), "norm").pvalue > 1e-3
    expected = model.log_prob(draws[:3]) - model.log_prob(draws[:3, :5])
    np.testing.assert_allclose(given.log_prob(draws[:3]), expected, rtol=1e-7)


def test_observations_inform_earlier_and_later_steps(emulator, ensemble):
    mean = truth(FORCING, ensemble["lat"])[0]
    observed = (mean + 3 + xr.zeros_like(ensemble[0])).isel(time=[30], lat=slice(4))
    samples = emulator.condition(observed).sample(200, rng=0, time=TIME[24:36])
    assert (samples.sel(observed.coords) == observed).all()
    excess = (samples - mean).isel(lat=slice(4)).mean(["realization", "lat", "lon"])
    assert min(excess[5], excess[7]) > 0.8
    assert abs(excess[0]) < 0.4
    with pytest.raises(ValueError, match="not among the times"):
        emulator.condition(observed).sample(1, time=TIME[:12])


def test_runs_are_lazy_and_survive_saving(emulator, tmp_path):
    emulator.save(tmp_path / "model.nc")
    lazy = xtm.load(tmp_path / "model.nc").sample(5, rng=0, chunks={"realization": 2, "time": 100})
    assert lazy.chunks[:2] == ((2, 2, 1), (100, 100, 40))
    xr.testing.assert_identical(lazy.compute(), emulator.sample(5, rng=0))
    lazy.to_netcdf(tmp_path / "runs.nc")
    assert xr.load_dataarray(tmp_path / "runs.nc").indexes["time"].equals(TIME)


@pytest.mark.parametrize(
    ("calendar", "cftime"),
    [("standard", False), ("standard", True), ("noleap", True), ("360_day", True)],
)
def test_the_chance_of_a_dry_day_follows_the_calendar(calendar, cftime):
    days = xr.date_range("2001-03-01", periods=1440, calendar=calendar, use_cftime=cftime)
    latent = runs(days, members=1, lat=[0, 5], lon=[0, 5, 10])[0]
    snow = (latent + 1.5 * np.cos(2 * np.pi * latent["time"].dt.dayofyear / 362)).clip(min=0) ** 2
    samples = fit(snow, time="time", bounds=(0, None)).sample(10, rng=0)
    np.testing.assert_allclose(
        *((x > 0).groupby("time.month").mean(...) for x in (samples, snow)), atol=0.11
    )
    spells = [((x == 0) & (x.shift(time=1) > 0)).mean() for x in (samples, snow)]
    np.testing.assert_allclose(*spells, rtol=0.15)


def test_hourly_data_keep_their_daily_cycle():
    noise = runs(xr.date_range("2001", periods=240, freq="h"), members=1, lat=[0, 5], lon=[0, 5])
    cycle = 4 * np.sin(2 * np.pi * noise["time"].dt.hour / 24)
    assert (
        xr.corr(
            fit(noise + cycle, time="time").sample(50, rng=0).mean(["realization", "lat", "lon"]),
            cycle,
        )
        > 0.97
    )


@pytest.mark.parametrize("signal", ["trend", "cycle", "memory"])
def test_pooling_a_time_series_warns_once(signal):
    da = runs(months(4), members=1, lag_one=0.7 * (signal == "memory"))[0]
    extra = {"trend": np.linspace(0, 5, 48), "cycle": 3 * np.cos(np.arange(48) * np.pi / 6)}.get(
        signal, np.zeros(48)
    )
    with pytest.warns(UserWarning, match="pass time='time'") as caught:
        fit(da + extra[:, None, None], method="gaussian")
    assert len(caught) == 1


def lag_one(model):
    drawn = model.sample(40, rng=0)
    drawn -= drawn.mean("realization")
    return correlation(drawn, drawn.shift(time=1))


def test_a_short_run_of_white_noise_shows_no_memory_of_either_sign():
    grid = {"lat": np.arange(0, 60, 4), "lon": np.arange(0, 60, 4), "range_km": 50.0}
    model = fit(runs(np.arange(20), members=1, lag_one=0.0, **grid), time="time", method="gaussian")
    assert abs(lag_one(model)) < 0.04


def test_the_area_mean_is_of_the_values_not_of_their_anomalies(slow_mean):
    da = slow_mean[0] * xr.DataArray([1, 1, 5, 5], dims="lon")
    modes = layer(fit(da, time="time", method="gaussian"), "dynamics").modes
    weights = modes.weights(np.eye(12))[:, 0].reshape(3, 4)
    assert weights[:, 2:].sum() / weights[:, :2].sum() == pytest.approx(5, rel=0.15)


def test_slow_variations_that_the_default_forcing_absorbs_are_still_drawn():
    years = np.arange(1900, 2000)
    slow = runs(years, members=22, lag_one=0.8, lat=[0], lon=[0]).squeeze(drop=True)
    da = 0.3 * runs(years, members=22, lag_one=0.0, seed=1, lat=[0, 9], lon=[0, 9]) + slow
    da += 2 * np.sin(da["time"] / 3)  # so quick a forcing is smoothed but little
    assert 0.8 < fit(da[:2], time="time", method="gaussian").evaluate(da[2:])["spread_ratio"] < 1.3


def test_memory_is_recovered_though_half_the_values_are_zero():
    latent = runs(np.arange(400), members=1, lag_one=0.8, lat=[0, 30], lon=[0, 30], range_km=50.0)
    model = fit(latent.clip(min=0), time="time", bounds=(0, None), method="gaussian")
    assert layer(model, "dynamics").backcast.mean() == pytest.approx(0.8, abs=0.06)


def test_a_run_of_fewer_steps_than_the_dynamics_have_blocks():
    model = fit(runs(np.arange(11), 1, 0.7, seed=20, lat=[0, 5], lon=[0, 5, 10]), time="time")
    assert layer(model, "dynamics").vector is not None
    assert np.isfinite(model.sample(5, rng=0)).all()
