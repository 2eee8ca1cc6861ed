import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import fit, gaussian_fields, months, rain, runs
from xtm.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, fields, model):
    monkeypatch.chdir(tmp_path)
    fields.to_netcdf("in.nc")
    model.save("model.nc")
    return tmp_path


def run(command):
    try:
        return main(command.split())
    except SystemExit as exit:
        return exit.code


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_files_as_members_through_to_an_ensemble(fields, model, output, capsys):
    for k, member in enumerate(fields):
        member.assign_coords(lat=member["lat"] + 1e-6 * k).to_netcdf(f"m{k}.nc")
    assert run(f"fit {' '.join(f'm{k}.nc' for k in range(8))} --var tas -o new.nc") == 0
    assert run(f"sample new.nc -n 5 --seed 0 -o {output}") == 0
    assert run(f"sample new.nc -n 7 --seed 0 -o {output} --force") == 0
    options = {"consolidated": False} if output.endswith("zarr") else {}
    xr.testing.assert_equal(xr.load_dataset(output, **options)["tas"], model.sample(7, rng=0))
    assert run("info new.nc --parameters") == 0
    assert "smoothness =" in capsys.readouterr().out


def test_given_and_a_recorded_seed(fields, model):
    fields[0, :2].to_netcdf("obs.nc")
    assert run("sample model.nc -n 3 --given obs.nc -o out.nc -q") == 0
    written = xr.load_dataarray("out.nc")
    xr.testing.assert_equal(
        written, model.condition(fields[0, :2]).sample(3, rng=int(written.xtm_seed))
    )


def test_each_given_file_has_its_own_error_and_weights(fields, model):
    coarse = fields[0].coarsen(lat=2, lon=2, boundary="trim").mean()
    places = {"lat": [0.0, 5.0], "lon": [171.0, 184.0]}
    gauges = fields[0].interp({name: xr.DataArray(x, dims="gauge") for name, x in places.items()})
    sd = xr.DataArray([0.1, 0.4], dims="gauge")
    coarse.to_netcdf("coarse.nc")
    xr.Dataset({"tas": gauges, "sd": sd}).to_netcdf("gauges.nc")
    given = "--given coarse.nc --over cells --given gauges.nc --error sd"
    assert run(f"sample model.nc -n 3 --seed 0 {given} -o out.nc") == 0
    expected = model.condition(coarse, over="cells").condition(gauges, error=sd).sample(3, rng=0)
    xr.testing.assert_equal(xr.load_dataarray("out.nc"), expected)


def test_gaps_are_learned_from_and_filled(fields):
    gappy = fields.where(np.random.default_rng(0).random(fields.shape) > 0.2)
    gappy.to_netcdf("gappy.nc")
    assert run("fit gappy.nc --missing fill --method gaussian -o new.nc") == 0
    assert run("fill new.nc gappy.nc -n 2 --seed 0 --error 0.1 -o out.nc") == 0
    expected = xtm.load("new.nc").fill(gappy, 2, rng=0, error=0.1)
    xr.testing.assert_equal(xr.load_dataarray("out.nc"), expected)


def test_parts_of_one_run_are_not_filled_as_two_runs(capsys):
    da = runs(np.arange(12), 1)[0]
    fit(da, time="time", method="gaussian").save("runs.nc")
    da[:6].to_netcdf("a.nc")
    da[6:].to_netcdf("b.nc")
    assert run("fill runs.nc a.nc b.nc -n 1 -o out.nc") == 1
    assert "join them first" in capsys.readouterr().err


def test_options_reach_the_fit():
    rain().to_netcdf("rain.nc")
    flags = "--bounds 0 none --method gaussian --parameters smoothness=0.5 --neighbors 5"
    assert run(f"fit rain.nc -o new.nc {flags} --isel member=0:9") == 0
    expected = fit(
        rain()[:9], bounds=(0, None), method="gaussian", parameters={"smoothness": 0.5}, neighbors=5
    )
    assert xtm.load("new.nc").parameters == expected.parameters


