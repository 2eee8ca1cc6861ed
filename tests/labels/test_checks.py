"""Values that are out of line, or no ordinary amounts, are named; ordinary ones pass in silence."""

import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr

from helpers import changed, gaussian_fields, in_short_pieces, months, quick_fit, real_file, runs

DAYS = xr.date_range("2001", periods=4 * 365)


class Read(Exception):
    pass


def said(data, **options):
    """The warnings of reading the input, without the cost of fitting it."""
    with (
        warnings.catch_warnings(record=True) as seen,
        mock.patch("xtm.fitting.pipeline.paired", side_effect=Read),
    ):
        warnings.simplefilter("always")
        with pytest.raises(Read):
            data.tm.fit(**options)
    return " | ".join(str(warning.message) for warning in seen)


def celsius(time=DAYS, members=1, seed=0):
    run = runs(time, members, 0.7, seed)
    return (10 - 9 * np.cos(2 * np.pi * run["time"].dt.dayofyear / 365) + 3 * run).transpose(
        *run.dims
    )


def daily_rain(seed=0, members=1):
    return (4 * (runs(DAYS, members, 0.5, seed) - 0.4).clip(min=0) ** 2).rename("pr")


def since(da, year):
    return da["time"].dt.year >= year


def scattered(da, share):
    return np.random.default_rng(0).random(da.shape) < share


@pytest.mark.parametrize(
    "convert", [lambda x: x + 273.15, lambda x: 1.8 * x + 32, lambda x: 10 * x]
)
@pytest.mark.parametrize("time", ["time", None])
def test_a_temperature_that_changes_its_units(convert, time):
    da = celsius().squeeze()
    text = said(da.where(~since(da, 2003), convert(da)), time=time)
    assert "other units" in text
    assert "time=2003-01" in text or "time=2002-12" in text


@pytest.mark.parametrize("factor", [1 / 86400, 24, 1000])
def test_a_year_of_rain_in_other_units(factor):
    da = daily_rain()
    da = da.where(da["time"].dt.year != 2002, factor * da)
    assert "other units" in said(da, time="time", bounds=(0, None))


def test_one_scenario_in_other_units():
    da = daily_rain(members=3) * xr.DataArray([1, 1 / 86400, 1], dims="member")
    forcing = xr.DataArray(np.arange(3)[:, None] * np.arange(len(DAYS)), da[..., 0, 0].coords)
    text = said(da, time="time", bounds=(0, None), forcing=forcing)
    assert "The run from member=1" in text


def test_one_station_that_changes_its_units():
    da = celsius()
    da[0, 1000:, 2, 3] += 273.15
    assert "time=2003-09-28; most at (lat -2, lon 180)" in said(da, time="time")


@pytest.mark.parametrize("offset", [0, 273.15])
def test_a_month_of_zeros(offset):
    da = changed(celsius(months(8)).squeeze() + offset, 39, 0)
    assert "time=2003-04-01" in said(da, time="time")


@pytest.mark.parametrize("fill", [9999.9, -999 + 273.15, -99.99 * 1.8 + 32, 1e20 * 86400])
@pytest.mark.parametrize("share", [0.001, 0.4])
def test_a_fill_value_that_no_list_knows(fill, share):
    da = celsius()
    da = da.where(~scattered(da, share), fill)
    try:
        with in_short_pieces():
            text = said(da, time="time")
    except ValueError as error:
        text = str(error)
    assert "fill value" in text
    assert "bounds=" not in text
    masked = eval(text.partition("Mask it with ")[2].rpartition(")")[0] + ")")
    np.testing.assert_array_equal(masked.isnull(), da == fill)


def test_a_single_spike_in_a_long_record():
    with in_short_pieces():
        text = said(changed(celsius(), (0, 777, 1, 1), 1234.5), time="time")
    assert "time=2003-02-17" in text


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_records_raise_no_alarm(seed):
    hours = xr.date_range("2001", periods=400, freq="3h")
    sun = np.sin(2 * np.pi * (xr.DataArray(hours.hour, {"time": hours}) - 5) / 24).clip(min=0)
    snow = (runs(DAYS, 1, 0.5, seed) - celsius(seed=9) / 3).clip(min=0) ** 2
    for amounts in (daily_rain(seed) ** 2, snow, sun * np.exp(runs(hours, 1, seed=seed) / 3)):
        assert not said(amounts, time="time", bounds=(0, None))
    warming = runs(np.arange(1900, 2100), 1, seed=seed) + np.linspace(0, 4, 200)[:, None, None] ** 2
    for da in (celsius(seed=seed).round(), warming, warming.isel(time=np.r_[:30, 170:200])):
        assert not said(da, time="time")
    assert not said(np.sinh(2 * gaussian_fields(30, seed=seed)))


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("prsn_*", "prsn"),
        ("eobs_*", "pr"),
        ("matapedia*", "pr"),
        ("ahccd*", "pr"),
        ("sic_*", "siconc"),
    ],
)
def test_real_amounts_raise_no_alarm(pattern, name):
    da = real_file(pattern)[name].clip(min=0)
    options = {"time": "time", "missing": "fill", "bounds": (0, 100 if name == "siconc" else None)}
    assert not said(da, **options)


