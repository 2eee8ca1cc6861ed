"""Seasons come out right wherever and however a file holds its dates."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xtm
from helpers import months, quick_fit, runs
from xtm.notices import label_of

MONTHS = pd.date_range("2001", periods=72, freq="MS")
DAYS = pd.date_range("2003", periods=800)
HOURS = pd.date_range("2020-03-20", periods=480, freq="h")


def cycle(times):
    if times is HOURS:
        return 10 * np.cos(2 * np.pi * times.hour.values / 24)
    return 10 * np.cos(2 * np.pi * (times.day_of_year.values + 15 * (times is MONTHS)) / 365)


def seasonal(times):
    """Noise of unit variance about `cycle`, along a dimension without coordinates."""
    noise = runs(np.arange(len(times)), members=1, lag_one=0.0, lat=[0, 9], lon=[0, 9, 18])[0]
    return noise.drop_vars("time") + xr.DataArray(cycle(times), dims="time")


def error(samples, expected):
    return abs(samples.mean(["realization", "lat", "lon"]).values - expected).max()


def numbers(times, form):
    return times.strftime(form).astype(int).values


SPELLINGS = {
    "XTIME": (DAYS, lambda t: {"XTIME": ("time", t)}),
    "XTIME beside an index": (DAYS, lambda t: {"XTIME": ("time", t), "time": np.arange(len(t))}),
    "XTIME undecoded": (
        DAYS,
        lambda t: {
            "XTIME": ("time", 1440.0 * np.arange(len(t)), {"units": "minutes since 2003-1-1"})
        },
    ),
    "WRF's Times": (
        HOURS,
        lambda t: {"Times": ("time", t.strftime("%Y-%m-%d_%H:%M:%S").values.astype("S"))},
    ),
    "valid time": (HOURS, lambda t: {"time": t - t[0], "valid_time": ("time", t)}),
    "start and lead": (HOURS, lambda t: {"time": t - t[0], "reftime": t[0]}),
    "lead in hours": (
        HOURS,
        lambda t: {"time": ("time", np.arange(len(t)), {"units": "hours"}), "reftime": t[0]},
    ),
    "Julian days": (
        DAYS,
        lambda t: {"time": ("time", t.to_julian_date(), {"units": "julian_day"})},
    ),
    "Unix time": (DAYS, lambda t: {"time": t.values.astype("datetime64[s]").astype(int)}),
    "text with an offset": (HOURS, lambda t: {"time": t.strftime("%Y-%m-%dT%H:%M:%S+00:00")}),
    "YYYYMM": (MONTHS, lambda t: {"time": numbers(t, "%Y%m")}),
    "YYYYMMDD": (MONTHS, lambda t: {"time": numbers(t, "%Y%m%d")}),
    "YYYYMMDD of days": (DAYS, lambda t: {"time": numbers(t, "%Y%m%d").astype(float)}),
    "YYYYDDD": (DAYS, lambda t: {"time": numbers(t, "%Y%j")}),
    "YYYYMMDDHH": (HOURS, lambda t: {"time": numbers(t, "%Y%m%d%H")}),
    "YYYYMMDDHHMM": (HOURS, lambda t: {"time": numbers(t, "%Y%m%d%H%M")}),
    "CDO's": (
        HOURS,
        lambda t: {
            "time": ("time", numbers(t, "%Y%m%d") + t.hour / 24, {"units": "day as %Y%m%d.%f"})
        },
    ),
    "decimal years": (MONTHS, lambda t: {"time": np.round(t.year + (t.month - 1) / 12, 2)}),
    "decimal years, mid-month": (MONTHS, lambda t: {"time": t.year + (t.month - 0.5) / 12}),
    "decimal years of days": (DAYS, lambda t: {"time": 2003 + np.arange(len(t)) / 365.25}),
    "months since": (
        MONTHS,
        lambda t: {"time": ("time", 492.5 + np.arange(72), {"units": "months since 1960-01-01"})},
    ),
    "text": (MONTHS, lambda t: {"time": t.strftime("%Y-%m")}),
    "year and month": (MONTHS, lambda t: {"year": ("time", t.year), "month": ("time", t.month)}),
    "year and month as floats": (
        MONTHS,
        lambda t: {"year": ("time", 1.0 * t.year), "month": ("time", 1.0 * t.month)},
    ),
    "date objects": (DAYS, lambda t: {"time": t.date}),
    "periods": (MONTHS, lambda t: {"time": t.to_period("M")}),
    "hours in a zone": (
        HOURS,
        lambda t: {"time": t.tz_localize("UTC").tz_convert("Europe/Berlin")},
    ),
    "days in a zone": (DAYS, lambda t: {"time": t.tz_localize("Europe/Berlin")}),
    "months in a zone": (MONTHS, lambda t: {"time": t.tz_localize("Australia/Sydney")}),
    "a fixed offset": (MONTHS, lambda t: {"time": t.tz_localize("+05:30")}),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_seasons_labels_and_saving(spelling, tmp_path):
    times, coords = SPELLINGS[spelling]
    da = seasonal(times).assign_coords(coords(times))
    quick_fit(da, time="time").save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    samples = model.sample(30, rng=0)
    assert error(samples, cycle(times)) < 1.2
    if spelling not in ("XTIME undecoded", "date objects", "periods"):  # those come back as dates
        for name in da.coords:
            np.testing.assert_array_equal(samples[name], da[name])
    part = da[5:25]
    assert 0.7 < model.to_normal(part).std() < 1.3
    given = model.condition(da[7, :1]).sample(
        2, rng=0, time=part["time"] if "time" in da.coords else None
    )
    assert (given[:, 2 if "time" in da.coords else 7, :1].values == da[7, :1].values).all()
    assert error(model.sample(30, rng=0, time=times[3:9]), cycle(times)[3:9]) < 1.2
    xr.testing.assert_allclose(model.sample(30, rng=0, forcing=model.forcing), samples)


def test_a_coordinate_can_be_named_and_its_index_still_selects():
    da = seasonal(DAYS).assign_coords(XTIME=("time", DAYS), time=np.arange(800))
    model = quick_fit(da, time="XTIME")
    for time in (slice(10, 19), slice("2003-01-11", "2003-01-20"), np.arange(10, 20)):
        np.testing.assert_array_equal(model.sample(1, time=time)["XTIME"], DAYS[10:20])
    forcing = xr.DataArray(np.arange(4.0), {"year": [2003, 2004, 2005, 2006]})
    later = quick_fit(da, time="time", forcing=forcing)
    with pytest.warns(UserWarning, match="extrapolation"):
        samples = later.sample(30, rng=0, time=np.arange(1096, 1300), forcing=forcing)
    assert error(samples, cycle(DAYS)[:204]) < 1.2


def test_zones_are_converted():
    berlin = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
    da = seasonal(HOURS).assign_coords(time=berlin)
    model = quick_fit(da, time="time")
    assert model.sample(1).indexes["time"].equals(berlin)
    for other in (berlin.tz_convert("Asia/Tokyo"), HOURS):
        assert model.log_prob(da.assign_coords(time=other)) == model.log_prob(da)
    assert "steps of 1 hour, 2020-03-20T01:00 CET" in repr(model)


def test_forecasts_from_several_starts():
    leads = DAYS[:400] - DAYS[0]
    da = xr.concat([seasonal(DAYS)[:400], seasonal(DAYS)[365:765]], "start").assign_coords(
        time=leads
    )

    def starting(*dates):
        starts = xr.DataArray(pd.to_datetime(dates), dims="start")
        return da.assign_coords(valid_time=starts + da["time"])

    model = quick_fit(starting("2003-01-01", "2004-01-01"), "start", time="time")
    assert error(model.sample(30, rng=0), cycle(DAYS)[:400]) < 1.2
    assert np.isfinite(model.log_prob(starting("2010-01-01", "2011-01-01"))).all()
    with pytest.warns(UserWarning, match="different seasons"):
        quick_fit(starting("2003-01-01", "2003-07-01"), "start", time="time")


def test_a_cycle_without_dates_is_not_lost_in_silence():
    with pytest.warns(UserWarning, match="repeat about every 12 steps.*Assign dates"):
        quick_fit(seasonal(MONTHS), time="time")
    with pytest.warns(UserWarning, match="repeat about every 365 steps"):
        quick_fit(seasonal(DAYS)[:730], time="time")


def test_whole_years_stay_numbers():
    da = runs(np.arange(1950, 2000), members=1, lat=[0, 9], lon=[0, 9])[0]
    dates = ("time", pd.date_range("1950", periods=50, freq="YS"))
    samples = quick_fit(da.assign_coords(date=dates), time="time").sample(1, time=[1960, 1961])
    assert list(samples["time"]) == [1960, 1961]


def stamped(path, end):
    edges = months(7, "2001")[:73]
    ds = (
        seasonal(MONTHS).assign_coords(time=edges[1:] if end else edges[:-1]).to_dataset(name="tas")
    )
    ds["time_bnds"] = ("time", "bnds"), np.column_stack([edges[:-1], edges[1:]])
    ds["time"].attrs["bounds"], ds["time"].encoding["units"] = "time_bnds", "days since 2001-01-01"
    ds.to_netcdf(path)
    return ds["tas"], edges[:-1] + timedelta(days=15)


@pytest.mark.parametrize("end", [True, False])
def test_bounds_in_the_file_tell_where_the_stamps_are(end, tmp_path):
    _, middles = stamped(tmp_path / "in.nc", end)
    da = xr.load_dataset(tmp_path / "in.nc")["tas"][3:-2]
    quick_fit(da, time="time").save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    assert error(model.sample(30, rng=0, time=middles[3:-2]), cycle(MONTHS)[3:-2]) < 1.2
    np.testing.assert_array_equal(model.sample(1)["time"], da["time"])
    assert model.log_prob(da) == model.log_prob(da.assign_coords(time=middles[3:-2]))
    assert model.log_prob(da) == model.log_prob(da.assign_coords(time=da["time"].values))


def test_end_stamps_that_may_have_been_corrected(tmp_path):
    _, middles = stamped(tmp_path / "in.nc", end=True)
    da = xr.load_dataset(tmp_path / "in.nc")["tas"]
    da["time"] = da["time"].copy(data=da.indexes["time"].shift(-1, "MS"))
    assert error(quick_fit(da, time="time").sample(30, rng=0, time=middles), cycle(MONTHS)) < 1.2
    with pytest.warns(UserWarning, match="To be sure, set the attribute stamp_position"):
        quick_fit(da[12:], time="time")


@pytest.mark.parametrize("step", [0.1, 0.2])
def test_other_fractions_are_not_taken_for_months(step):
    da = runs(2001 + step * np.arange(60), members=1, lat=[0, 9], lon=[0, 9])[0]
    assert f"60 steps of {step}, 2001 to" in repr(quick_fit(da, time="time"))


def test_stamps_whose_bounds_are_lost(tmp_path):
    da, middles = stamped(tmp_path / "in.nc", end=True)
    with pytest.warns(UserWarning, match="mark the end of their month.*stamp_position"):
        model = quick_fit(da, time="time")
    assert error(model.sample(30, rng=0, time=middles), cycle(MONTHS)) < 1.2
    da["time"].attrs["stamp_position"] = "end"
    forcing = xr.DataArray([0.0, 1, 0, 1, 0, 1, 0], {"year": np.arange(2000, 2007)})
    with pytest.warns(UserWarning, match="2001-01-01 is read as the step that ends then"):
        quick_fit(da, time="time", forcing=forcing).sample(
            1, time=months(1, "2001"), forcing=forcing
        )


@pytest.mark.parametrize(
    ("value", "said"),
    [
        (np.timedelta64(6 * 3600 * 10**9, "ns"), "6 hours"),
        (pd.Timedelta(hours=36), "1 day 12 hours"),
        (np.timedelta64(-90, "s"), "-1 minute 30 seconds"),
        (np.timedelta64(0, "ns"), "0 hours"),
    ],
)
def test_durations_are_said_as_people_say_them(value, said):
    assert label_of(value) == said


@pytest.mark.parametrize(
    ("dim", "labels", "period"),
    [
        ("month", np.arange(1, 13), 12),
        ("month", np.roll(np.arange(1, 13), 6), 12),
        ("dayofyear", np.arange(1, 367), 366),
        ("hour", np.arange(0, 24, 2), 24),
    ],
)
def test_a_cycle_without_its_year(dim, labels, period, tmp_path):
    noise = runs(labels, members=8, lag_one=0.0, lat=[0, 9], lon=[0, 9, 18]).rename(time=dim)
    expected = np.cos(2 * np.pi * noise[dim] / period) * (2 * noise["lat"] - 9)  # 0 in the mean
    da = (noise + expected).rename(member="year")
    quick_fit(da, time=dim).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    samples = model.sample(50, rng=0)
    np.testing.assert_array_equal(samples[dim], labels)
    assert abs((samples - expected).mean(["realization", "lon"])).max() < 1.5
    assert 0.7 < model.to_normal(da[0, 2:9]).std() < 1.4
