"""Forcings as people hold them: by year or by date, in part, in uneven steps, and in tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xtm
from helpers import quick_fit
from scenarios import YEARS, noise, rms, scenario, warming
from xtm.cli import main
from xtm.labels.forcing.tables import read_table

LOW = warming(rate=0.02)
JULY = pd.to_datetime([f"{year}-07-01" for year in YEARS])
UNEVEN = [*range(1950, 2015), *range(2015, 2031, 5), 2040, 2050]


@pytest.fixture(scope="module", params=["years", "dates"])
def model(request):
    time = YEARS if request.param == "years" else JULY
    return quick_fit(scenario().assign_coords(time=time), time="time", forcing=warming())


HELD = {
    "by date": LOW.assign_coords(time=JULY),
    "in another calendar": LOW.assign_coords(
        time=xr.date_range("1950-07", periods=101, freq="12MS", calendar="360_day")
    ),
    "by year": LOW.rename(time="year"),
    "as text": LOW.assign_coords(time=YEARS.astype(str)),
    "backward": LOW[::-1],
    "uneven": LOW.sel(time=[*UNEVEN[:64], 2014, *UNEVEN[65:]]),
    "a Series": LOW.to_series(),
    "an unnamed Series": pd.Series(LOW.values, YEARS.astype(str)),
    "a Series of periods": pd.Series(LOW.values, pd.period_range("1950", periods=101, freq="Y")),
    "a long DataFrame": pd.DataFrame({"Year": YEARS, "GMT": LOW.values}),
    "an indexed DataFrame": pd.DataFrame({"tas": LOW.values}, JULY),
    "a wide DataFrame": pd.DataFrame([LOW.values], ["low"], YEARS),
}


@pytest.mark.parametrize("way", HELD)
def test_every_way_gives_the_same_response(model, way):
    np.testing.assert_allclose(model.forced(forcing=HELD[way]), model.forced(forcing=LOW))


@pytest.mark.parametrize("way", ["as text", "uneven", "a Series", "a long DataFrame"])
def test_a_fit_takes_them_too(way):
    model = quick_fit(scenario(), time="time", forcing=HELD[way])
    np.testing.assert_allclose(*model.forcing.values(), LOW)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"freq": "MS", "calendar": "noleap"}, None),
        ({"freq": "ME"}, None),
        ({"freq": "QS-DEC", "calendar": "360_day"}, None),
        ({"freq": "5D", "calendar": "noleap"}, None),
        ({"freq": "D"}, [2]),
    ],
)
@pytest.mark.parametrize("years", [(2001, 2002), (2002, 2009), (2297, 2301)])
def test_an_annual_forcing_is_drawn_over_all_its_years_in_the_models_steps(options, kept, years):
    def times(last):
        unit = {} if "calendar" in options else {"unit": "s"}
        found = xr.date_range("2000", str(last + 1), inclusive="left", **options, **unit)
        return found if kept is None else found[np.isin(found.month, kept)]

    model = quick_fit(noise(times(2004), 2), time="time", forcing=warming(range(2000, 2005)))
    span = np.arange(years[0], years[1] + 1)
    drawn = model.sample(1, forcing=xr.DataArray(np.full(len(span), 0.52), {"time": span}))
    expected = times(years[1])
    assert [*map(str, drawn.indexes["time"])] == [*map(str, expected[expected.year >= years[0]])]


def test_a_hole_is_not_bridged(model):
    holed = LOW.sel(time=[*range(1950, 1960), *range(2040, 2051)])
    assert model.forced(forcing=holed).sizes["time"] == 21
    with pytest.raises(
        ValueError, match="with a hole, and does not cover 80 of the times, first 1960"
    ):
        model.forced(slice(None), holed)


@pytest.mark.parametrize("years", [[2015, 2020, 2045, 2050], [2015, 2016, 2017, 2018, 2050]])
def test_uneven_steps_lose_no_year(model, years):
    np.testing.assert_allclose(
        model.forced(forcing=LOW.sel(time=years)), model.forced(forcing=LOW[65:])
    )


def test_a_table_is_interpolated_and_a_series_is_as_strict_as_an_array(model):
    blank = LOW.to_series().mask((YEARS > 2020) & (YEARS < 2045))
    np.testing.assert_allclose(model.forced(forcing=blank.to_frame()), model.forced(forcing=LOW))
    with pytest.raises(ValueError, match="NaN or infinite at 24 of the times"):
        model.forced(forcing=blank)


def test_columns_are_paths_but_other_variables_are_not(model):
    many = pd.DataFrame(np.outer(LOW, np.linspace(0, 1, 1003)), YEARS)
    assert model.sample(1, forcing=many, chunks=1).shape[:3] == (1, 1003, 101)
    with pytest.raises(ValueError, match="none is the model's 'gmt'"):
        model.forced(forcing=pd.DataFrame({"variable": ["GSAT", "CO2"], 2020: 1, 2030: 2}))


def test_a_historical_scenario_precedes_the_others(model):
    rows = [("historical", LOW[:65]), ("low", LOW[65:])]
    table = pd.concat(x.to_dataframe().reset_index().assign(scenario=name) for name, x in rows)
    with pytest.warns(UserWarning, match="NaN at the start or end of 1 path"):
        found = model.forced(forcing=table).sel(scenario="low")
    np.testing.assert_allclose(found, model.forced(forcing=LOW))


def test_years_stand_for_all_their_months():
    time = xr.date_range("2000", periods=60, freq="MS")
    model = quick_fit(noise(time), time="time", forcing=False)
    expected = xr.date_range("2071", periods=24, freq="MS")
    assert model.sample(1, time=range(2071, 2073)).indexes["time"].equals(expected)


LONG = "year,gmt\n2015,0.5\n2016,1.25\n2017,1.5\n"
SAVED = {
    "clean": LONG,
    "semicolons": "Year;GMT\r\n2015;0,5\r\n2016;1,25\r\n2017;1,5\r\n",
    "tabs": LONG.replace(",", "\t"),
    "spaces": "# year   gmt\n2015   0.5\n2016  1.25\n2017   1.5\n",
    "a title": "Warming, smoothed\n,\n" + LONG + ",\n\nSource: a model\n",
    "units": "YEAR , GMT (°C),\n,K,\n2015.0,.5,\n2016.0,1.25,\n2017.0,15e-1,\n",
    "mid-year": "time,gmt\n2015.5,0.5\n2016.5,1.25\n2017.5,1.5\n",
    "dates": "Date,gmt\n01/07/2015,0.5\n01/07/2016,1.25\n01/07/2017,1.5\n",
    "row numbers": ",year,gmt\n0,2015,0.5\n1,2016,1.25\n2,2017,1.5\n",
    "wide": "Model,Scenario,Region,Variable,Unit,2015,2016,2017\nM,low,World,GSAT,K,0.5,1.25,1.5\n",
    "wide, from R": 'Run 2020\n"scenario";"X2015";"X2016";"X2017"\n"low";0,5;1,25;1,5\n',
    "wide, with a note": "2015,2016,2017,note\n0.5,1.25,1.5,low\n",
    "from pandas": LONG.replace("year", ""),
    "with more numbers": "year,value,ecs\n2015,0.5,3\n2016,1.25,3\n2017,1.5,3\n",
    "melted": "variable,year,value\ngmt,2017,1.5\ngmt,2015,0.5\ngmt,2016,1.25\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_a_spreadsheet_saves_it(way, encoding, tmp_path):
    (tmp_path / "f.csv").write_bytes(SAVED[way].encode(encoding))
    expected = xr.Dataset({"gmt": ("time", [0.5, 1.25, 1.5])}, {"time": [2015, 2016, 2017]})
    xr.testing.assert_equal(read_table(tmp_path / "f.csv", None, expected), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2015,0.5\n2016,0.6\n", "no header.*Name a column year"),
        ("", "no header"),
        (LONG.replace("1.25", "1.2x"), "'1.2x', in line 3 of the forcing, is not a number"),
        (LONG.replace("0.5", "about 0.5"), "'about 0.5', in line 2"),
        (LONG.replace("2016", "2O16"), "'2O16', in line 3 of the forcing, is not a year"),
        (LONG.replace("1.25", "1,25"), "Line 3 .* more cells than its header"),
        (LONG + "2017,1.6\n", "several values for 2017"),
        ("year;gmt\n2015;1,234\n2016;1,250\n", "decimal comma or a comma between thousands"),
        ("date,gmt\n01/02/2015,1\n01/03/2015,2\n", "the day or the month first"),
        ("year,gmt,gmt\n2015,1,2\n", "two columns named 'gmt'"),
        ("year,note\n2015,warm\n", "no column of numbers"),
    ],
)
def test_an_ambiguous_or_faulty_file_is_named(text, message, tmp_path):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "f.csv", None, None)


def test_empty_cells_at_an_end_do_not_shorten_it_in_silence(tmp_path):
    (tmp_path / "f.csv").write_text(LONG + "2018,\n")
    with pytest.warns(UserWarning, match="no value at 1 of its times, .* only 2015 to 2017"):
        read_table(tmp_path / "f.csv", None, None)


def test_the_rows_of_an_iamc_file_are_paths_and_predictors(tmp_path):
    rows = ["Scenario,Run,Variable,Unit,2020,2025,2030"]
    rows += [f"{s},{k},GSAT,K,{k},,{k + n}" for n, s in enumerate("ab") for k in (1, 2)]
    rows += [f"{s},{k},CO2,ppm,400,410,420" for s in "ab" for k in (1, 2)]
    (tmp_path / "f.csv").write_text("\n".join(rows))
    found = read_table(tmp_path / "f.csv", None, None)
    assert found["GSAT"].sel(scenario="b", run=2).values.tolist() == [2, 2.5, 3]
    assert found["CO2"].attrs == {"units": "ppm"}
    assert [*read_table(tmp_path / "f.csv", ["gsat"], None)] == ["GSAT"]
    (tmp_path / "f.csv").write_text("\n".join(rows[:4]))
    assert read_table(tmp_path / "f.csv", None, None)["run"].values.tolist() == [1, 2, 1]


def test_the_command_line_goes_from_a_table_to_levels_and_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario().to_netcdf("run.nc")
    warming().to_series().to_csv("gmt.csv")
    pd.DataFrame({"low": LOW.to_series(), "high": warming().to_series()}).T.to_csv("paths.csv")
    fit = "fit run.nc --time time --method gaussian -q"
    for line in (
        f"{fit} --forcing gmt.csv -o model.nc",
        f"{fit} --no-forcing -o steady.nc",
        "sample model.nc -n 2 --seed 0 --forcing paths.csv -q -o paths.nc",
        "sample steady.nc -n 2 --time 3001 3200 -q -o long.nc",
        "forced model.nc --forcing 1.5 --time 1 30 -o level.nc",
    ):
        assert not main(line.split())
    model, paths = xtm.load("model.nc"), xr.load_dataarray("paths.nc")
    assert paths["path"].values.tolist() == ["low", "high"]
    assert rms(paths.sel(path="low") - model.forced(forcing=LOW)) < 0.35
    assert xr.load_dataarray("long.nc")["time"].values.tolist() == [*range(3001, 3201)]
    np.testing.assert_allclose(xr.load_dataarray("level.nc"), model.forced(range(1, 31), 1.5))
