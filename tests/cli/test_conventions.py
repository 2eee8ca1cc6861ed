"""Files with bounds, hybrid levels, meshes and groups; and output that other tools open."""

import shutil
import subprocess
import sys
from unittest import mock

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xtm
from helpers import gaussian_fields, months, quick_fit, runs
from xtm.cli import main

QUICK = "--method gaussian --neighbors 4 -o model.nc -q"
GRID = {"lat": [0, 4], "lon": [0, 4, 8]}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*lines):
    for line in lines:
        assert main(line.split()) == 0


def through_the_command_line(arguments, drawing=""):
    run(f"fit {arguments} {QUICK}", f"sample model.nc -n 2 --seed 0 {drawing} -o out.nc --force")
    return xr.load_dataset("out.nc")


def with_bounds(edges, stamp=0, members=2):
    """The times are at the start of their steps, or with `stamp=1` at the end."""
    ds = runs(edges[stamp:][: len(edges) - 1], members, **GRID).to_dataset()
    ds["time_bnds"] = ("time", "bnds"), np.column_stack([edges[:-1], edges[1:]])
    ds["lat_bnds"] = ("lat", "bnds"), [[-2, 2.0], [2, 6]]
    ds["time"].encoding["units"] = "days since 2000-01-01"
    for name in ("time", "lat"):
        ds[name].attrs["bounds"] = f"{name}_bnds"
    return ds


@pytest.mark.parametrize("joined", [False, True])
def test_a_dataset_in_memory_is_read_by_its_own_time_bounds(joined):
    ds = with_bounds(xr.date_range("2000", periods=31, freq="YS"), stamp=1)
    ds["tas"][:, 10] -= 4
    if joined:
        ds["time_bnds"] = ds["time_bnds"].expand_dims(member=2)
    before, years = ds.copy(deep=True), np.arange(2000, 2032)
    model = quick_fit(ds, time="time", forcing=xr.DataArray(1.0 * (years == 2010), {"year": years}))
    assert model.forced()["tas"].mean(["lat", "lon"]).argmin("time") == 10
    xr.testing.assert_identical(ds, before)


def test_annual_stamps_whose_bounds_are_lost():
    with pytest.raises(UserWarning, match="start of their year.*Dataset"):
        quick_fit(with_bounds(xr.date_range("2000", periods=31, freq="YS"))["tas"], time="time")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_files_that_are_open_do_not_crash(form):
    ds = with_bounds(months(4)[:37], stamp=1).assign_coords(member=["r1", "r2"])
    ds.to_netcdf("in.nc", format=form)
    code = """
import xarray as xr
from xtm.labels.time.dates import read_axis
da = xr.open_dataset("in.nc")["tas"][:, 3:]
for k in range(4):
    print(read_axis("time", da.coords.variables, 33).stamps.values[0].month, da[:, k].values.size)
"""
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", code], capture_output=True, text=True
    )
    assert done.stdout.split() == ["4", "12"] * 4, done.stderr


@pytest.mark.parametrize(
    ("edges", "stamp", "frequency"),
    [
        (months(4)[:37], 1, "MS"),
        (pd.date_range("2000", periods=37, freq="MS"), 0, "MS"),
        (pd.date_range("2000", periods=367), 0, "D"),
    ],
)
def test_bounds_survive_at_any_times(edges, stamp, frequency):
    (ds := with_bounds(edges, stamp)).to_netcdf("in.nc")
    out = through_the_command_line("in.nc --time time --no-forcing")
    for name in ("time", "lat"):
        np.testing.assert_array_equal(out[out[name].attrs["bounds"]], ds[f"{name}_bnds"])
    assert isinstance(xtm.load("model.nc").sample(1), xr.DataArray)
    run("sample model.nc -n 1 --time 2052 2052 -o later.nc")
    later = xr.date_range("2052", "2053", freq=frequency, calendar=ds["time"].dt.calendar)
    found = xr.load_dataset("later.nc")["time_bnds"]
    np.testing.assert_array_equal(found, np.column_stack([later[:-1], later[1:]]))


def test_a_tree_keeps_its_time_bounds():
    ds = with_bounds(months(6)[:61], members=1).squeeze()
    parts = {"historical": ds.isel(time=slice(36)), "ssp585": ds.isel(time=slice(36, None))}
    drawn = quick_fit(xr.DataTree.from_dict(parts), time="time", forcing=False).sample(1)
    np.testing.assert_array_equal(drawn[drawn["time"].attrs["bounds"]], ds["time_bnds"])


