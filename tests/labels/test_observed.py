"""The weights of points between cells, and of coarser cells, on grids of every kind."""

import numpy as np
import pytest
import xarray as xr

from helpers import gaussian_fields, quick_fit
from xtm.labels.observed.coarse import overlaps
from xtm.labels.observed.points import interpolation
from xtm.labels.place.coordinates import locate


def grid(lat, lon):
    values = np.random.default_rng(0).normal(size=(len(lat), len(lon)))
    return xr.DataArray(values, {"lat": lat, "lon": lon}, ("lat", "lon"))


def points(lat, lon):
    return locate(xr.DataArray(np.zeros(len(lat)), {"lat": ("n", lat), "lon": ("n", lon)}, "n"))


def means(fine, coarse, **where):
    weights = overlaps(locate(fine, **where), locate(coarse, **where), "It")
    with np.errstate(invalid="ignore"):
        return (weights @ fine.values.ravel() / weights.sum(axis=1)).reshape(coarse.shape)


def sheared(da):
    lat, lon = xr.broadcast(da["lat"], da["lon"])
    coords = {"lat": (("y", "x"), (lat + lon / 5).values), "lon": (("y", "x"), lon.values)}
    return xr.DataArray(da.values, coords, ("y", "x"))


GLOBE = grid(np.arange(-75.0, 90, 30), np.arange(0.0, 360, 30))


@pytest.mark.parametrize(
    "arrange",
    [lambda da: da, lambda da: da.T[::-1, ::-1], lambda da: da.roll(lon=5, roll_coords=True)],
)
def test_points_are_bilinear_across_the_seam_and_up_to_the_pole(arrange):
    da = arrange(GLOBE)
    found = interpolation(locate(da), points([0, 15, 90.0], [-15, 40, 30.0])) @ da.values.ravel()
    expected = GLOBE[2:4, [0, -1]].mean(), GLOBE[3].interp(lon=40), GLOBE[-1, 1]
    np.testing.assert_allclose(found, expected)


def test_a_region_across_the_meridian_ends_half_a_cell_beyond_its_last():
    weights = interpolation(
        locate(grid([0, 10], [0, 10, 350])), points([0] * 4, [-5, 14, 16, 180.0])
    )
    np.testing.assert_allclose(
        weights.toarray()[:, :3], [[0.5, 0, 0.5], [0, 1, 0], [0] * 3, [0] * 3]
    )


def test_on_other_grids_a_point_is_a_mean_of_three_cells_around_it():
    da, generator = sheared(grid(np.arange(10.0), np.arange(10.0))), np.random.default_rng(0)
    lat, lon = generator.uniform(2, 8, (2, 50))
    weights = interpolation(locate(da), points(np.r_[lat, 30], np.r_[lon, 5]))
    assert weights.min() >= 0
    assert [*np.diff(weights.indptr)] == [3] * 50 + [0]
    np.testing.assert_allclose(weights[:50] @ da["lat"].values.ravel(), lat, atol=0.01)
    np.testing.assert_allclose(weights[:50] @ da["lon"].values.ravel(), lon, atol=0.01)


@pytest.mark.parametrize("boundary", ["trim", "pad"])
def test_blocks_are_recognised_on_an_uneven_grid(boundary):
    da = grid(np.arange(8.0) ** 1.3, np.arange(7.0)).rename(lat="y", lon="x")
    sizes = da["y"].copy(data=np.gradient(da["y"].values)) * xr.ones_like(da)
    total, area = (x.coarsen(y=3, x=2, boundary=boundary).sum() for x in (da * sizes, sizes))
    np.testing.assert_allclose(means(da, total, xy=("x", "y")), total / area)


def test_another_grid_shares_out_the_cells_and_keeps_the_global_mean():
    coarse = grid([60.0, 0, -60], np.arange(-180.0, 180, 72))
    found = coarse.copy(data=means(GLOBE, coarse))
    ours, theirs = (x.weighted(np.cos(np.radians(x["lat"]))).mean() for x in (GLOBE, found))
    assert float(theirs) == pytest.approx(float(ours))
    shares = np.array([21, 30, 21]) / 72  # of the cells at 150°, 180° and 210°
    assert float(found[1, 0]) == pytest.approx(GLOBE[2:4, 5:8].mean("lat").values @ shares)


@pytest.mark.parametrize(
    ("first", "size", "boundary"), [(0, 4, "trim"), (0, 5, "pad"), (3, 2, "trim")]
)
def test_blocks_of_a_curvilinear_grid(first, size, boundary):
    da = sheared(grid(np.arange(18.0) / 10, np.arange(14.0) / 10))
    coarse = da[first:, first:].coarsen(y=size, x=size, boundary=boundary).mean()
    np.testing.assert_allclose(means(da, coarse), coarse, atol=0.06)


def test_boxes_that_a_curvilinear_grid_does_not_fill_have_no_cells():
    da = sheared(grid(np.arange(20.0), np.arange(20.0)))
    found = means(da, grid([-2.0, 6, 14], [4.0, 12, 20]))
    assert np.isfinite(found).tolist() == [[False] * 3, [True, True, False], [True, True, False]]


def test_edges_that_have_to_be_guessed_are_pointed_out():
    da, coarse = (sheared(grid(*[np.arange(0.0, 12, step)] * 2)) for step in (1, 2.6))
    with pytest.warns(UserWarning, match="edges are guessed"):
        means(da, coarse.rename(y="row"))


def test_masked_cells_are_left_out_of_a_mean_and_constant_ones_count():
    da = gaussian_fields(lat=[-1, 1], lon=np.arange(6.0), range_km=100.0)
    da[:, 0, 0], da[:, 0, 2], da[:, :, 4:] = np.nan, 5.0, np.nan
    model, coarse = quick_fit(da), da[0].coarsen(lat=2, lon=2).mean()
    with pytest.warns(UserWarning, match="1 value where the model's cells are masked"):
        drawn = model.condition(coarse.fillna(0), over="cells").sample(3, rng=0)
    assert abs(drawn.coarsen(lat=2, lon=2).mean() - coarse).max() < 1e-12
    with pytest.warns(UserWarning, match="weight on masked cells"):
        model.condition(0.5, over=xr.ones_like(da[0]) / 12)


def test_coarse_cells_beyond_the_map_are_left_out_with_a_warning(model, fields):
    coarse = fields[0].coarsen(lat=2, lon=2, boundary="trim").mean()
    with pytest.warns(UserWarning, match="3 coarse cells of 12 wholly or partly outside"):
        model.condition(
            coarse.reindex(lon=[157.5, *coarse["lon"].values], fill_value=0), over="cells"
        )


def test_weights_and_errors_are_matched_to_the_observations_by_label(model, fields):
    halves = xr.concat([fields["lat"] < 0, fields["lat"] > 0], "half") * xr.ones_like(fields[0])
    weights = (halves / 21).assign_coords(half=["south", "north"])
    observed = xr.DataArray([1.0, 0.2], {"half": ["north", "south"]})
    error = xr.DataArray([1.0, 0], {"half": ["south", "north"]})
    drawn = model.condition(observed, over=weights, error=error).sample(20, rng=0)
    np.testing.assert_allclose(drawn[:, 3:].mean(["lat", "lon"]), 1)
    assert drawn[:, :3].mean(["lat", "lon"]).std() > 0.1
