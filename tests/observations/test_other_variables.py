"""Any variable may be observed, and informs the others."""

import numpy as np
import pytest
import xarray as xr

from helpers import (
    chords,
    correlation,
    drawn_given,
    fit,
    gaussian_fields,
    on_levels,
    rain,
    weather,
    weather_runs,
)
from xtm.model.density import of_fields

NEW = weather(1, seed=7).isel(member=0)
MEAN, SD = {"t": 280, "p": 1000}, {"t": 3, "p": 8}


@pytest.fixture(scope="module")
def model():
    return fit(weather(200))


def exact(observed):
    """The true mean and sd of `weather` given some values, both (t and p, lat, lon), in sd."""
    p, own = (np.exp(-chords(NEW) / km) for km in (2500, 700))
    covariance = np.block([[0.64 * p + 0.36 * own, 0.8 * p], [0.8 * p, p]])
    values = np.ravel([(observed[name] - MEAN[name]) / SD[name] for name in "tp"])
    seen = ~np.isnan(values)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    variance = np.diag(covariance - gain @ covariance[seen]).clip(0)
    return gain @ values[seen], np.sqrt(variance), ~seen


@pytest.mark.parametrize(
    "seen",
    [
        {"t": False, "p": True},
        {"t": True, "p": False},
        {"t": NEW["lon"] < 180, "p": False},
        {"t": NEW["lon"] < 180, "p": NEW["lon"] > 190},
        {"t": True, "p": NEW["lat"] > 10},
        {"t": (NEW["lat"] == 3) & (NEW["lon"] == 180), "p": False},
        {"t": (NEW["lat"] == 3) & (NEW["lon"] % 15 == 0), "p": False},
    ],
)
def test_draws_agree_with_the_exact_gaussian_answer(model, seen):
    observed = xr.Dataset({name: NEW[name].where(mask) for name, mask in seen.items()})
    drawn = drawn_given(model, observed, 400)
    z = np.hstack(
        [((drawn[name] - MEAN[name]) / SD[name]).values.reshape(400, -1) for name in "tp"]
    )
    mean, sd, hidden = exact(observed)
    np.testing.assert_allclose(z[0, ~hidden], mean[~hidden], atol=0.06)
    assert np.sqrt(np.mean(((z.mean(axis=0) - mean)[hidden] / sd[hidden]) ** 2)) < 0.4
    assert np.mean(z.std(axis=0)[hidden] / sd[hidden]) == pytest.approx(1, abs=0.13)


def test_a_dataarray_is_known_by_its_name_and_draws_are_the_same_however_made(model):
    given = model.condition(NEW["t"])
    drawn = given.sample(5, rng=0)
    xr.testing.assert_identical(model.condition(NEW[["t"]]).sample(5, rng=0, chunks=2), drawn)
    xr.testing.assert_identical(given.sample(2, rng=0), drawn.isel(realization=slice(2)))
    np.testing.assert_array_equal(drawn["t"][3], NEW["t"])
    with pytest.raises(ValueError, match="is named 'q', but the model's variables are"):
        model.condition(NEW["t"].rename("q"))


def test_the_conditional_density_is_the_joint_one_less_that_of_the_observed(model):
    fields = weather(4, seed=3).assign(p=NEW["p"].expand_dims(member=4))
    gap = model.log_prob(fields) - model.condition(NEW["p"]).log_prob(fields)
    alone = of_fields(model._whole.given(fields, "The input", None)[0])[0]
    np.testing.assert_allclose(gap, float(alone), rtol=1e-6)
    with pytest.raises(ValueError, match="no exact density here: t is observed, but p"):
        model.condition(NEW["t"]).log_prob(fields)


def test_rain_and_temperature_inform_each_other():
    real = xr.Dataset({"pr": rain(61), "t": gaussian_fields(61, seed=1) / 2 - gaussian_fields(61)})
    model, day = fit(real, bounds={"pr": (0, None)}), real.isel(member=0)
    cold, warm = (model.condition(0 * day["t"] + t).sample(50, rng=0)["pr"] for t in (-1, 1))
    assert float((cold > 0).mean()) > 0.8 > 0.35 > float((warm > 0).mean())
    wet, dry = (model.condition(0 * day["pr"] + pr).sample(50, rng=0)["t"] for pr in (3e-8, 0))
    assert float(wet.mean()) < -0.7 < 0.5 < float(dry.mean())


@pytest.mark.parametrize(("seen", "other"), ["tp", "pt"])
def test_one_variable_of_a_run_informs_the_other(seen, other):
    real = weather_runs(np.arange(60), members=5)
    model, new = fit(real.isel(member=slice(4)), time="time"), real.isel(member=4)
    drawn = model.condition(new[seen]).sample(30, rng=0)[other]
    assert correlation(drawn.mean("realization"), new[other]) > 0.72
    low, high = drawn.quantile([0.05, 0.95], "realization", method="weibull")
    assert float(((low < new[other]) & (new[other] < high)).mean()) == pytest.approx(0.9, abs=0.07)


def test_one_level_may_be_observed():
    ds = on_levels(30)
    model, seen = fit(ds, levels="level"), ds["t"].sel(level=850)[0]
    drawn = model.condition(seen).sample(40, rng=0)
    np.testing.assert_array_equal(drawn["t"].sel(level=850)[0], seen)
    assert float(drawn["t"].sel(level=1000).std("realization").mean()) < 1.8
    with pytest.raises(ValueError, match="the model's levels are 1000, 850, 10"):
        model.condition(seen.assign_coords(level=700))
    with pytest.raises(ValueError, match="does not say which of the 3 levels"):
        model.condition(seen.drop_vars("level"))