@pytest.mark.parametrize(
    ("attrs", "encoding"),
    [
        ({"valid_range": [-9, 9]}, {}),
        ({"valid_max": np.float32(9)}, {}),
        ({"valid_range": np.int16([-1000, 800])}, {"scale_factor": 0.01, "add_offset": 1}),
        (
            {"valid_range": np.int8([0, -6])},
            {"scale_factor": 0.1, "add_offset": -16, "_Unsigned": "true"},
        ),
    ],
)
def test_values_outside_the_valid_range(attrs, encoding, fields, model):
    da = fields.assign_attrs(attrs)
    da.encoding = encoding
    assert not said(da)
    da = changed(da, (0, 0, 0), 9.4)
    assert "1 value outside its valid_" in said(da)
    with pytest.raises(UserWarning, match=r"valid_\w+, at \(lat -12, lon 165\).*da <= 9"):
        model.condition(da[0])


def test_a_valid_range_of_other_units_is_passed_over(fields):
    assert not said(fields.assign_attrs(valid_range=[150.0, 400.0]))


@pytest.mark.parametrize(("hours", "sign"), [(24, 1), (4, 1), (24, -1), (240, 1)])
def test_running_totals(hours, sign):
    hourly = runs(xr.date_range("2001", periods=240, freq="h"), 1).clip(min=0).squeeze()
    totals = hourly.values.reshape(-1, hours, *hourly.shape[1:]).cumsum(axis=1)
    assert "accumulated" in said(hourly.copy(data=sign * totals.reshape(hourly.shape)), time="time")
    assert not said(hourly.assign_attrs(GRIB_stepType="accum"), time="time", bounds=(0, None))


@pytest.mark.parametrize(
    ("wrap", "attrs"),
    [
        (lambda x: x % 360, {"standard_name": "wind_from_direction"}),
        (lambda x: x % 360, {}),
        (lambda x: x % 360 - 180, {"units": "degree true"}),
        (lambda x: np.radians(x % 360), {"units": "rad"}),
        (lambda x: x % 360, {"units": "degT"}),
        (lambda x: x % 360, {"units": "°"}),
    ],
)
def test_directions_that_wrap_around(wrap, attrs):
    da = (20 * gaussian_fields(30)).drop_attrs(deep=False).assign_attrs(attrs)
    assert "directions" in said(da.copy(data=wrap(da.values)))
    assert not said(da.copy(data=wrap(da.values + 200)))


@pytest.mark.parametrize("attrs", [{"flag_masks": [1, 2]}, {"long_name": "Precipitation type"}])
def test_classes(attrs, fields):
    kind = fields.copy(data=np.digitize(fields, [-0.5, 0.5])).assign_attrs(attrs, units="1")
    with pytest.raises(UserWarning, match="'ptype' holds flags or classes"):
        quick_fit(xr.Dataset({"tas": fields, "ptype": kind}))
    assert not said(fields.assign_attrs(attrs))


@pytest.mark.parametrize("years_apart", [0, 3])
def test_stations_with_their_own_times(years_apart):
    times = np.array([months(5, str(1980 + years_apart * k)) for k in range(4)])
    coords = {"lat": ("station", [0, 1, 2, 4.0]), "lon": ("station", [3, 1, 4, 2.0])}
    values = np.random.default_rng(0).normal(size=times.shape)
    ds = xr.Dataset(
        {"x": (("station", "obs"), values), "time": (("station", "obs"), times)}, coords
    )
    text = said(ds, time="obs")
    assert (
        ("each station" in text and "1980-01-01 and 1989-01-01" in text)
        if years_apart
        else not text
    )


@pytest.mark.parametrize("fill", [-99.9, -9.99, -1])
def test_a_negative_fill_value_in_rain(fill):
    da = 10 * daily_rain()
    assert "fill value" in said(da.where(~scattered(da, 0.02), fill), time="time")


def test_the_last_months_in_other_units():
    da = np.exp(runs(months(20), 1) / 3)
    da[:, -4:] /= 86400
    assert "other units" in said(da, time="time")


def test_a_summer_without_snow_is_no_change_of_units():
    snow = real_file("prsn_*")["prsn"].clip(min=0)
    assert not said(snow.sel(time="1994"), time="time", bounds=(0, None))


def test_totals_of_either_sign():
    hourly = runs(xr.date_range("2001", periods=240, freq="h"), 1).squeeze() + 0.5
    totals = hourly.values.reshape(10, 24, -1).cumsum(axis=1).reshape(hourly.shape)
    assert "accumulated" in said(
        hourly.copy(data=totals).assign_attrs(GRIB_stepType="accum"), time="time"
    )
