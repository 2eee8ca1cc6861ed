import numpy as np
import pytest

from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.geometry.space import on_sphere


def haversine(lat, lon):
    phi, lam = np.radians(lat), np.radians(lon)
    half = np.sin((phi[:, None] - phi) / 2) ** 2
    half += np.cos(phi[:, None]) * np.cos(phi) * np.sin((lam[:, None] - lam) / 2) ** 2
    return 2 * 6371 * np.arcsin(np.sqrt(half))


def brute_force(distance, order, candidates):
    while left := [cell for cell in candidates if cell not in order]:
        order.append(left[distance[np.ix_(left, order)].min(axis=1).argmax()])
    return order


def grid_points(lat, lon):
    return on_sphere(*(a.ravel() for a in np.meshgrid(lat, lon, indexing="ij")))


@pytest.mark.parametrize(
    ("lat_range", "lon_range"),
    [((-20, 20), (160, 200)), ((70, 90), (-180, 180)), ((-90, 90), (0, 360))],
    ids=["dateline", "pole", "globe"],
)
def test_order_and_neighbours_equal_brute_force(lat_range, lon_range):
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(*lat_range, 300), (rng.uniform(*lon_range, 300) + 180) % 360 - 180
    points, distance = on_sphere(lat, lon), haversine(lat, lon)
    centre = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    expected = brute_force(distance, [centre], range(300))

    ordering = maximin(points, 12)

    assert ordering.order.tolist() == expected
    for i in range(1, 300):
        earlier = distance[expected[i], expected[:i]]
        assert ordering.neighbors[i, :i].tolist() == np.argsort(earlier)[:12].tolist()
        assert ordering.distance(points)[i] == pytest.approx(earlier.min())


def test_observed_cells_come_first_and_the_rest_follow_by_maximin():
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform(0, 40, (2, 150))
    first = lat < 15
    order = maximin(on_sphere(lat, lon), 5, first).order.tolist()
    distance = haversine(lat, lon)
    leading = brute_force(distance, order[:1], np.flatnonzero(first))
    assert order == brute_force(distance, leading, range(150))


@pytest.mark.parametrize("lon", [np.arange(0, 360, 15.0), np.arange(10, 34.0)])
def test_round_off_does_not_upset_ties(lon):
    points = grid_points(np.arange(-75, 76, 15.0), lon)
    shaken = points * (1 + 4e-16 * np.random.default_rng(0).standard_normal(points.shape))
    one, other = maximin(points, 30), maximin(shaken, 30)
    np.testing.assert_array_equal(one.order, other.order)
    np.testing.assert_array_equal(one.neighbors, other.neighbors)


@pytest.mark.parametrize("cells", [1, 2, 3, 5, 6, 17])
def test_small_sets_have_positive_distances(cells):
    points = np.random.default_rng(cells).uniform(size=(cells, 2))
    ordering = maximin(points, 30)
    assert sorted(ordering.order) == list(range(cells))
    assert (ordering.distance(points) > 0).all()


def test_a_level_depends_on_earlier_levels_only():
    ordering = maximin(grid_points(np.arange(20.0), np.arange(20.0)), 10)
    done = {-1, *range(50)}
    for level in ordering.levels(50):
        assert set(ordering.neighbors[level].ravel()) <= done
        done |= set(level)
    assert len(done) == 401


def test_pools_keep_constants_and_widen():
    points = grid_points(np.arange(40.0), np.arange(40.0))
    pools = list(Pools(points, maximin(points, 1).order))
    noise = np.random.default_rng(0).standard_normal(len(points))
    for pool in pools:
        np.testing.assert_allclose(pool(np.full(len(points), 3.0)), 3)
    assert (np.diff([pool(noise).std() for pool in pools]) < 0).all()
