import numpy as np

from xtm.geometry.area import areas
from xtm.geometry.space import on_sphere


def test_a_grid_of_latitudes_goes_by_their_cosine_in_any_order():
    lat, lon = (x.ravel() for x in np.meshgrid(np.arange(-20.0, 76, 2), np.arange(150.0, 220, 2.5)))
    order = np.random.default_rng(0).permutation(lat.size)
    expected = np.cos(np.radians(lat[order]))
    found = areas(on_sphere(lat[order], lon[order]))
    np.testing.assert_allclose(found, expected / expected.sum(), rtol=0.1)


def test_stations_go_by_their_density():
    points = np.random.default_rng(0).random((2000, 2))
    points[:1600, 0] /= 2
    points[1600:, 0] = 0.5 + points[1600:, 0] / 2
    assert 0.45 < areas(points)[:1600].sum() < 0.55
