"""Observations keep their dates, whatever the calendar and the step."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from helpers import quick_fit, runs

GRID = {"lat": [0, 4], "lon": [0, 4]}


def daily(start, periods, calendar):
    time = xr.date_range(start, periods=periods, calendar=calendar)
    return quick_fit(runs(time, 1, **GRID), time="time", forcing=False)


def station(times):
    coords = {"time": times, "lat": ("station", [4.0]), "lon": ("station", [0.0])}
    return xr.DataArray(np.ones((len(times), 1)), coords, ("time", "station"), "tas")


def pinned(samples):
    spread = samples.sel(lat=4, lon=0).std("realization").squeeze()
    return [*samples["time"].dt.strftime("%m-%d").values[spread < 1e-6]]


@pytest.mark.parametrize(
    ("ours", "theirs"), [("noleap", "standard"), ("standard", "noleap"), ("360_day", "standard")]
)
def test_another_calendar(ours, theirs):
    seen = station(xr.date_range("2004-03-02", periods=3, freq="13D", calendar=theirs))
    samples = daily("2004-02-15", 50, ours).condition(seen).sample(3, rng=0)
    assert pinned(samples) == ["03-02", "03-15", "03-28"]


def test_a_date_that_the_model_lacks():
    given = daily("2004-02-15", 50, "noleap").condition
    with pytest.warns(UserWarning, match="noleap calendar.*lacks 1 observed time.*2004-02-29"):
        samples = given(station(pd.date_range("2004-02-28", periods=3))).sample(3, rng=0)
    assert pinned(samples) == ["02-28", "03-01"]
    with pytest.raises(ValueError, match="2004-02-29.*Move"):
        given(station(pd.to_datetime(["2004-02-29"]))).sample(1)


@pytest.fixture(scope="module")
def years():
    run = runs(pd.date_range("2003-06-01", periods=1000), 1, **GRID).squeeze()
    return run, quick_fit(run, time="time", forcing=False)


def test_exact_observations_span_a_leap_year(years):
    run, model = years
    drawn = model.condition(run.where(run["lat"] == 0)).sample(1, rng=0)
    np.testing.assert_allclose(drawn[0].sel(lat=0), run.sel(lat=0))


@pytest.mark.parametrize(
    ("frequency", "period"), [("MS", "month"), ("ME", "month"), ("YS", "year"), ("W", "week")]
)
def test_means_of_longer_steps(years, frequency, period):
    run, model = years
    means = run.resample(time=frequency).mean()[1 : None if period == "year" else -1]
    with pytest.warns(UserWarning, match=f"means of a {period}.*one step of 1 day"):
        model.condition(means)
    assert f"{means.size} observed" in repr(model.condition(means.reindex(time=run["time"])))


def test_one_mean_is_known_by_its_bounds(years):
    run, model = years
    edges = pd.to_datetime(["2004-02-01", "2004-03-01"]).to_numpy()
    ds = run.sel(time=edges[:1]).to_dataset().assign(time_bnds=(("time", "bnds"), [edges]))
    for seen in (ds, ds.isel(time=0)):
        with pytest.warns(UserWarning, match="cover 29 days each"):
            model.condition(seen)
