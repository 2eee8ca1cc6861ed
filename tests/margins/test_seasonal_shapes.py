"""The shapes of runs: tails by season, each gauge's own amounts, and the leading patterns."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

from helpers import correlation, fit, kinds, months, real_file, runs
from xtm.margins.far_tails_fit import fit_far_tails
from xtm.tables.table import Table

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


def test_a_far_tail_that_is_drawn_too_long_is_shortened_and_the_other_is_left():
    real, normal = np.random.default_rng(0).standard_normal((2, 5000, 20))
    drawn = normal + 0.6 * (normal - 2.1).clip(min=0)
    tails = fit_far_tails(Table.of(real), Table.of(drawn), 1.0)
    ends = (np.quantile(x, [0.0005, 0.9995]) for x in (tails.inverse(drawn, None), real))
    np.testing.assert_allclose(*ends, atol=0.12)
    assert [*tails.summary()] == ["far tails"]
    assert fit_far_tails(Table.of(real), Table.of(drawn), 0.02) is None


@pytest.mark.slow
def test_forty_years_show_the_skew_and_the_spring_barrier_of_el_nino():
    def nino(sst):
        east = (sst["lon"] % 360 >= 210) & (sst["lon"] % 360 <= 270) & (abs(sst["lat"]) <= 5)
        return sst.where(east).mean(["lat", "lon"]).values

    sst = real_file("kaplan_sst_pacific.nc")["sst"][-480:]
    ours = nino(fit(sst, time="time", forcing=False).sample(30, rng=0))
    january, july = (np.flatnonzero(sst["time"][:-6].dt.month == month) for month in (1, 7))
    spring, autumn = (correlation(ours[:, x], ours[:, x + 6]) for x in (january, july))
    assert skew(ours.ravel()) > 0.6 * skew(nino(sst))
    assert spring < autumn - 0.25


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
