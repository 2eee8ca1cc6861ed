"""Spread, skew and spatial dependence follow the season and the forcing where the data do."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

import xtm
from helpers import correlation, fit, gaussian_fields, kinds, months, runs

YEARS = np.arange(1800, 2100)
FORCING = xr.DataArray(np.linspace(0, 1, len(YEARS)), {"time": YEARS}, name="gmt")
EARLY, LATE = {"time": slice(50)}, {"time": slice(-50, None)}


def adjacent(da):
    return correlation(da, da.shift(lon=1))


def test_the_spread_follows_the_forcing_where_it_does(tmp_path):
    noise = runs(YEARS, members=2, lag_one=0.3, range_km=600.0)
    sd = xr.where(noise["lat"] > 0, 3**-FORCING, 1.0)
    fit(noise * sd, time="time", forcing=FORCING).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    scaled = model.sample(60, rng=0) / sd
    for when in (EARLY, LATE):
        np.testing.assert_allclose(
            scaled.isel(when).std(["realization", "time", "lon"]), 1, atol=0.2
        )
    with pytest.warns(UserWarning, match="outside the fitted range"):
        beyond = model.sample(30, rng=0, forcing=FORCING + 5)
    assert float(beyond.std("realization").sel(lat=13).mean()) == pytest.approx(1 / 3, rel=0.25)


def test_a_forecasts_spread_grows_with_its_lead():
    lead = xr.DataArray(np.arange(1.0, 31), dims="time", name="lead")
    lead = lead.assign_coords(time=lead.values)
    sd = 1 - np.exp(-lead / 8)
    model = fit(runs(lead.values, members=15, lag_one=0.7) * sd, time="time", forcing=lead)
    found = model.sample(200, rng=0).std("realization").mean(["lat", "lon"])
    np.testing.assert_allclose(found, sd, rtol=0.1, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*diverge")
def test_errors_that_accumulate_do_not_widen_a_forecast():
    real = runs(np.arange(24), members=20, lag_one=0.0, range_km=600.0).cumsum("time")
    real = real.assign_coords(time=np.arange(24))
    drawn = fit(real, time="time", forcing=real["time"] + 1.0).sample(100, rng=0)
    found = drawn.std("realization").mean(["lat", "lon"])
    missed = (drawn.mean("realization") ** 2).mean(["lat", "lon"])  # the true mean is 0
    assert missed.mean() < 0.5
    np.testing.assert_allclose(found, np.sqrt(1 + np.arange(24) + missed), rtol=0.15)


@pytest.mark.slow
def test_the_range_follows_the_forcing():
    broad, fine = (gaussian_fields(600, seed=k, range_km=km) for k, km in enumerate((4000, 400)))
    broad, fine = (x.values.reshape(2, 300, 6, 7) for x in (broad, fine))
    share = FORCING.values[:, None, None]
    real = runs(YEARS, members=2).copy(data=np.sqrt(1 - share) * broad + np.sqrt(share) * fine)
    model = fit(real, time="time", forcing=FORCING)
    drawn, corner = model.sample(20, rng=0), real[0, :, :1, :1]
    given = model.condition(corner).sample(10, rng=0)
    np.testing.assert_array_equal(given[0, :, :1, :1], corner)
    assert adjacent(real.isel(EARLY)) > adjacent(real.isel(LATE)) + 0.4
    for when in (EARLY, LATE):
        assert adjacent(drawn.isel(when)) == pytest.approx(adjacent(real.isel(when)), abs=0.1)
        far = (x[..., 2:, 2:].isel(when).diff("lon").std() for x in (given, drawn))
        assert float(next(far)) == pytest.approx(float(next(far)), rel=0.12)
        assert float(drawn.isel(when).std()) == pytest.approx(real.isel(when).values.std(), 0.1)


def test_summers_showers_differ_from_winters_fronts():
    time = months(40)
    fronts, showers = (runs(time, 1, 0.0, seed=k, range_km=km) for k, km in enumerate((3000, 500)))
    summer = (1 - np.cos(2 * np.pi * (fronts["time"].dt.month - 1) / 12)) / 2
    bursts = (np.exp(0.6 * showers) - np.exp(0.18)) / 0.79
    real = fronts * np.sqrt(1 - summer) + bursts * np.sqrt(summer)
    model = fit(real, time="time")
    drawn = model.sample(200, rng=0)
    assert "changes with the season" in repr(model)
    for month in (0, 6):  # really 0.85 and 0.27
        found, expected = (x.isel(time=slice(month, None, 12)) for x in (drawn, real))
        assert adjacent(found) == pytest.approx(adjacent(expected), abs=0.16)
    winter, summer = (skew(drawn[:, month::12].values, axis=None) for month in (0, 6))
    assert abs(winter) < 0.4
    assert summer > 0.8


def test_a_forcing_of_the_mean_alone_changes_no_variability():
    model = fit(runs(YEARS, members=2) + 4 * FORCING, time="time", forcing=FORCING)
    assert not any(kind.startswith("varying") for kind in kinds(model))


def test_a_skew_that_grows_with_the_forcing():
    x = runs(np.arange(900), 1, 0.2, range_km=300.0, lat=[0, 5, 10], lon=[0, 5, 10, 15])[0]
    forcing = x["time"] / 900
    bend = 0.2 * forcing
    da = (x + bend * (x**2 - 1)) / np.sqrt(1 + 2 * bend**2)
    drawn = fit(da, time="time", forcing=forcing).sample(20, rng=0)
    early, late = (skew(drawn[:, part].values.ravel()) for part in (slice(200), slice(700, None)))
    assert late > early + 0.25  # the truth goes from 0.1 to 1.1, and so weak a sign is shrunk
