"""The areas by which the default forcing weights the cells."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import quick_fit
from xtm.cli import main
from xtm.labels.place.areas import grid_areas
from xtm.labels.place.coordinates import locate

EDGES = np.array([-90.0, -80, -30, 0, 10, 90])
ZONES = np.diff(np.sin(np.radians(EDGES))) / 2


def field(lat, lon):
    return xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon}, name="tas")


def areas(da, beside=None):
    beside = {} if beside is None else beside.variables
    return grid_areas(da, beside, locate(da), da.notnull().values.ravel()).reshape(da.shape)


def bounded():
    ds = field(EDGES[:-1] + 5, [0.0, 120, 240]).to_dataset()
    ds["lat"].attrs["bounds"] = "lat_edges"
    return ds.assign(
        lat_edges=(("lat", "nv"), np.c_[EDGES[:-1], EDGES[1:]]),
        lon_bnds=(("lon", "nv"), [[300, 60], [60, 180], [180, 300]]),
    )


@pytest.mark.parametrize("lat", [np.arange(-88.0, 90, 4), np.arange(90.0, -91, -3)])
@pytest.mark.parametrize("lon", [np.arange(0.0, 360, 30), np.arange(-180.0, 181, 5)])
def test_a_global_grid_has_the_areas_of_the_sphere(lat, lon):
    da = field(lat, lon)
    found = areas(da)
    assert found.sum(axis=1) @ np.sin(np.radians(lat)) ** 2 == pytest.approx(1 / 3, abs=3e-4)
    assert found.sum(axis=0) @ np.cos(np.radians(lon)) == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(areas(da.stack(cell=["lat", "lon"])), found.ravel())


def test_a_region_across_the_seam_and_with_a_hole_has_equal_columns():
    found = areas(field([0.0, 5], [340.0, 350, 0, 10, 60, 70]))
    np.testing.assert_allclose(found.sum(axis=0), 1 / 6)


def test_bounds_are_used():
    ds = bounded()
    np.testing.assert_allclose(areas(ds["tas"], ds), np.outer(ZONES, [1 / 3] * 3))


def test_the_corners_of_a_mesh_are_used():
    lon, half = np.array([0.0, 10, 20]), np.array([[1.0], [2], [3]])
    ds = xr.Dataset(
        {"tas": ("cell", np.zeros(3))}, {"lon": ("cell", lon), "lat": ("cell", 0 * lon)}
    )
    ds["lon_bnds"] = ("cell", "nv"), lon[:, None] + half * [-1, 1, 0, np.nan]
    ds["lat_bnds"] = ("cell", "nv"), half * [-1, -1, 1, np.nan]
    np.testing.assert_allclose(areas(ds["tas"], ds), np.array([1, 4, 9]) / 14, rtol=0.01)


def test_cell_measures_come_first_and_faulty_ones_get_a_warning():
    ds = bounded().assign(areacella=(("lon", "lat"), np.arange(1.0, 16).reshape(3, 5)))
    ds["tas"].attrs["cell_measures"] = "area: areacella volume: volcella"
    np.testing.assert_allclose(areas(ds["tas"], ds), ds["areacella"].T / 120)
    np.testing.assert_allclose(areas(ds.set_coords("areacella")["tas"]), ds["areacella"].T / 120)
    ds["areacella"][0, 0] = np.nan
    with pytest.warns(UserWarning, match="no positive area for 1 cell"):
        np.testing.assert_allclose(areas(ds["tas"], ds), areas(ds["tas"]))


def test_the_default_forcing_has_the_files_areas_in_python_and_on_the_command_line(tmp_path):
    ds = bounded()
    noise = xr.DataArray(
        np.random.default_rng(0).normal(size=(12, 5, 3)), dims=("time", "lat", "lon")
    )
    ds["tas"] = (noise / 100 + ds["lat"]).assign_coords(time=np.arange(12))
    ds.to_netcdf(tmp_path / "run.nc")
    line = f"fit {tmp_path}/run.nc --var tas --time time --method gaussian -q -o {tmp_path}/m.nc"
    assert not main(line.split())
    for model in (quick_fit(ds, time="time"), xtm.load(tmp_path / "m.nc")):
        np.testing.assert_allclose(model.forcing["area_mean"], ZONES @ ds["lat"].values, atol=0.01)
