"""What is forced is kept, what is chance is not, and neither runs away."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import xtm
from helpers import fit, months, quick_fit, runs
from scenarios import YEARS, noise, response, rms, scenario, warming

FAR = pytest.mark.filterwarnings("ignore:.*outside the fitted range")


@pytest.mark.parametrize("lag_one", [0.0, 0.7])
@pytest.mark.parametrize("forcing", [None, warming()], ids=["default", "given"])
def test_a_trend_that_chance_explains_vanishes(lag_one, forcing):
    ours, least_squares = [], []
    for seed in range(6):
        da = noise(lag_one=lag_one, seed=seed)
        ours.append(rms(quick_fit(da, time="time", forcing=forcing).forced().std("time")))
        line = xr.polyval(da["time"], da.polyfit("time", 1).polyfit_coefficients)
        least_squares.append(rms(line.std("time")))
    assert np.mean(ours) < 0.55 * np.mean(least_squares)


def test_without_a_trend_the_default_forcing_is_constant_and_says_that_it_does_nothing(tmp_path):
    quick_fit(da := noise(), time="time").save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    np.testing.assert_allclose(model.forcing["area_mean"], da.mean(), atol=0.01)
    assert np.ptp(model.forcing["area_mean"].values) == 0
    with pytest.warns(UserWarning, match="no response was learned"):
        xr.testing.assert_equal(model.forced(forcing=model.forcing + 2), model.forced())
    with pytest.warns(UserWarning, match="that of the nearest training time"):
        assert np.isfinite(model.log_prob(noise(YEARS + 101, seed=1)))


@pytest.mark.parametrize("warms", [0, 3])
def test_a_trend_that_cancels_in_the_area_mean_is_kept(warms):
    da = 0.5 * noise()
    truth = (da["time"] - 2000) / 50 * (da["lon"] - 10) / 5 + warms * (warming() - 0.64).clip(0)
    assert rms(quick_fit(da + truth, time="time").forced() - truth) < 0.2


def test_a_trend_in_the_seasons_alone_is_kept():
    da = 0.5 * noise(months(30))
    truth = (da["time"].dt.year - 2015) / 15 * np.cos(2 * np.pi * (da["time"].dt.month - 0.5) / 12)
    assert rms(quick_fit(da + truth, time="time").forced() - truth) < 0.12


@pytest.mark.parametrize("rate", [0, 0.3])
def test_the_default_forcing_of_one_season_is_that_seasons_mean(rate):
    days = xr.date_range("2000", "2012", freq="D", inclusive="left")
    da = noise(days[np.isin(days.month, [6, 7, 8])])
    truth = 280 - 12 * np.cos(2 * np.pi * da["time"].dt.dayofyear / 365)
    truth = truth + rate * (da["time"].dt.year - 2000)
    model = quick_fit((da + truth)[:-92], time="time")
    assert abs(model.forcing["area_mean"].mean() - truth[:-92].mean()) < 0.1
    assert rms(model.forced() - truth) < 0.15
    with pytest.warns(UserWarning, match="Training did not cover|outside the fitted"):
        assert abs(model.to_normal((da + truth)[-92:]).mean()) < 0.1


@pytest.mark.parametrize("forcing", [None, warming()], ids=["default", "given"])
def test_one_cell_that_warms_alone_keeps_its_trend(forcing):
    da = runs(YEARS, 1, 0.0, lat=range(12), lon=range(16), range_km=10.0)[0]
    da[:, 3, 4] += 3 * warming()
    found = quick_fit(da, time="time", forcing=forcing).forced()[:, 3, 4]
    assert np.polyfit(YEARS, found, 1)[0] > 0.9 * np.polyfit(YEARS, da[:, 3, 4], 1)[0]


def test_several_runs_show_eruptions():
    dips = -signal.lfilter([1], [1, -0.6], np.isin(YEARS, [1963, 1982, 1991, 2030]))
    found = quick_fit(0.3 * noise(members=6) + xr.DataArray(dips, dims="time"), time="time").forcing
    assert np.corrcoef(found["area_mean"], dips)[0, 1] > 0.9


@FAR
def test_a_bend_is_followed_in_the_range_and_its_mean_slope_beyond():
    gmt = warming() / warming().max()
    model = quick_fit(0.05 * noise() + 3 * gmt - 2 * gmt**2, time="time", forcing=gmt)
    found = [float(model.forced(YEARS[:1], level).mean()) for level in (0.5, 1, 5, -4)]
    np.testing.assert_allclose(found, [1, 1, 5, -4], atol=0.25)


def test_a_short_scenario_after_a_long_control_is_not_taken_for_chance():
    years = np.arange(1400, 2041)
    gmt = (warming(years, 0.1) - 0.64).clip(0)
    model = quick_fit(0.3 * noise(years) + response(gmt), time="time", forcing=gmt)
    assert rms((model.forced() - response(gmt))[-5:]) < 0.25


def overshoot(peak, end):
    years = np.arange(1900, 2151)
    path = np.interp(years, [1900, 1980, peak, 2150], [0, 0.4, 3, end])
    slow = signal.lfilter([1 / 30], [1, -29 / 30], path)
    gmt, slow = (xr.DataArray(x, {"time": years}, name="gmt") for x in (path, slow))
    south = 1 - noise(years)["lat"] / 15
    return gmt, gmt + 0.8 * south * (slow - gmt)


@pytest.fixture(scope="module")
def lagging(tmp_path_factory):
    gmt, truth = overshoot(2060, 1.0)
    path = tmp_path_factory.mktemp("lags") / "model.nc"
    quick_fit(0.2 * noise(gmt["time"]) + truth, time="time", forcing=gmt).save(path)
    return xtm.load(path)


def test_a_region_that_lags_is_learned_from_an_overshoot(lagging):
    gmt, truth = overshoot(2100, 0.5)
    assert rms(lagging.forced(forcing=gmt) - truth) < 0.08 < 0.2 < rms(gmt - truth)
    assert rms(lagging.forced(YEARS, 2.0) - 2) < 0.1


def test_a_lag_remembers_the_forcing_before_the_times_that_are_asked_for(lagging):
    gmt = lagging.forcing["gmt"]
    late = lagging.forced().sel(time=slice(2055, None))
    xr.testing.assert_allclose(lagging.forced(late["time"], gmt), late)
    xr.testing.assert_allclose(lagging.forced(forcing=gmt.sel(time=late["time"])), late)


def test_a_forcing_from_before_the_fields_sets_their_first_lag():
    gmt, truth = overshoot(2060, 1.0)
    da = (0.1 * noise(gmt["time"]) + truth).sel(time=slice(2030, None))
    model = quick_fit(da, time="time", forcing=gmt)
    xr.testing.assert_allclose(model.forced(da["time"], gmt), model.forced())


def test_a_forcing_that_only_rises_gets_no_lag():
    misfit = 0.5 * np.exp(-(((warming()["time"] - 1975) / 10) ** 2)) * noise()[0]
    model = quick_fit(scenario() + misfit, time="time", forcing=warming())
    assert max(model._model.layers[0].gains[-2:]) < 0.01


@FAR
@pytest.mark.parametrize(
    ("curve", "bounds"),
    [
        (lambda z, gmt: np.sinh(np.arcsinh(z) + 0.7) + 0.4 * gmt, None),
        (lambda z, gmt: (z + 0.3 * gmt).clip(0) ** 2, (0, None)),
        (lambda z, gmt: -((z + 0.3 * gmt).clip(0) ** 2), (None, 0)),
    ],
    ids=["skewed", "rain", "under a ceiling"],
)
def test_under_a_warp_the_mean_goes_on_straight_and_the_spread_stays_sensible(curve, bounds):
    model = fit(curve(noise(members=4), warming()), time="time", forcing=warming(), bounds=bounds)
    assert "extrapolation" in model._model.layers[1].kind
    top, time = float(warming().max()), YEARS[:10]
    first, edge, far, farther = (float(model.forced(time, k * top).mean()) for k in (0, 1, 5, 9))
    assert 0.7 < (far - edge) / (edge - first) / 4 < 1.6
    assert 0.8 < (farther - far) / (far - edge) < 1.2
    near, far = (model.sample(100, rng=0, time=time, forcing=k * top) for k in (1, 5))
    assert 0.95 < far.std("realization").mean() / near.std("realization").mean() < 2.2
    observed = far[0].isel(lon=slice(2))
    given = model.condition(observed).sample(2, rng=0, time=time, forcing=5 * top)
    np.testing.assert_allclose(given[0].isel(lon=slice(2)), observed)
    assert abs(given.mean() - far.mean()) < 0.6 * far.std()


def test_only_a_forcing_far_outside_gets_a_warning_which_states_both_ranges():
    model = quick_fit(scenario(), time="time", forcing=warming())
    model.sample(1, forcing=1.05 * warming())
    with pytest.warns(UserWarning, match="from 0 to 6.24, outside the fitted range of 0 to 2.08"):
        model.sample(1, forcing=3 * warming())


def test_the_default_forcing_of_bounded_values_is_in_their_units():
    ice = (0.3 * noise() + 1.2 - warming() / 4).clip(0, 1)
    ice[:, 0] = 1
    weights = np.cos(np.radians(ice["lat"]))
    found = quick_fit(ice, time="time", bounds=(0, 1)).forcing["area_mean"]
    assert abs((found - ice.weighted(weights).mean(["lat", "lon"])).mean()) < 0.002


def test_without_a_forcing_a_model_draws_any_period():
    da = runs(months(6)) + 3 * np.cos(2 * np.pi * runs(months(6))["time"].dt.month / 12)
    model = quick_fit(da, time="time", forcing=False)
    assert model.forcing is None
    later = model.forced(months(6, "2500"))
    np.testing.assert_allclose(later, model.forced())
    assert rms(later - 3 * np.cos(2 * np.pi * later["time"].dt.month / 12)) < 0.3
    with pytest.raises(ValueError, match="no forced response"):
        model.sample(1, forcing=1.0)


def test_the_forced_response_is_the_mean_of_the_samples():
    z = noise(months(5), members=3)
    season = np.cos(2 * np.pi * z["time"].dt.month / 12)
    ds = xr.Dataset({"pr": (z + season).clip(0) ** 2, "t": noise(months(5), 3, seed=1) + z})
    model = fit(ds, time="time", bounds={"pr": (0, None)})
    drawn, forced = model.sample(600, rng=0), model.forced()
    for error in ((forced - drawn.mean("realization")) / drawn.std("realization")).values():
        assert rms(error) < 1.2 / np.sqrt(600)
        assert abs(error.mean()) < 0.015
    assert forced["t"].attrs["xtm_statistic"].startswith("the forced response")


def test_independent_fields_have_their_mean_as_the_forced_response():
    da = noise(lag_one=0).rename(time="member")
    assert rms(quick_fit(da).forced() - da.mean("member")) < 0.02
