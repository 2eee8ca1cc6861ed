import numpy as np
import pytest

from xtm.geometry.space import on_sphere
from xtm.texture.raster import Raster


def raster(lat, lon):
    """Cells are numbered as a fit does it: by latitude, and then by longitude from 0."""
    lat, lon = np.meshgrid(lat, lon, indexing="ij")
    cell = np.unique(1000 * lat + lon % 360, return_inverse=True)[1].reshape(lat.shape)
    return Raster.of(cell, on_sphere(lat.ravel(), lon.ravel()).reshape(*lat.shape, 3))


LAT = np.arange(-90.0, 91, 20)


@pytest.mark.parametrize("lon", [range(0, 360, 30), range(-180, 181, 30), range(330, -1, -30)])
def test_a_global_grid_goes_round_however_it_is_stored(lon):
    found = raster(LAT[::-1], np.array(lon, float))
    assert found.wraps
    np.testing.assert_array_equal(found.cell, np.arange(120).reshape(10, 12))


def test_a_region_across_greenwich_is_put_together():
    stored, natural = raster(LAT, np.r_[0:40:10, 330:360:10]), raster(LAT, np.r_[-30:40:10])
    assert not stored.wraps
    np.testing.assert_array_equal(stored.cell, natural.cell)


def test_two_separate_regions_are_no_image():
    assert raster(LAT, np.r_[0:40:10, 150:190:10]) is None


@pytest.mark.parametrize("lon", [range(0, 360, 30), range(0, 100, 10)])
def test_the_splines_add_up_to_one(lon):
    np.testing.assert_allclose(raster(LAT, np.array(lon, float)).splines(4).sum(axis=1), 1)
