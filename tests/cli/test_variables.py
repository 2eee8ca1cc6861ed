"""Several variables and levels on the command line."""

import numpy as np
import pytest
import xarray as xr

from helpers import on_levels, rain, weather_runs
from xtm.cli import main

QUICK = "--method gaussian --neighbors 8 -q"


def run(command):
    return main(command.split())


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore:Some values sit on a bound")
def test_from_one_file_to_an_ensemble_given_one_variable(capsys):
    ds = on_levels().assign(pr=rain())
    ds["lat_bnds"] = ("lat", "side"), np.stack([ds["lat"] - 2.5, ds["lat"] + 2.5], axis=1)
    ds["lat"].attrs["bounds"] = "lat_bnds"
    ds.to_netcdf("all.nc")
    ds[["p"]].isel(member=0).to_netcdf("seen.nc")
    flags = "--var t --var p --var pr --levels level --bounds pr=0 none"
    assert not run(f"fit all.nc {flags} -o model.nc {QUICK}")
    assert not run("sample model.nc -n 20 --given seen.nc -o new.nc -q")
    drawn = xr.load_dataset("new.nc")
    assert drawn["t"].dims == ("realization", "level", "lat", "lon")
    assert float(drawn["pr"].min()) == 0
    np.testing.assert_array_equal(drawn["p"][5], ds["p"][0])
    np.testing.assert_array_equal(drawn[drawn["lat"].bounds], ds["lat_bnds"])
    assert not run("evaluate model.nc all.nc -n 30")
    assert not run("info model.nc --parameters")
    printed = capsys.readouterr().out
    assert "Joint behaviour" in printed
    assert "parameters of t, level=850" in printed


def test_each_variable_may_have_its_own_files_which_must_pair_up(capsys):
    ds = weather_runs(np.arange(30))
    for k in range(3):
        for name, height in (("t", 2.0), ("p", 0.0)):
            own = ds[[name]].isel(member=k).assign_coords(height=height)
            own.assign_attrs(variant_label=f"r{k}").to_netcdf(f"{name}{k}.nc")
    flags = f"--var t --var p --time time -o model.nc {QUICK}"
    assert run(f"fit t0.nc t1.nc t2.nc p0.nc p2.nc p1.nc {flags}")
    assert "their variant_label is r1 and r2" in capsys.readouterr().err
    assert run(f"fit t0.nc t1.nc t2.nc p0.nc {flags}")
    assert "Give each variable for each member" in capsys.readouterr().err
    assert not run(f"fit t0.nc t1.nc t2.nc p0.nc p1.nc p2.nc {flags}")
    assert not run("sample model.nc -n 10 -o new.zarr -q")
    drawn = xr.open_zarr("new.zarr", consolidated=False).load()
    assert float(xr.corr(drawn["t"], drawn["p"])) == pytest.approx(0.8, abs=0.1)


def test_a_dimension_of_levels_is_pointed_to_its_flag(capsys):
    on_levels()["t"].to_netcdf("t.nc")
    assert run(f"fit t.nc -o model.nc {QUICK}")
    assert "--levels level" in capsys.readouterr().err
