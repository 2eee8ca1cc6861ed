"""Files written from samples are sound."""

import json

import numpy as np
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

from helpers import fit, months, runs
from xtm.cli.outputs import write_ensemble


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """From a packed file with bounds, ranges and a grid mapping."""
    ds = (280 + runs(months(3, calendar="360_day"))).astype("float32").to_dataset(name="tas")
    span = np.float32([ds["tas"].min(), ds["tas"].max()])
    ds["tas"].attrs = {
        "standard_name": "air_temperature",
        "units": "K",
        "actual_range": span,
        "valid_range": span,
    }
    ds["tas"].attrs |= {
        "grid_mapping": "crs",
        "cell_measures": "area: areacella",
        "units_metadata": "temperature: on_scale",
    }
    ds["crs"] = ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"})
    ds["lat_bnds"] = ds["lat"] + xr.DataArray([-2.5, 2.5], dims="bnds")
    ds["lat"].attrs["bounds"] = "lat_bnds"
    packing = {
        "dtype": "int16",
        "scale_factor": np.ptp(span) / 65000,
        "add_offset": span.mean(),
        "_FillValue": -32768,
    }
    ds.to_netcdf(path := tmp_path_factory.mktemp("packed") / "in.nc", encoding={"tas": packing})
    return fit(xr.load_dataset(path)["tas"], time="time").sample(60, rng=0), span


@pytest.mark.filterwarnings("ignore")
def test_a_cf_checker_finds_no_fault(samples, tmp_path):
    write_ensemble(samples[0], tmp_path / "out.nc", progress=False)
    CheckSuite.load_all_available_checkers()
    options = {"output_filename": str(tmp_path / "report.json"), "output_format": "json"}
    ComplianceChecker.run_checker(str(tmp_path / "out.nc"), ["cf:1.11"], 0, "normal", **options)
    report = json.loads((tmp_path / "report.json").read_text())["cf:1.11"]
    assert report["possible_points"] > 30
    assert [
        m
        for level in ("high", "medium")
        for check in report[f"{level}_priorities"]
        for m in check["msgs"]
    ] == []


@pytest.mark.parametrize("form", ["netcdf", "zarr"])
def test_write_read_and_write_again(samples, form, tmp_path):
    original, span = samples
    assert original.max() > span[1]
    assert original["realization"].standard_name == "realization"
    assert not {"valid_range", "actual_range", "grid_mapping", "cell_measures"} & {*original.attrs}
    assert "bounds" not in original["lat"].attrs
    current = original
    for path in (tmp_path / "first", tmp_path / "second"):
        if form == "zarr":
            current.to_zarr(path, consolidated=False)
            current = xr.open_zarr(path, consolidated=False)["tas"].load()
        else:
            current.to_netcdf(path)
            current = xr.load_dataarray(path)
        xr.testing.assert_identical(current, original)
    assert current["time"].dt.calendar == "360_day"
    assert (current.xtm_method, current.xtm_seed) == ("adaptive", "0")


def test_a_grid_mapping_that_came_along_is_kept(fields, tmp_path):
    da = fields.assign_coords(
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"})
    ).assign_attrs(grid_mapping="crs")
    fit(da).sample(1).to_netcdf(tmp_path / "out.nc")
    written = xr.load_dataset(tmp_path / "out.nc", decode_coords=False)
    assert written[written["tas"].grid_mapping].grid_mapping_name == "latitude_longitude"
