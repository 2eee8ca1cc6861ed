"""A forecast continues a record as the model's memory says."""

import numpy as np
import pytest
import xarray as xr

from helpers import changed, months, quick_fit, runs, snowy_runs, weather_runs
from xtm.cli import main
from xtm.model.continuation import continued, drawn_after

SMALL = {"lat": [0, 5, 10], "lon": [0, 5, 10]}


@pytest.fixture(scope="module")
def record():
    return runs(months(30), 3, 0.8, **SMALL)


@pytest.fixture(scope="module")
def steady(record):
    return quick_fit(record, time="time", forcing=False)


def test_an_anomaly_decays_and_the_spread_grows(steady, record):
    drawn = steady.forecast(record[0, -24:] + 2, 6, 400, rng=0)
    assert drawn.dims == ("realization", "time", "lat", "lon")
    np.testing.assert_array_equal(drawn["time"], months(1, "2030")[:6])
    decay = 0.8 ** np.arange(1, 7)
    mean = drawn.mean(["realization", "lat", "lon"])
    np.testing.assert_allclose(mean, decay * float(record[0, -1].mean() + 2), atol=0.3)
    spread = drawn.std("realization").mean(["lat", "lon"])
    np.testing.assert_allclose(spread, np.sqrt(1 - decay**2), rtol=0.12)
    xr.testing.assert_equal(steady.forecast(record[0, -24:] + 2, 6, 3, rng=0), drawn[:3])


def test_gaps_give_what_conditioning_does(steady, record):
    recent = changed(changed(record[0, :12] + 1.5, (-2, 0), np.nan), -1, np.nan)
    drawn = steady.forecast(recent, 2, 400, rng=0)
    expected = steady.condition(recent).sample(400, rng=1, time=record["time"][:14])[:, -2:]
    np.testing.assert_array_equal(drawn["time"], expected["time"])
    for moment in (np.mean, np.std):
        np.testing.assert_allclose(moment(drawn.values, 0), moment(expected.values, 0), atol=0.2)


def test_a_whole_past_is_continued_as_the_solver_would(steady, record):
    past, time = record[0, :9] + 1.5, record["time"][:12]
    whole, gappy = (
        steady.condition(x).sample(400, rng=0, time=time)
        for x in (past, changed(past, (0, 0, 0), np.nan))
    )
    assert (whole[:, :9] == past).all()
    for moment in (np.mean, np.std):
        np.testing.assert_allclose(
            moment(whole.values, 0)[9:], moment(gappy.values, 0)[9:], atol=0.2
        )


def test_what_lies_beyond_the_memory_changes_nothing(steady, record):
    model, steps = steady._model, steady._model.training_steps[:40]
    past = [np.random.default_rng(0).standard_normal((2, 36, 9))]
    fresh = model.joint.sample(np.random.default_rng(1), steps[36:].repeated(2)).reshape(2, 4, 9)
    np.testing.assert_allclose(
        drawn_after([model], steps, past, np.random.default_rng(1)),
        continued([model], steps, past, [fresh]),
        atol=1e-9,
    )


def test_one_variable_predicts_another_and_bounds_hold():
    ds = weather_runs(np.arange(80))
    model, high = quick_fit(ds, time="time", forcing=False), 0 * ds["p"][0, -3:] + 2
    assert float(model.forecast(high, 1, 50, rng=0)["t"].mean()) == pytest.approx(1.3, abs=0.4)
    snow = snowy_runs()
    model = quick_fit(snow, time="time", bounds=(0, None))
    after = [model.forecast(snow[0, -6:] * size, 1, 50, rng=0) for size in (0, 2)]
    assert after[0].min() >= 0
    assert after[0].mean() < after[1].mean() / 2


def test_a_forcing_may_cover_the_forecast_alone():
    years = np.arange(2000, 2043)
    forcing = xr.DataArray(np.minimum(years - 2000, 80 - (years - 2000)) / 4, {"time": years})
    record = runs(years[:40], 2, **SMALL) + forcing
    model = quick_fit(record, time="time", forcing=forcing[:40])
    both = [model.forecast(record[0, -5:], 3, 30, 0, forcing=x) for x in (forcing, forcing[40:])]
    np.testing.assert_allclose(*both, atol=0.05)
    with pytest.raises(ValueError, match="does not cover.*forcing="):
        model.forecast(record[0, -5:], 3, 30)
    with pytest.warns(UserWarning, match="outside the fitted range|rests on 5 recent steps"):
        drawn = quick_fit(record[:, :35], time="time").forecast(record[0, -5:], 30, 30, rng=0)
    np.testing.assert_allclose(drawn.mean(["realization", "lat", "lon"])[[0, -1]], [10, 17], 0.2)


def test_bad_requests(steady, record, model, fields):
    for message, attempt in {
        "model of runs": lambda: model.forecast(fields[0], 1, 1),
        "steps must be at least 1": lambda: steady.forecast(record[0], 0, 1),
        "forecast takes one run": lambda: steady.forecast(record, 1, 1),
        "no value in any": lambda: steady.forecast(np.nan * record[0, :3], 1, 1),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    with pytest.warns(UserWarning, match="stamped as means of a year"):
        steady.forecast(record[0, ::12], 1, 1)
    with pytest.warns(UserWarning, match="Wildly improbable"):
        steady.forecast(record[0, :3] + 273, 1, 1)


def test_on_the_command_line(steady, record, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    steady.save("model.nc")
    record[0, :9].to_netcdf("recent.nc")
    command = "forecast model.nc recent.nc --steps 4 -n 3 --seed 0 -o out.nc"
    assert not main(command.split())
    expected = steady.forecast(record[0, :9], 4, 3, rng=0)
    np.testing.assert_allclose(xr.load_dataset("out.nc")["tas"], expected)
    assert not main([*command.split()[:-1], "each.nc", "--split"])
    np.testing.assert_allclose(xr.load_dataset("each_r3.nc")["tas"].squeeze(), expected[2])


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_a_warm_spell_does_not_bend_the_default_forcing():
    record = runs(months(30), 2, 0.3, **SMALL)
    record += xr.DataArray(np.arange(360) / 120, dims="time")
    model, recent = quick_fit(record[:, :-12], time="time"), record[0, -12:]
    calm, warm = (model.forecast(recent + x, 24, 40, rng=0)[:, 12:].mean() for x in (0, 1))
    assert float(calm) == pytest.approx(3.15, abs=0.4)
    assert 0 < float(warm - calm) < 0.4


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_a_short_record_far_beyond_training_gets_a_warning():
    record = runs(months(30), 2, 0.3, **SMALL)
    record += xr.DataArray(np.arange(360) / 120, dims="time")
    recent = record[0, -2:].assign_coords(time=months(1, "2150")[:2]) + 12
    with pytest.warns(UserWarning, match="trend rests on 2 recent steps"):
        quick_fit(record, time="time").forecast(recent, 2, 2)
