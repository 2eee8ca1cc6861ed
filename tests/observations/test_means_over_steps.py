"""Means and sums that span several steps are met exactly, whichever way they are stamped."""

import numpy as np
import pytest
import xarray as xr

from helpers import correlation, months, quick_fit, runs
from xtm.cli import main

GRID = {"lat": [0, 2, 4, 6], "lon": [0, 2, 4, 6], "range_km": 600.0}


@pytest.fixture(scope="module")
def days():
    return runs(xr.date_range("2003", "2004-12-31"), 1, **GRID)[0]


@pytest.fixture(scope="module")
def daily(days):
    return quick_fit(days, time="time", forcing=False)


@pytest.mark.parametrize("rule", ["MS", "ME", "QS", "QE", "5D"])
def test_means_as_resample_stamps_them(daily, days, rule):
    real = days[:365] if rule == "5D" else days.sel(time=slice("2004-01", "2004-06"))
    means = real.resample(time=rule).mean() + 0.3
    drawn = daily.condition(means, over="steps").sample(2, rng=0)
    np.testing.assert_array_equal(drawn["time"], real["time"])
    np.testing.assert_allclose(drawn.resample(time=rule).mean(), [means] * 2, atol=1e-9)
    assert float(drawn.diff("time").std() / real.diff("time").std()) == pytest.approx(1, abs=0.1)


def test_mid_months_of_another_calendar_and_of_years_not_trained_on(daily, days):
    means = days.resample(time="MS").mean()[:3]
    stamps = xr.date_range("2048-01-16", periods=3, freq="30D", calendar="360_day")
    drawn = daily.condition(means.assign_coords(time=stamps), over="steps").sample(1, rng=0)[0]
    assert len(drawn) == 31 + 29 + 31
    np.testing.assert_allclose(drawn.resample(time="MS").mean(), means, atol=1e-9)


def test_years_from_groupby_and_blocks_from_coarsen():
    record = runs(months(12), 2, lat=[0, 5], lon=[0, 5])
    model, years = quick_fit(record, time="time"), record[0].groupby("time.year").mean()
    drawn = model.condition(years[3:6], over="steps").sample(1, rng=0)[0]
    np.testing.assert_allclose(drawn.groupby("time.year").mean(), years[3:6], atol=1e-9)
    record = record.assign_coords(time=np.arange(144))
    model = quick_fit(record, time="time")
    for size in (4, 5):
        blocks = record[0, : 4 * size].coarsen(time=size).mean()
        drawn = model.condition(blocks, over="steps").sample(1, rng=0)[0]
        np.testing.assert_allclose(drawn.coarsen(time=size).mean(), blocks, atol=1e-9)


def test_coarse_months_become_fine_days_with_dry_ones(days, tmp_path, monkeypatch):
    def coarse(da):
        area = np.cos(np.radians(da["lat"])) + 0 * da["lon"]
        sums = (x.coarsen(lat=2, lon=2).sum() for x in (da * area, area))
        return (
            (next(sums) / next(sums))
            .resample(time="MS")
            .mean()
            .transpose(..., "time", "lat", "lon")
        )

    monkeypatch.chdir(tmp_path)
    rain = ((days - 0.6).clip(min=0) ** 2).rename("pr")
    model, real = quick_fit(rain, time="time", forcing=False, bounds=(0, None)), rain[:181]
    drawn = model.condition(real.resample(time="MS").mean(), over="steps").sample(4, rng=0)
    assert float((drawn == 0).mean()) == pytest.approx(float((real == 0).mean()), abs=0.03)
    model.save("model.nc")
    coarse(real).rename("pr").to_netcdf("coarse.nc")
    command = "sample model.nc -n 3 --given coarse.nc --over cells,steps -o out.nc"
    assert not main(command.split())
    drawn = xr.load_dataset("out.nc")["pr"]
    np.testing.assert_allclose(coarse(drawn), [coarse(real)] * 3, rtol=1e-3)
    assert float((drawn == 0).mean()) == pytest.approx(float((real == 0).mean()), abs=0.04)


