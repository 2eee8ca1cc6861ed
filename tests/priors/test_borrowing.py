"""A right prior lends what a few fields cannot show, and a wrong one does little harm."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import skew

from helpers import correlation, fit, gaussian_fields, in_short_pieces, runs, weather

GRID = {"lat": np.arange(0, 40, 5), "lon": np.arange(0, 50, 5), "range_km": 500.0}
SMALL = {"lat": [0, 5, 10], "lon": [0, 5, 10, 15]}


def seesaw(size, seed, sign=-1):
    """The west goes against the east, or with it."""
    da = gaussian_fields(size, seed=seed, **GRID)
    index = xr.DataArray(np.random.default_rng(seed + 99).normal(size=size), dims="member")
    return da + 1.2 * index * ((da["lon"] < 15) + sign * (da["lon"] > 30))


def far_link(model):
    drawn = model.sample(400, rng=0)
    return correlation(drawn[..., :3].mean(["lat", "lon"]), drawn[..., 7:].mean(["lat", "lon"]))


def borrowed(model, part):
    return model._model.record.borrowed[part]


@pytest.fixture(scope="module")
def right():
    return fit(seesaw(100, 50))


@pytest.fixture(scope="module")
def wrong():
    return fit(seesaw(100, 51, sign=1))


def test_three_members_get_a_teleconnection(right):
    models = ([fit(seesaw(3, seed), prior=x) for seed in range(3)] for x in (None, right))
    alone, helped = (np.mean([*map(far_link, each)]) for each in models)
    assert helped < alone - 0.15  # the truth is −0.9


def test_the_data_tell_a_right_prior_from_a_wrong_one(right, wrong):
    da = seesaw(20, 0)
    model = fit(da + 5, prior=[wrong, right])
    of_wrong, of_right = borrowed(model, "large patterns")
    assert of_right > 3 * of_wrong
    assert far_link(fit(da, prior=wrong)) < far_link(fit(da)) + 0.2  # its own link is +0.9
    means = model.sample(1000, rng=0).mean("realization")
    np.testing.assert_allclose(means, 5 + da.mean("member"), atol=0.25)


def test_the_pattern_of_spread_in_other_units():
    sd = np.exp(0.6 * gaussian_fields(1, seed=7, **{**GRID, "range_km": 10.0})[0])
    prior = fit(
        (50 * sd * gaussian_fields(100, seed=8, **GRID)).assign_attrs(units="m").rename("z")
    )
    da = (sd * gaussian_fields(4, **GRID)).rename("z").assign_attrs(units="hPa")
    alone, helped = (
        np.log(fit(da, "member", prior=x).sample(400, rng=0).std("realization") / sd)
        for x in (None, prior)
    )
    assert helped.std() < 0.6 * alone.std()
    assert abs(helped.mean()) < 0.3


def test_a_map_of_skewness():
    def skewed(size, seed):
        x = gaussian_fields(size, seed=seed, **{**GRID, "range_km": 100.0})
        return x + 0.2 * (x**2 - 1) * np.cos(np.pi * (x["lon"] + x["lat"]) / 5)

    drawn = fit(skewed(12, 0), prior=fit(skewed(200, 1))).sample(500, rng=0)
    assert correlation(skew(drawn), skew(skewed(2000, 2))) > 0.8


def test_links_between_variables():
    link = 0.7 * np.sign(gaussian_fields()["lon"] - 182)
    prior = fit(weather(100, seed=9, link=link), "member")

    def error(seed, prior):
        drawn = fit(weather(4, seed, link=link), "member", prior=prior).sample(300, rng=0)
        return float(abs(xr.corr(drawn["t"], drawn["p"], "realization") - link).mean())

    alone, helped = (np.mean([error(seed, x) for seed in range(2)]) for x in (None, prior))
    assert helped < 0.7 * alone


@pytest.fixture(scope="module")
def slow():
    return fit(runs(np.arange(400), 1, 0.7, seed=9, **SMALL), time="time", forcing=False)


def lag_one(da, prior):
    drawn = fit(da, time="time", forcing=False, prior=prior).sample(60, rng=0)
    drawn -= drawn.mean(["realization", "time"])
    return correlation(drawn[:, 1:], drawn[:, :-1])


def test_memory(slow):
    records = [runs(np.arange(12), 1, 0.7, seed, **SMALL) for seed in range(4)]
    alone, helped = (np.mean([abs(lag_one(da, x) - 0.7) for da in records]) for x in (None, slow))
    assert helped < 0.8 * alone
    assert lag_one(runs(np.arange(60), 1, 0, **SMALL), slow) < 0.15


def test_a_long_record_borrows_memory_too(slow):
    with in_short_pieces():
        da = runs(np.arange(150), 1, 0.7, **SMALL)
        model = fit(da.chunk(time=40), time="time", forcing=False, prior=slow)
    assert borrowed(model, "memory")[0] > 0.2
    drawn = model.sample(10, rng=0)
    assert correlation(drawn[:, 1:], drawn[:, :-1]) == pytest.approx(0.7, abs=0.08)
