"""Unlike things are not pooled in silence, and true members get no warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from helpers import changed, gaussian_fields, months, quick_fit, rain, runs
from xtm.labels.members import likeness
from xtm.labels.time.clock import Axis, arrange
from xtm.tables.table import Table

YEARS = xr.date_range("2015", periods=80, freq="YS")
REFUSED = [
    *("bottom_top", "bottom_top_stag", "soil_layers_stag", "nVertLevels", "isobaricInhPa"),
    *("hybrid", "plev19", "lev", "deptht", "s_rho", "pressure_level", "heightAboveGround"),
    *("variable", "variable_id", "quantile", "ncat", "expver"),
]


@pytest.mark.parametrize("dim", REFUSED)
def test_a_name_that_cannot_be_members_is_refused(fields, dim):
    with pytest.raises(ValueError, match=f"'{dim}' holds.*not members.*dim='{dim}'"):
        quick_fit(fields.rename(member=dim))


@pytest.mark.parametrize(
    "attrs",
    [{"axis": "Z"}, {"positive": "down"}, {"standard_name": "air_pressure"}, {"units": "hPa"}],
)
def test_levels_are_known_by_their_attributes(fields, attrs):
    da = fields.rename(member="k").assign_coords(k=("k", np.arange(8.0), attrs))
    with pytest.raises(ValueError, match=r"vertical levels.*isel\(k=0\)"):
        quick_fit(da)


@pytest.mark.parametrize("dim", ["bottom_top", "variable", "scenario", "source_id", "step"])
def test_an_explicit_dim_is_obeyed_in_silence(fields, dim):
    da = (fields + 30 * xr.DataArray(np.arange(8), dims="member")).rename(member=dim)
    assert f"8 fields, {dim}: 8" in repr(quick_fit(da, dim))


LABELLED = {
    "different scenarios": lambda da: da.rename(member="scenario"),
    "different climate models": lambda da: da.rename(member="source_id"),
    "forecast lead times.*time='step'": lambda da: da.rename(member="step"),
    r"scenarios \(ssp126, ssp585\)": lambda da: da.assign_coords(
        member=[f"ssp{s}_r{k}i1p1f1" for s in (126, 585) for k in range(4)]
    ),
    r"models \(canesm, cesm\)": lambda da: da.assign_coords(
        member=[f"CMIP.{m}.historical.r{k}" for m in ("CESM2", "CanESM5") for k in range(4)]
    ),
    r"models \(accesscm2, accessesm15\)": lambda da: da.assign_coords(
        member=[f"ACCESS-{m}_ssp585_r{k}i1p1f1" for m in ("CM2", "ESM1-5") for k in range(4)]
    ),
    "parts of the year or the day, by its coordinate 'month'": lambda da: (
        da.coarsen(member=4).construct(member=("year", "month")).stack(sample=["year", "month"])
    ),
    r"variables \(tas, tasmax\)": lambda da: da[:2].assign_coords(member=["tas", "tasmax"]),
    "models, by its coordinate 'source_id'": lambda da: da.assign_coords(
        source_id=("member", list("aaaabbbb"))
    ),
    "levels, by its coordinate 'plev'": lambda da: da.assign_coords(
        plev=("member", [500, 850] * 4)
    ),
}


@pytest.mark.parametrize("message", LABELLED)
def test_labels_of_unlike_things_get_a_warning(fields, message):
    with pytest.warns(UserWarning, match=message) as caught:
        quick_fit(LABELLED[message](fields))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "form", ["tas_CESM2_historical_r{}i1p1f1", "CESM2-r{}i1p1", "CESM2-LE-00{}"]
)
def test_labels_of_true_members_get_none(fields, form):
    names = [form.format(k) for k in range(8)]
    da = fields.assign_coords(member=names, source_id=("member", ["CESM2"] * 8), height=2.0)
    assert quick_fit(da).sample(1).shape == (1, 6, 7)


def test_a_stack_and_a_pressure_that_is_no_level(fields):
    stacked = (
        fields.coarsen(member=4).construct(member=("member", "year")).stack(z=["member", "year"])
    )
    storms = fields.rename(member="storm").assign_coords(
        core=("storm", 950 + np.arange(8), {"units": "hPa"})
    )
    for da in (stacked, storms):
        assert "8 fields" in repr(quick_fit(da))


@pytest.mark.parametrize("offsets", [[288] * 4 + [15] * 4, [100, 1500, 5500, 9000], [280, 1e5]])
def test_positive_offsets_do_not_pass_for_rain(fields, offsets):
    with pytest.warns(UserWarning, match="offsets that dwarf"):
        quick_fit(fields[: len(offsets)] + xr.DataArray(offsets, dims="member"))


def test_offsets_that_dwarf_the_rest(fields):
    with pytest.warns(UserWarning, match="'member' differ by offsets.*levels.*isel"):
        quick_fit(fields[:3] + xr.DataArray([290, 260, 220], dims="member"))
    with pytest.warns(UserWarning, match="offsets.*units"):
        quick_fit(changed(fields, 2, fields[2] + 273.15), "member")


def test_rain_in_two_units():
    da = 1e-9 + rain(8, range_km=300.0)
    with pytest.warns(UserWarning, match="2 groups.*one is 2.*units"):
        quick_fit(changed(da, 2, 86400 * da[2]).drop_attrs(), bounds=(0, None))


def test_two_models_with_their_own_patterns():
    bias = 6 * gaussian_fields(1, seed=5)[0]
    da = gaussian_fields(12) + (bias - bias.mean()) * xr.DataArray([0, 1] * 6, dims="member")
    with pytest.warns(UserWarning, match="2 groups.*0, 2, 4, 6.*climate models"):
        quick_fit(da)


@pytest.mark.parametrize("size", [2, 3, 5, 10, 40])
@pytest.mark.parametrize("range_km", [300.0, 3000.0, 20000.0])
def test_true_members_are_not_taken_for_groups(size, range_km):
    many = gaussian_fields(100 * size, range_km=range_km).values.reshape(100, size, 1, -1)
    wet = rain(100 * size, range_km=range_km).values.reshape(many.shape)
    with warnings.catch_warnings(action="ignore"):
        alarms = [likeness.warn_by_fields(x, "member", np.arange(size)) for x in (*many, *wet)]
    assert sum(alarms) <= 1


@pytest.mark.parametrize("gap", [np.linspace(0, 5, 80), np.linspace(-9, 5, 80).clip(0), 3.0])
def test_runs_that_diverge(gap):
    da = runs(YEARS, members=3, lag_one=0.2).transpose(..., "time")
    with pytest.warns(UserWarning, match="'member' diverge.*scenarios"):
        quick_fit(changed(da, 1, da[1] + gap), "member", time="time")


@pytest.mark.parametrize(("steps", "lag_one"), [(20, 0.0), (20, 0.7), (80, 0.8), (400, 0.97)])
def test_runs_with_a_long_memory_do_not(steps, lag_one):
    times = np.arange(steps)
    many = runs(times, members=100, lag_one=lag_one, lat=[0, 5], lon=[0, 5]).values
    pair = arrange(Axis.of("time", xr.Variable("time", times)), np.ones((2, steps), bool), 1.0)
    with warnings.catch_warnings(record=True, action="always") as alarms:
        for values in many.reshape(50, 2 * steps, -1):
            likeness.warn_by_runs(Table.of(values), pair, ["member"])
    assert len(alarms) <= 1


@pytest.mark.parametrize("dims", [None, ["time", "expver"], ["time", "release"]])
def test_the_two_halves_of_a_download(fields, dims):
    da = fields.rename(member="time")
    halves = [da.where(da["time"] < 6), da.where(da["time"] >= 6)]
    both = xr.concat(halves, pd.Index([1, 5], name=dims[1] if dims else "expver"))
    with pytest.raises(ValueError, match="combine_first"):
        quick_fit(both, dims)


def test_dropping_much_of_the_map(fields):
    with pytest.warns(UserWarning, match="14 cells of 42.*most gaps .member=5"):
        quick_fit(changed(fields, (5, slice(2)), np.nan), missing="drop")


def test_time_is_not_advised_for_members():
    lagged = runs(np.arange(30), members=1, lag_one=0.8)[0].drop_vars("time")
    with pytest.warns(UserWarning, match="Successive") as caught:
        quick_fit(lagged.rename(time="realization"))
    with pytest.raises(ValueError, match="left over") as error:
        quick_fit(runs(np.arange(3)).rename(time="run"))
    assert "time=" not in f"{caught[0].message} {error.value}"
    with pytest.raises(ValueError, match="'time' is left over.*time='time'"):
        quick_fit(runs(months(1)).transpose("time", ...))


def test_fields_from_all_round_the_year(fields):
    dates = pd.date_range("2001", periods=12, freq="MS")[[0, 6, 3, 9, 1, 4, 10, 7]]
    anomalies = fields.assign_coords(date=("member", dates))
    cycle = 3 * fields.std() * np.cos(2 * np.pi * anomalies["date"].dt.month / 12)
    with pytest.warns(UserWarning, match="from different seasons"):
        quick_fit((anomalies + cycle)[:4])
    winters = anomalies.assign_coords(date=anomalies["date"].copy(data=dates.map(in_winter)))
    for da in (anomalies, winters):
        assert "8 fields" in repr(quick_fit(da))


def in_winter(date):
    return date.replace(year=2000 + date.month, month=(12, 1, 2)[date.month % 3])
