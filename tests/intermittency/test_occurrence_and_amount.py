"""Rain whose amounts are more local and shorter-lived than its occurrence."""

import numpy as np
import pytest
import xarray as xr

from helpers import correlation, fit, kinds, wilks_weather


@pytest.fixture(scope="module")
def both():
    """A long record of the truth, and draws of a model of four years."""
    model = fit(wilks_weather(4), time="time", bounds={"pr": (0, None)}, forcing=False)
    assert {"extent", "roughness", "persistence"} <= set(kinds(model))
    return wilks_weather(40, seed=1), model.sample(10, rng=0)


def lagged(da):
    return correlation(da, da.shift(time=1))


def beside(da):
    return correlation(da, da.shift(lon=1))


@pytest.mark.parametrize("measure", [lagged, beside])
def test_each_has_its_own_correlation(both, measure):
    real, ours = ([measure(1.0 * (x["pr"] > 0.2)), measure(x["pr"])] for x in both)
    assert real[0] > real[1] + 0.15  # under one latent Gaussian they would be nearly equal
    np.testing.assert_allclose(ours, real, atol=0.08)


def test_the_maxima_over_the_area_are_not_too_large(both):
    for days in (1, 5):
        totals = (x["pr"].mean(["lat", "lon"]).rolling(time=days).sum() for x in both)
        real, ours = (float(total.quantile(0.995)) for total in totals)
        assert ours == pytest.approx(real, rel=0.15)


def test_cold_days_are_wet_as_often_but_bring_less(both):
    def when_cold(ds):
        cold = ds["pr"].where(ds["t"] < -1)
        return [
            (cold > 0).sum() / cold.count() / (ds["pr"] > 0).mean(),
            cold.mean() / ds["pr"].mean(),
        ]

    real, ours = map(when_cold, both)
    assert real[1] < 0.6
    np.testing.assert_allclose(ours, real, atol=0.17)


def test_a_run_is_completed_about_what_was_observed():
    ds = wilks_weather(2)
    model = fit(ds, time="time", bounds={"pr": (0, None)}, forcing=False)
    truth = wilks_weather(1, seed=2).isel(time=slice(120))
    hidden = xr.DataArray(
        np.random.default_rng(0).random(truth["pr"].shape) < 0.3, truth["pr"].coords
    )
    filled = model.fill(truth.assign(pr=truth["pr"].where(~hidden)), 40, rng=0)["pr"]
    low, high = filled.quantile([0.05, 0.95], "realization")
    assert 0.85 < ((low <= truth["pr"]) & (truth["pr"] <= high)).where(hidden).mean() < 0.99
    assert correlation((filled > 0).mean("realization").where(hidden), truth["pr"] > 0) > 0.65