def hybrid():
    ta = xr.concat([gaussian_fields(6, seed=k, **GRID) for k in (0, 1)], "lev")
    ds = xr.Dataset({"ta": ta, "ps": 1e5 + gaussian_fields(6, seed=2, **GRID)}, {"lev": [0.5, 0.9]})
    ds = ds.assign(ap=("lev", [2e4, 0]), b=("lev", [0.3, 0.9]), unrelated=("lev", [1, 2]))
    ds["lev"].attrs["formula_terms"] = "ap: ap b: b ps: ps"
    return ds


def test_formula_terms_survive():
    hybrid().to_netcdf("in.nc")
    ds = xr.load_dataset("in.nc", decode_coords="all")
    quick_fit(ds, levels="lev").sample(2).to_netcdf("python.nc")
    outputs = (
        xr.load_dataset("python.nc"),
        through_the_command_line("in.nc --var ta --var ps --levels lev"),
    )
    for out in outputs:
        assert out["lev"].attrs["formula_terms"] == "ap: ap b: b ps: ps"
        assert (out["ps"].ndim, [*out["b"].values]) == (3, [0.3, 0.9])


@pytest.mark.filterwarnings("default::UserWarning")
def test_formula_terms_do_not_dangle(capsys):
    hybrid().to_netcdf("in.nc")
    out = through_the_command_line("in.nc --var ta --levels lev")
    assert "formula_terms" not in out["lev"].attrs
    assert "add --var ps" in capsys.readouterr().err


def test_each_variable_keeps_its_height():
    for seed, (name, height) in enumerate({"tas": 2.0, "uas": 10.0, "psl": None}.items()):
        da = gaussian_fields(6, seed=seed, **GRID).rename(name)
        level = {"height": xr.Variable((), height, {"units": "m", "positive": "up"})}
        da.assign_coords(level if height else {}).to_netcdf(f"{name}.nc")
    through_the_command_line("tas.nc uas.nc psl.nc --var tas --var uas --var psl")
    quick_fit(xr.load_dataset("out.nc")).sample(2).to_netcdf("again.nc")
    for path in ("out.nc", "again.nc"):
        with netCDF4.Dataset(path) as file:
            listed = {n: getattr(file[n], "coordinates", "").split() for n in ("tas", "uas", "psl")}
            heights = {name: [float(file[x][...]) for x in own] for name, own in listed.items()}
        assert heights == {"tas": [2], "uas": [10], "psl": []}
    seen = xr.load_dataarray("uas.nc")[0]
    np.testing.assert_allclose(xtm.load("model.nc").condition(seen).sample(1)["uas"][0], seen)


