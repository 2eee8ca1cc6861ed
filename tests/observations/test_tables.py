"""Stations as DataFrames, as the Datasets made from those, and as CSV files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xtm
from helpers import on_levels, quick_fit, runs
from xtm.cli import main

DAYS = pd.date_range("2001-01-01", periods=30)
ONE_TIME = pd.DataFrame(
    {"station": ["a", "b"], "lat": [3.0, -7.0], "lon": [170.0, -175.0], "tas": [1.5, -1.25]}
)
IN_TIME = pd.concat(
    [ONE_TIME.assign(time=DAYS[13]), ONE_TIME[:1].assign(time=DAYS[3], tas=0.5)], ignore_index=True
)


@pytest.fixture(scope="module")
def daily():
    return quick_fit(runs(DAYS), time="time", forcing=False)


def as_arrays(table):
    index = [name for name in ("time", "station") if name in table]
    ds = table.set_index(index).to_xarray()
    places = table.groupby("station")[["lat", "lon"]].first().to_xarray()
    return ds["tas"].assign_coords(places.data_vars)


def drawn(model, observed, error=0.0):
    return model.condition(observed, error=error).sample(2, rng=0)


@pytest.mark.parametrize(
    "held",
    [
        lambda table: table,
        lambda table: table.set_index("station"),
        lambda table: table.to_xarray(),
        lambda table: table.set_index("station").to_xarray(),
        lambda table: table.set_index(["lat", "lon"]),
        lambda table: table.rename(columns=str.upper).to_xarray(),
        lambda table: table.rename(columns={"lat": "Latitude (°N)", "tas": "value"}),
        lambda table: table.assign(elevation=80).rename(columns={"tas": "tas (daily mean)"}),
        lambda table: table.assign(lon=-table["lon"] % 360).rename(columns={"lon": "Lon (°W)"}),
        lambda table: table.assign(lat=abs(table["lat"]), NS=np.where(table["lat"] < 0, "S", "N"))[
            ["lat", "NS", *table.columns.drop("lat")]
        ],
        lambda table: table.melt([name for name in table if name != "tas"]),
        lambda table: pd.concat([table, table, table.assign(tas=np.nan, lat=0)]),
    ],
)
def test_tables_as_people_hold_them(held, model, daily):
    for fitted, table in ((model, ONE_TIME), (daily, IN_TIME)):
        xr.testing.assert_allclose(drawn(fitted, held(table)), drawn(fitted, as_arrays(table)))


@pytest.mark.parametrize(
    "held",
    [
        lambda table: table.set_index("time").rename_axis(None),
        lambda table: table.set_index("time").to_xarray(),
        lambda table: table.set_index(["time", "station"]).to_xarray(),
        lambda table: (
            table.rename(columns={"time": "Date"}).set_index(["station", "Date"]).to_xarray()
        ),
        lambda table: table.assign(obs=[0, 0, 1]).set_index(["station", "obs"]).to_xarray(),
        lambda table: table.to_xarray().set_coords(["lat", "lon", "time"])["tas"],
        lambda table: table.assign(time=table["time"] + pd.to_timedelta([6, 21, 0], "h")),
        lambda table: table.assign(time=table["time"].dt.strftime("%d/%m/%Y")),
        lambda table: table.assign(time=table["time"].dt.date),
        lambda table: table.assign(time=[20010114, 20010114, 20010104]),
        lambda table: table.drop(columns="time").assign(Year=2001, Month=1, Day=[14, 14, 4]),
        lambda table: table.drop(columns="time").assign(YEAR=2001, MO=1, DY=[14, 14, 4]),
        lambda table: table.drop(columns="time").assign(year=2001, doy=[14, 14, 4]),
        lambda table: as_arrays(table).assign_coords(obs_time=("station", [700, 1800])),
        lambda table: table.assign(date=table["time"].astype(str), time="9:30"),
    ],
)
def test_each_row_keeps_its_own_time(held, daily):
    xr.testing.assert_allclose(drawn(daily, held(IN_TIME)), drawn(daily, as_arrays(IN_TIME)))


def test_errors_in_a_column(daily):
    table = IN_TIME.assign(sd=[0.1, 0.2, 0.3])
    sd = as_arrays(table.assign(tas=table["sd"]))
    expected, ds = drawn(daily, as_arrays(table), sd), table.to_xarray()
    for observed, error in (
        (table, "sd"),
        (table, table["sd"]),
        (ds, ds["sd"]),
        (ds, {"tas": "SD"}),
    ):
        xr.testing.assert_allclose(drawn(daily, observed, error), expected)


def test_variables_and_levels():
    table = pd.DataFrame({"lat": 3, "lon": 170, "level": [850, 1000], "t": [283, 407], "p": 1004})
    samples = drawn(quick_fit(on_levels(), levels="level"), table).sel(lat=3, lon=170)
    np.testing.assert_allclose(samples["t"].sel(level=[850, 1000]), [[283, 407]] * 2)
    np.testing.assert_allclose(samples["p"], 1004)


def test_a_model_of_stations_knows_them_by_name(fields):
    stations = fields.stack(station=["lat", "lon"]).reset_index("station")[:, ::9]
    model = quick_fit(stations.assign_coords(station=[*"abcde"]))
    samples = model.condition(pd.DataFrame({"Station": ["d"], "tas": [2.0]})).sample(2, rng=0)
    np.testing.assert_allclose(samples.sel(station="d"), 2)
    with pytest.raises(ValueError, match="'z', in row 0.*not a station of the model"):
        model.condition(pd.DataFrame({"station": ["z"], "tas": [2.0]}))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (IN_TIME.drop(columns="time"), "no times"),
        (IN_TIME.drop(columns="lon"), "no positions.*'lat' and 'lon'"),
        (IN_TIME.assign(lat=[3, None, 3]), "row 1.*not a position"),
        (IN_TIME.assign(tas=["1", "2", "trace"]), "'trace', in row 2.*not a number"),
        (IN_TIME.assign(time=DAYS[0]), "Rows 0 and 2.*different values"),
        (IN_TIME.assign(time=["01/02/2001", "05/03/2001", "06/03/2001"]), "day or the month first"),
        (IN_TIME.assign(time=["13/01/2001", "01/13/2001", "01/01/2001"]), "others the month"),
        (IN_TIME.rename(columns={"tas": "tas (°C)"}), "units '°C'"),
        (IN_TIME.rename(columns={"tas": "tmin"}).assign(tmax=3), "no column is plainly"),
        (IN_TIME.rename(columns={"tas": "value"}).assign(element="PRCP"), "holds \\['PRCP'\\]"),
        (IN_TIME.rename(columns={"lon": "lon (W)"}), "-175.0.*also south or west"),
        (IN_TIME.assign(tas=np.nan), "no value"),
    ],
)
def test_faults_are_named(table, message, daily):
    with pytest.raises(ValueError, match=message):
        daily.condition(table, error=0.1)


def test_several_times_are_not_simultaneous(model):
    with pytest.raises(ValueError, match="stations have 2 different times"):
        model.condition(IN_TIME)


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon,tas,time,sd\na,3,170,1.5,2001-01-14,.1\nb,-7,-175,-1.25,2001-01-14,.1\n"
        "a,3,170,0.5,2001-01-04,.1\n",
        "Gauges, January 2001\r\n\r\nName;Date;Latitude;Longitude;TAS;SD\r\n;;deg;deg;K;K\r\n"
        "a;14.01.2001;3,0;170,0;1,5;0,1\r\n;;;;;\r\nb;14.01.2001;7°S;175°00'W;-1,25;0,1\r\n"
        "b;15.01.2001;-7;-175;n/a;\r\na;04.01.2001;3;170;0,5;0,1\r\nFrom the logbook\r\n",
        "# year month day lon lat value sd\n2001 1 14 170 3 1.5 .1\n2001  1 14 -175 -7 -1.25 .1\n"
        "2001 1 4 170 3 .5 .1\n",
    ],
)
def test_csv_files(text, daily, tmp_path):
    daily.save(tmp_path / "model.nc")
    (tmp_path / "seen.csv").write_text(text, "utf-8")
    line = "sample {0}/model.nc -n 2 --seed 0 --given {0}/seen.csv --error sd -o {0}/out.nc"
    assert main(line.format(tmp_path).split()) == 0
    expected = drawn(xtm.load(tmp_path / "model.nc"), as_arrays(IN_TIME), 0.1)
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / "out.nc"), expected)


def test_a_column_of_another_name_is_not_taken_in_silence(model):
    with pytest.warns(UserWarning, match="no column 'tas', so 'precip'"):
        model.condition(ONE_TIME.rename(columns={"tas": "precip"}))


def test_stations_with_one_row_each(daily):
    table = IN_TIME[1:]
    padded = table.set_index(["station", "time"]).to_xarray()
    xr.testing.assert_allclose(drawn(daily, padded), drawn(daily, table))


@pytest.mark.parametrize("time", [{"time": ["2001-01"]}, {"year": [2001], "month": [1]}])
def test_a_month_is_no_day(time, daily):
    with pytest.warns(UserWarning, match="months but no days"):
        daily.condition(ONE_TIME[:1].assign(**time))


def test_times_of_day():
    model = quick_fit(runs(pd.date_range("2001", periods=24, freq="h")), time="time", forcing=False)
    for time in (
        {"year": 2001, "month": 1, "day": 1, "hh": 16, "minute": 50},
        {"Date": "2001-01-01", "Time": 1700},
        {"date": "2001-01-01", "hour": 16, "minute": 55},
        {"time (UTC+5:30)": "2001-01-01 22:30"},
    ):
        spread = drawn(model, ONE_TIME[:1].assign(**time)).sel(lat=3, lon=170).std("realization")
        assert np.flatnonzero(spread < 1e-6).tolist() == [17]