def test_weights_that_span_time_give_the_gaussian_conditional(daily, days):
    time = days["time"][:12]
    weights = xr.ones_like(days[3:8]).where(days["lat"] < 3, 0).drop_attrs() / 40
    free = daily.sample(4000, rng=1, time=time)
    total = xr.dot(free, weights)
    drawn = daily.condition(1.5, over=weights).sample(300, rng=0, time=time)
    np.testing.assert_allclose(xr.dot(drawn, weights), 1.5)
    slopes = xr.cov(free, total, "realization") / total.var()
    expected = free.mean("realization") + slopes * (1.5 - total.mean())
    assert abs(drawn.mean("realization") - expected).mean() < 0.07
    assert correlation(drawn.mean("realization"), expected) > 0.98


def test_means_go_together_with_single_days(daily, days):
    means = days[:59].resample(time="MS").mean()
    drawn = daily.condition(means, over="steps").condition(days[[10, 70]]).sample(1, rng=0)[0]
    np.testing.assert_allclose(drawn[[10, 70]], days[[10, 70]])
    np.testing.assert_allclose(drawn[:59].resample(time="MS").mean(), means, atol=1e-9)
    with pytest.raises(ValueError, match="contradict each other"):
        daily.condition(means, over="steps").condition(days[:31] + 1)


def test_stamps_that_leave_a_doubt_say_how_they_are_read(daily, days):
    means = days.resample(time="MS").mean()
    with pytest.warns(UserWarning, match="1 month from 2003-06 on"):
        daily.condition(means[5], over="steps")
    with pytest.warns(UserWarning, match="12 months from 2003-06 on"):
        daily.condition(means[5::12], over="steps")
    with pytest.warns(UserWarning, match="does not say which steps"):
        daily.condition(days[102:122].coarsen(time=5).mean(), over="steps")


def test_means_that_cannot_be_placed(daily, days, model, fields):
    means = days.resample(time="MS").mean()[:2]
    with pytest.raises(ValueError, match="2003-02-01 covers steps that are not among"):
        daily.condition(means, over="steps").sample(1, time=days["time"][:50])
    with pytest.raises(ValueError, match="no longer than the model's"):
        daily.condition(days[:5], over="steps")
    with pytest.raises(ValueError, match="needs a model of runs"):
        model.condition(fields[0], over="steps")
    with pytest.raises(ValueError, match='takes "cells", "steps"'):
        daily.condition(means, over="months")


@pytest.mark.filterwarnings("ignore:.*does not say which steps")
@pytest.mark.parametrize("rule", ["30D", "28D", "90D", "W", "W-TUE"])
def test_blocks_of_days_are_no_months(daily, days, rule):
    real = days.sel(time=slice("2003-03-17", "2004-08-15"))
    means = real.resample(time=rule).mean()[1:-1]
    drawn = daily.condition(means, over="steps").sample(1, rng=0, time=real["time"])[0]
    np.testing.assert_allclose(drawn.resample(time=rule).mean()[1:-1], means, atol=1e-9)


def test_days_that_start_at_six_or_are_stamped_at_noon():
    hours = runs(xr.date_range("2003", periods=160, freq="3h"), 1, lat=[0, 5], lon=[0, 5])[0]
    model = quick_fit(hours, time="time", forcing=False)
    for offset, stamp, position in (
        (6, 0, "start"),
        (12, 0, "start"),
        (0, 12, "middle"),
        (9, 24, "end"),
    ):
        means = hours.resample(time="24h", offset=f"{offset}h").mean()[1:-1]
        stamped = means.assign_coords(time=means["time"] + np.timedelta64(stamp, "h"))
        stamped["time"].attrs["stamp_position"] = position
        drawn = model.condition(stamped, over="steps").sample(1, rng=0)[0]
        found = drawn.resample(time="24h", offset=f"{offset}h").mean()
        np.testing.assert_allclose(found, means, atol=1e-9)
    with pytest.warns(UserWarning, match="8 steps, of which that is the first"):
        model.condition(hours.resample(time="24h", offset="6h").mean()[1:-1], over="steps")
