"""Files as models write them, and messages in the command line's own terms."""

import re
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xtm
from helpers import changed, months, quick_fit, rain, runs
from xtm.cli import main

QUICK = "--method gaussian --neighbors 8 -o model.nc -q"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def said(capsys):
    def run(command):
        main(command.split())
        return capsys.readouterr().err

    return run


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize(
    ("arrange", "advice"),
    [
        (lambda da: changed(da, (0, 0, 0), np.nan), "Pass --missing fill"),
        (
            lambda da: da.rename(member="lev"),
            "--levels lev, or select one with --isel lev=0, or pass --dim lev",
        ),
        (
            lambda da: runs(months(1)),
            "--time time, or pool it as replicates with --dim member time",
        ),
        (lambda da: rain(), "--bounds 0 none"),
        (lambda da: da[0], "--standardize MEAN SD"),
        (lambda da: da.rename(lat="a", lon="b"), "--lat and --lon, or use --xy x y for a plane.\n"),
    ],
)
def test_messages_advise_flags(fields, said, arrange, advice):
    arrange(fields).to_netcdf("in.nc")
    assert advice in said(f"fit in.nc {QUICK}")


def as_geogrid(da):
    lat, lon = (c.variable.set_dims(da.sizes) for c in (da["lat"], da["lon"]))
    ds = da.to_dataset().drop_vars(["lat", "lon", "time"])
    for name, position, units in (
        ("LAT", lat, "degrees latitude"),
        ("LONG", lon, "degrees longitude"),
    ):
        ds[f"X{name}_M"] = position.dims, position.values, {"units": units}
        ds[f"C{name}"] = position.dims, position.values / 2, {"units": units}
    ds["Times"] = "time", da.indexes["time"].strftime("%Y-%m-%d_%H:%M:%S").values.astype("S")
    return ds.rename(time="Time", lat="south_north", lon="west_east")


@pytest.mark.parametrize("second", [slice(None), slice(6, None)])
def test_wrf_files_with_positions_and_dates_as_variables(said, second):
    da = runs(months(4, calendar="standard"), members=2)
    da += 5 * np.cos(2 * np.pi * da["time"].dt.month / 12)
    as_geogrid(da[0]).to_netcdf("a.nc")
    as_geogrid(da[1, second]).to_netcdf("b.nc")
    assert not said(f"fit a.nc b.nc --time Time {QUICK}")
    expected = quick_fit(xr.concat([da[0], da[1, second]], "member", join="outer"), time="time")
    samples = xtm.load("model.nc").sample(1, rng=0)
    np.testing.assert_allclose(samples, expected.sample(1, rng=0), atol=0.01)


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize(
    ("label", "message"),
    [
        (lambda ds, k: ds.assign_attrs(source_id=f"model {k % 2}"), "different climate models"),
        (lambda ds, k: ds.assign_coords(plev=100.0 * k), "vertical levels"),
        (lambda ds, k: ds.rename(tas=f"v{k}"), "different variables"),
    ],
)
def test_files_that_are_not_members(fields, said, label, message):
    for k in range(4):
        label(fields[k].to_dataset(), k).to_netcdf(f"{k}.nc")
    assert message in said(f"fit 0.nc 1.nc 2.nc 3.nc {QUICK}")


def test_a_dimension_named_file(fields, said):
    fields[:4].rename(member="file").to_netcdf("a.nc")
    fields[4:].rename(member="file").to_netcdf("b.nc")
    assert not said(f"fit a.nc b.nc --dim file {QUICK}")
    assert "8 fields" in repr(xtm.load("model.nc"))


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_labels_that_formats_have_no_type_for(said, output):
    times = pd.date_range("2020-03-28", periods=48, freq="h", tz="Europe/Berlin")
    da = runs(times, lat=[0, 5], lon=[0, 5]).assign_coords(
        crs=((), np.bytes_(b""), {"grid_mapping_name": "latitude_longitude"}),
        name=("lat", np.array([np.nan, "b"], object)),
        code=("lon", np.array([b"x", b"y"])),
    )
    quick_fit(da, time="time").save("model.nc")
    # Zarr 3.0 warns of all text; later ones only of a data type that the format lacks.
    assert not re.search("error|data type", said(f"sample model.nc -n 2 -o {output}"))
    written = xr.load_dataset(output, **{"consolidated": False} if "zarr" in output else {})
    assert written["crs"].grid_mapping_name == "latitude_longitude"
    assert list(written["name"].values) == ["", "b"]
    np.testing.assert_array_equal(written["time"], times.values)


def in_crs(da, code):
    return da.rename(lat="y", lon="x").assign_coords(crs=((), 0, pyproj.CRS(code).to_cf()))


def on_healpix(da, order):
    attrs = {"grid_mapping_name": "healpix", "healpix_nside": 2, "healpix_order": order}
    values = np.resize(da.values, 48) + np.arange(48)
    return xr.DataArray(values, {"crs": ((), 0, attrs)}, "cell", name="tas")


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        (lambda da: in_crs(da, 4326), lambda da: in_crs(da[::-1], 4326)),
        (lambda da: in_crs(da, 32632), lambda da: in_crs(da, 32633)),
        (lambda da: on_healpix(da, "nest"), lambda da: on_healpix(da, "ring")),
    ],
)
def test_files_whose_grid_mappings_place_them_differently(fields, said, usual, other):
    for k in range(3):
        usual(fields[k]).to_netcdf(f"{k}.nc")
    other(fields[3]).to_netcdf("3.nc")
    assert "3.nc is on another grid" in said(f"fit 0.nc 1.nc 2.nc 3.nc {QUICK}")
    assert not said(f"fit 0.nc 1.nc 2.nc {QUICK}")


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize("scalar", [False, True])
def test_one_file_for_each_step(said, scalar):
    run = runs(months(2), members=1, lag_one=0.9)[0]
    for k in range(24):
        run[k if scalar else [k]].to_netcdf(f"{k}.nc")
    files = " ".join(f"{k}.nc" for k in range(24))
    assert "name their time with --time" in said(f"fit {files} {QUICK}")
    assert "time" not in xtm.load("model.nc").sample(1).coords
    assert not said(f"fit {files} --time time {QUICK} --force")
    expected = quick_fit(run, time="time", neighbors=8).sample(2, rng=0)
    np.testing.assert_allclose(xtm.load("model.nc").sample(2, rng=0), expected)
    run[23].assign_coords(plev=500).to_netcdf("23.nc")
    run[22].assign_coords(plev=850).to_netcdf("22.nc")
    assert "Give the files of one run" in said(f"fit 22.nc 23.nc --time time {QUICK} --force")


def test_a_field_that_inherited_the_attributes_of_latitude(fields, said):
    fields.assign_attrs(standard_name="latitude", axis="Y").to_netcdf("in.nc")
    assert "['tas'] are taken for coordinates" in said("fit in.nc -o model.nc")


def test_zarr_is_asked_for_before_any_work(said, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    assert "xtm[zarr]" in said("sample absent.nc -n 1 -o out.zarr")
