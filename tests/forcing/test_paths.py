"""Warming levels, and many paths at once."""

import numpy as np
import pytest
import xarray as xr

from helpers import correlation, quick_fit
from scenarios import YEARS, noise, response, rms, scenario, warming

SHARES = xr.DataArray([[0.2, 0.4, 0.6], [0.7, 0.8, 1.0]], {"ssp": ["a", "b"], "config": [7, 8, 9]})


@pytest.fixture(scope="module")
def model():
    return quick_fit(scenario(), time="time", forcing=warming())


def test_a_number_is_a_warming_level(model):
    drawn = model.sample(40, rng=0, forcing=1.5, time=np.arange(30))
    assert drawn["time"].values.tolist() == [*range(30)]
    assert rms(drawn.mean(["realization", "time"]) - response(1.5)) < 0.1
    xr.testing.assert_equal(model.sample(40, rng=0, forcing={"gmt": 1.5}, time=range(30)), drawn)
    assert np.isfinite(model.log_prob(drawn[0], forcing=1.5))
    levels = model.forced(forcing=xr.DataArray([1.0, 1.5], {"level": [1.0, 1.5]}))
    xr.testing.assert_allclose(levels.sel(level=1.5, drop=True), model.forced(forcing=1.5))


def test_a_model_of_dated_years_takes_numbered_ones():
    dated = scenario().assign_coords(time=xr.date_range("1950", periods=101, freq="YS"))
    model = quick_fit(dated, time="time", forcing=warming())
    assert model.sample(1, forcing=2.0, time=np.arange(30))["time"].values.tolist() == [*range(30)]


def test_each_predictor_needs_its_number():
    forcing = xr.Dataset(
        {"gmt": warming(), "sun": noise(seed=5)[:, 0, 0].drop_vars(["lat", "lon"])}
    )
    model = quick_fit(scenario() + forcing["sun"], time="time", forcing=forcing)
    assert rms(model.forced(forcing={"sun": -1, "gmt": 1}) - response(1) + 1) < 0.15
    assert rms(model.forced(forcing={"sun": 0, "gmt": warming()}) - response(warming())) < 0.15
    with pytest.raises(ValueError, match=r"lacks \['gmt', 'sun'\]"):
        model.sample(1, forcing=1.0)


@pytest.mark.parametrize(
    ("forcing", "message"),
    [
        (np.nan, "NaN or infinite"),
        (True, "not bool"),
        ("2.0", "not str"),
        (scenario() - 280, "varies along 'l.*', a dimension of the fields"),
        ((warming() * SHARES).where(lambda x: x["time"] != 2000), "NaN or infinite at 1 of"),
        ((warming() * SHARES).rename(time="t0").drop_vars("t0"), "none is plainly time"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_a_bad_forcing_is_named(model, forcing, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model.sample(1, forcing=forcing)


def test_paths_follow_their_own_forcing_with_their_own_weather(model):
    paths = (warming() * SHARES).expand_dims(region=["World"]).transpose("config", "time", ...)
    drawn, forced = model.sample(8, rng=0, forcing=paths), model.forced(forcing=paths)
    assert drawn.dims == ("realization", "config", "ssp", "time", "lat", "lon")
    one = {"ssp": "b", "config": 7}
    xr.testing.assert_allclose(forced.sel(one, drop=True), model.forced(forcing=0.7 * warming()))
    weather = (drawn - forced).stack(path=["ssp", "config"]).transpose("path", ...)
    assert 0.27 < weather.std() < 0.34
    assert max(abs(correlation(weather[0], other)) for other in weather[1:]) < 0.08


@pytest.mark.parametrize("segment", [2**19, 1], ids=["whole runs", "in segments"])
@pytest.mark.parametrize("chunks", ["auto", {"realization": 1, "config": 2, "time": 30}])
def test_chunks_of_paths_have_the_values_of_an_eager_draw(model, chunks, segment, monkeypatch):
    monkeypatch.setattr("xtm.model.segments._VALUES", segment)
    eager = model.sample(3, rng=0, forcing=warming() * SHARES)
    lazy = model.sample(2, rng=0, forcing=warming() * SHARES, chunks=chunks)
    assert max(lazy.chunksizes["config"]) == (1 if chunks == "auto" else 2)
    xr.testing.assert_identical(lazy.compute(), eager[:2])


def test_paths_that_end_early_are_padded_and_say_so(model):
    paths = xr.concat([warming(), warming(YEARS[60:80], 0.02)], "path", join="outer")
    with pytest.warns(UserWarning, match="NaN at the start or end of 1 path of 2"):
        forced = model.forced(forcing=paths)
    assert forced[0].notnull().all()
    xr.testing.assert_allclose(
        forced[1].dropna("time"), model.forced(forcing=warming(YEARS[60:80], 0.02))
    )


def test_the_warning_states_the_range_of_all_paths(model):
    with pytest.warns(UserWarning, match="runs from 0 to 4.16") as said:
        model.sample(1, forcing=2 * warming() * SHARES, chunks="auto")
    assert len(said) == 1


def test_several_variables_follow_paths():
    ds = xr.Dataset({"tas": scenario(), "other": noise(seed=1) - 3 * warming()})
    model = quick_fit(ds, time="time", forcing=warming())
    drawn = model.sample(2, rng=0, forcing=warming() * SHARES, chunks=1).compute()
    xr.testing.assert_identical(drawn, model.sample(2, rng=0, forcing=warming() * SHARES))
    error = drawn["other"] + 3 * warming() * SHARES
    assert abs(error.mean(["realization", "time", "lat", "lon"])).max() < 0.25