def mesh():
    """Squares and triangles across the dateline, with positions at the nodes alone."""
    lat, lon = (x.ravel() for x in np.meshgrid([0.0, 2, 4], [177.0, 179, -179], indexing="ij"))
    faces = 1 + np.int32([[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 7, -1], [4, 5, 8, -1]])
    links = {"cf_role": "face_node_connectivity", "start_index": 1, "_FillValue": np.int32(0)}
    topology = {"node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    values = np.random.default_rng(0).normal(size=(6, 4))
    return xr.Dataset(
        {
            "zeta": (("member", "face"), values, {"mesh": "mesh", "location": "face"}),
            "faces": (("face", "corner"), faces, links),
            "mesh": ((), 0, {"cf_role": "mesh_topology", **topology}),
            "node_x": ("node", lon, {"standard_name": "longitude"}),
            "node_y": ("node", lat, {"standard_name": "latitude"}),
        }
    )


def test_a_mesh_is_fitted_and_kept():
    (ds := mesh()).to_netcdf("in.nc")
    quick_fit(ds).sample(2).to_netcdf("python.nc")
    out = through_the_command_line("in.nc")
    np.testing.assert_allclose(out["mesh_face_node_x"][:2], [178, 180])
    for path in ("out.nc", "python.nc"):
        with netCDF4.Dataset(path) as file:
            assert (file["faces"].dtype.kind, file["mesh"].face_node_connectivity) == ("i", "faces")
            np.testing.assert_array_equal(file["faces"][:].filled(0), ds["faces"])
            np.testing.assert_array_equal(file["node_x"], ds["node_x"])
    with pytest.raises(ValueError, match="UGRID mesh 'mesh': give the Dataset"):
        quick_fit(ds["zeta"])


def test_variables_in_groups(capsys):
    da = gaussian_fields(6, **GRID)
    groups = {"/": da.coords.to_dataset(), "a/surface": da.to_dataset(), "b": (da + 9).to_dataset()}
    xr.DataTree.from_dict(groups).to_netcdf("in.nc")
    assert through_the_command_line("in.nc --var /b/tas")["tas"].mean() > 7
    run("evaluate model.nc in.nc --var b/tas -n 20")
    assert main(f"fit in.nc --var tas {QUICK} --force".split()) == 1
    assert "several groups. Choose among ['a/surface/tas', 'b/tas']" in capsys.readouterr().err


def test_positions_in_another_group():
    da = gaussian_fields(6, **GRID)
    bare = da.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").to_dataset()
    bare["tas"].attrs["coordinates"] = "../where/lat /where/lon"
    bare.to_netcdf("in.nc", group="data")
    xr.Dataset(coords={"lat": ("y", GRID["lat"]), "lon": ("x", GRID["lon"])}).to_netcdf(
        "in.nc", "a", group="where"
    )
    assert [*through_the_command_line("in.nc")["lon"].values] == GRID["lon"]


def test_a_first_step_that_is_slightly_off():
    da = gaussian_fields(6, **GRID)
    lat, lon = (x.values for x in xr.broadcast(da["lat"], da["lon"]))
    shift, dims = 0.28 * (np.arange(6) == 0)[:, None, None], ("Time", "south_north", "west_east")
    wrf = xr.DataArray(
        da.values, {"XLAT": (dims, lat + shift), "XLONG": (dims, lon + shift)}, dims, "T2"
    )
    model = quick_fit(wrf)
    np.testing.assert_array_equal(model.sample(1)["XLAT"], lat)
    np.testing.assert_allclose(model.log_prob(wrf[0]), model.log_prob(wrf)[0])
    for k in range(6):
        wrf[[k]].to_netcdf(f"{k}.nc")
    assert through_the_command_line("0.nc 1.nc 2.nc 3.nc 4.nc 5.nc")["T2"].sizes["west_east"] == 3


@pytest.fixture
def split():
    with_bounds(months(3)[:25]).to_netcdf("in.nc")
    whole = through_the_command_line("in.nc --time time --no-forcing")
    run("sample model.nc -n 10 --seed 0 --split -o run.nc")
    return whole


def test_one_file_for_each_realization(split, capsys):
    one = xr.load_dataset("run_r02.nc")
    np.testing.assert_array_equal(one["tas"], split["tas"][1])
    assert (one["tas"].dims[0], one.attrs["realization_index"]) == ("time", 2)
    assert main(["sample", "model.nc", "-n", "10", "--split", "-o", "run.nc"]) == 1
    assert "run_r01.nc exists" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")
def test_cdo_opens_those(split):
    done = subprocess.run(
        ["cdo", "-s", "outputf,%.6f", "-timmax", "run_r02.nc"], capture_output=True, text=True
    )
    assert not done.stderr
    np.testing.assert_allclose(
        [*map(float, done.stdout.split())], split["tas"][1].max("time").values.ravel(), atol=1e-5
    )


def test_more_than_the_disk_holds_is_refused_at_once(capsys):
    runs(months(10)).to_netcdf("in.nc")
    run(f"fit in.nc --time time --no-forcing {QUICK}")
    with mock.patch("shutil.disk_usage", return_value=mock.Mock(free=10**7)):
        assert main(["sample", "model.nc", "-n", "1000", "-o", "out.nc"]) == 1
    assert "out.nc would take 0.04 GB" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("cdo"), reason="CDO is not installed")
def test_cdo_reads_stations_at_two_heights():
    for seed, (name, height) in enumerate({"tas": 2.0, "uas": 10.0}.items()):
        ds = with_bounds(months(3)[:25]).drop_vars("lat_bnds").rename(tas=name)
        ds[name] += runs(ds["time"].values, 2, seed=seed + 1, **GRID)
        ds = ds.stack(station=["lat", "lon"]).reset_index("station")
        ds["lat"].attrs, ds["lon"].attrs = {"axis": "Y"}, {"axis": "X"}
        level = xr.Variable((), height, {"units": "m", "long_name": "height", "positive": "up"})
        ds.assign_coords(height=level).to_netcdf(f"{name}.nc")
    run(
        f"fit tas.nc uas.nc --var tas --var uas --time time {QUICK}",
        "sample model.nc -n 1 --split -o run.nc",
    )
    done = subprocess.run(["cdo", "-s", "showlevel", "run_r1.nc"], capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr) == (["2", "10"], "")
