"""The shapes of runs: tails by season, each gauge's own amounts, and the leading patterns."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

from helpers import fit, kinds, months, runs

GRID = {"lat": [0, 5], "lon": [0, 5, 10]}


def days(years):
    return xr.date_range("2001", periods=365 * years, calendar="noleap")


def test_each_tail_follows_the_seasons():
    def weather(years, seed):
        x = runs(days(years), 1, 0.4, seed, **GRID)[0]
        summer = -np.cos(2 * np.pi * x["time"].dt.dayofyear / 365)
        upper, lower = (x - 0.5).clip(min=0), (x + 0.5).clip(max=0)
        return x - 0.45 * upper * (1 + summer) / 2 + 0.5 * lower * (1 - summer) / 2 + 3 * summer

    def tails(da):
        each = (da.where(da["time"].dt.month == month) for month in (1, 7))
        return [x.quantile([0.005, 0.995]) - x.median() for x in each]

    drawn = fit(weather(8, 0), time="time", forcing=False).sample(10, rng=0)
    np.testing.assert_allclose(tails(drawn), tails(weather(80, 1)), atol=0.33)


def test_a_gauge_that_reports_no_traces_draws_few():
    x = runs(days(5), 1, 0.2, range_km=200.0, lat=[0], lon=[0, 5, 10])[0]
    pr = 3 * (x + 0.5 * np.cos(2 * np.pi * x["time"].dt.dayofyear / 365)).clip(min=0) ** 2
    pr = pr.where((pr["lon"] > 0) | (pr > 1), 0).rename("pr")
    drawn = fit(pr, time="time", bounds=(0, None), forcing=False).sample(10, rng=0)
    for threshold in (0, 0.5, 2, 5):
        ours = (drawn > threshold).mean(["realization", "time"])
        np.testing.assert_allclose(ours, (pr > threshold).mean("time"), atol=0.025)


def test_an_oscillation_keeps_its_skew_and_its_asymmetry():
    """Warm events lie further east than cold ones."""
    grid, time = {"lat": [0, 5, 10], "lon": np.arange(0, 60, 5)}, months(100)
    index = runs(time, 1, 0.8, lat=[0], lon=[0]).squeeze(drop=True)
    noise = runs(time, 1, 0.5, seed=1, range_km=400.0, **grid)[0]
    sst = (noise + index + 0.35 * (index**2 - 1) * (noise["lon"] / 30 - 0.9)).rename("sst")
    model = fit(sst, time="time", forcing=False)
    assert "mode_shapes" in kinds(model)
    for side in (slice(0, 10), slice(45, 55)):
        means = (x.sel(lon=side).mean(["lat", "lon"]) for x in (sst, model.sample(10, rng=0)))
        real, ours = (skew(x.values.ravel()) for x in means)
        assert abs(real) > 0.6
        assert ours == pytest.approx(real, rel=0.3)