def test_runs_in_different_calendars_with_a_forcing():
    da = runs(months(3))
    da[0].to_netcdf("a.nc")
    da[1].assign_coords(time=months(3, calendar="standard")).to_netcdf("b.nc")
    xr.DataArray([0.0, 1, 2], {"year": [2000, 2001, 2002]}, name="gmt").to_netcdf("past.nc")
    xr.DataArray(np.ones(24), {"time": months(2, "2050")}, name="gmt").to_netcdf("future.nc")
    assert run("fit a.nc b.nc --time time --forcing past.nc -o new.nc") == 0
    assert run("sample new.nc -n 2 --forcing future.nc -o out.nc") == 0
    assert xr.load_dataarray("out.nc").indexes["time"].equals(months(2, "2050"))


BAD = {
    "sample model.nc -n 1 -o out.nc --error 1": "observations of --given",
    "sample model.nc -n 1 -o out.nc --given in.nc --over blocks": "is not 'cells', 'steps', a",
    "fit in.nc -o model.nc": "exists. Pass --force",
    "sample model.nc -n 1 -o in.nc": "exists. Pass --force",
    "sample model.nc -n 1 -o . --force": "is a folder",
    "fit absent.nc -o new.nc": "no file absent.nc",
    "fit text.nc -o new.nc": "cannot be read",
    "fit in.nc --var pr -o new.nc": "no variable 'pr'",
    "fit in.nc --dim run -o new.nc": "not a dimension",
    "fit in.nc shifted.nc --dim member -o new.nc": "another grid",
    "fit in.nc --bounds 0 lots -o new.nc": "neither a number",
    "fit in.nc --isel member=99 -o new.nc": "out of range",
    "fit in.nc -o absent/new.nc": "does not exist",
    "sample in.nc -n 1 -o out.nc": "not an xtm model",
    "sample model.nc -n 0 -o out.nc": "at least 1",
    "sample model.nc -n 1 --given in.nc -o out.nc": "takes one field",
    "sample model.nc -o out.nc": "required",
    "info text.nc": "not a NetCDF file",
}


@pytest.mark.parametrize("command", BAD)
def test_bad_input_gets_one_line_and_changes_nothing(command, fields, folder, capsys):
    Path("text.nc").write_text("not NetCDF")
    fields.assign_coords(lon=fields["lon"] + 1).to_netcdf("shifted.nc")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert run(command) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("xtm: error: ")
    assert BAD[command] in line
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.slow
def test_a_terminated_job_leaves_no_partial_output(folder):
    before = set(folder.iterdir())
    command = [
        sys.executable,
        "-m",
        "xtm",
        *["sample", "model.nc", "-n", "5000000", "-o", "out.nc", "-q"],
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
        while job.poll() is None and not list(folder.glob(".xtm-partial-*/new/out.nc")):
            time.sleep(0.05)
        time.sleep(0.5)
        job.send_signal(signal.SIGTERM)
        assert "Interrupted" in job.communicate(timeout=60)[1]
    assert set(folder.iterdir()) == before


def test_demo_without_data_says_so_and_simulates(monkeypatch, capsys):
    def offline(**options):
        raise OSError("Could not fetch the data.")

    monkeypatch.setattr(xtm.datasets, "cesm_le_americas", offline)
    assert run("demo -q") == 0
    printed = capsys.readouterr().out
    assert "simulated ensemble instead" in printed
    assert "held-out simulated fields the CRPS is" in printed
    assert xr.load_dataarray("xtm-demo/ensemble.nc").sizes["realization"] == 1000
    assert Path("xtm-demo/fields.png").stat().st_size > 50_000


def test_evaluate_prints_the_verdict(fields, model, capsys):
    assert run("evaluate model.nc") == 0
    assert capsys.readouterr().out.strip() == model.evaluate().verdict
    for k, field in enumerate(gaussian_fields(6, seed=1) + 5):
        field.to_dataset().assign(other=field).to_netcdf(f"new{k}.nc")
    assert run(f"evaluate model.nc {' '.join(f'new{k}.nc' for k in range(6))}") == 0
    printed = capsys.readouterr().out
    assert "6 held-out fields" in printed
    assert "Do not trust the means" in printed
    assert "--time" in printed
    assert run("evaluate model.nc --isel member=0:3") == 1
    assert "select from files" in capsys.readouterr().err
