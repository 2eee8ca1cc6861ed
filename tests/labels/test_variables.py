"""Datasets and levels come back as they went in."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import changed, gaussian_fields, months, on_levels, quick_fit, weather, weather_runs


@pytest.fixture(scope="module")
def ds():
    ds = on_levels()
    edges = np.stack([ds["lat"] - 2.5, ds["lat"] + 2.5], axis=1)
    ds = ds.assign(lat_bnds=(("lat", "side"), edges), land=ds["p"][0] > 1000)
    ds["lat"].attrs["bounds"] = "lat_bnds"
    return ds.assign(p=ds["p"].astype("float32")).assign_attrs(comment="a test")


@pytest.fixture(scope="module")
def model(ds):
    return quick_fit(ds, levels="level")


def test_samples_have_each_variables_levels_masks_units_and_type(ds, model):
    drawn = model.sample(4, rng=0)
    for name in "tp":
        assert drawn[name].dims == ("realization", *ds[name].dims[1:])
        assert (drawn[name].dtype, drawn[name].units) == (ds[name].dtype, ds[name].units)
        np.testing.assert_array_equal(drawn[name][0].isnull(), ds[name][0].isnull())
    assert (drawn["t"].sel(level=10) == 220).all()
    assert drawn["level"].identical(ds["level"])


def test_what_is_no_field_is_carried_along(ds, model):
    drawn = model.sample(2, rng=0)
    xr.testing.assert_equal(drawn[["lat_bnds", "land"]], ds[["lat_bnds", "land"]])
    assert (drawn["lat"].attrs["bounds"], drawn.attrs["comment"]) == ("lat_bnds", "a test")
    assert [*model.parameters] == ["t, level=1000", "t, level=850", "p"]


def test_lazy_samples_are_the_same_and_can_be_written(model, tmp_path):
    lazy = model.sample(5, rng=0, chunks={"realization": 2, "level": 1})
    assert lazy["t"].chunks[:2] == ((2, 2, 1), (1, 1, 1))
    lazy.to_netcdf(tmp_path / "new.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "new.nc"), model.sample(5, rng=0))


def test_normal_scores_go_there_and_back_in_any_layout(ds, model):
    turned = ds.isel(level=[2, 0, 1], lat=slice(None, None, -1)).transpose("lon", ...)
    xr.testing.assert_allclose(
        model.from_normal(model.to_normal(turned))[["t", "p"]], ds[["t", "p"]]
    )
    xr.testing.assert_allclose(model.log_prob(turned), model.log_prob(ds))
    assert model.log_prob(ds).dims == ("member",)


def test_a_saved_model_is_the_same(ds, model, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded = xtm.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.sample(3, rng=0), model.sample(3, rng=0))
    xr.testing.assert_identical(loaded.log_prob(ds), model.log_prob(ds))
    assert repr(loaded) == repr(model)
    assert "of its variance follows" in repr(model)
    assert "t, level=850" in model._repr_html_()


def test_one_variable_is_drawn_the_same_as_a_dataarray_and_as_a_dataset():
    da = gaussian_fields()
    one, other = (quick_fit(x).sample(3, rng=0) for x in (da, da.to_dataset()))
    xr.testing.assert_identical(other["tas"], one)


def test_a_dataarray_may_have_several_dimensions_of_levels_without_labels():
    da = weather(8).to_dataarray("band").drop_vars("band")
    da = xr.concat([da, da**2 + gaussian_fields(seed=9)], "category").transpose(
        "member", "lat", ...
    )
    drawn = quick_fit(da, levels=["band", "category"]).sample(50, rng=0)
    assert drawn.dims == ("realization", *da.dims[1:])
    np.testing.assert_allclose(drawn.mean("realization"), da.mean("member"), rtol=0.02)


def test_staggered_variables_keep_their_grids_and_their_link():
    ds = weather(30)
    between = ds["t"].rolling(lon=2).mean()[..., 1:].rename(lon="slon")
    between["slon"] = ("slon", between["slon"].values - 2.5, {"units": "degrees_east"})
    drawn = quick_fit(ds.assign(t=between)).sample(300, rng=0)
    assert drawn["t"].dims == ("realization", "lat", "slon")
    assert np.corrcoef(drawn["t"][:, 2, 2], drawn["p"][:, 2, 2])[0, 1] > 0.7


def test_known_moments_and_parameters_may_differ_by_variable():
    options = {"standardize": {"p": (990, 8)}, "parameters": {"t": {"smoothness": 1.5}}}
    model = quick_fit(weather(), **options)
    means = model.sample(400, rng=0).mean()
    assert [float(means["p"]), float(means["t"])] == pytest.approx([990, 280], abs=2)
    assert model.parameters["t"]["smoothness"] == 1.5 != model.parameters["p"]["smoothness"]


def test_bounds_of_time_are_carried_where_they_cover_the_samples(tmp_path):
    ds = weather_runs(months(3))
    ds["time_bnds"] = ("time", "side"), np.stack([ds["time"], ds.indexes["time"].shift(1, "MS")], 1)
    quick_fit(ds, time="time", forcing=ds["time"].dt.year).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    drawn = model.sample(1, time=slice("2001", "2001"))
    np.testing.assert_array_equal(drawn["time_bnds"], ds["time_bnds"][12:24])
    later = xr.DataArray(np.full(48, 2001), {"time": months(4)}, name="year")
    assert "time_bnds" not in model.sample(1, forcing=later)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds, {}, "levels="),
        (lambda ds: ds, {"levels": "depth"}, "'depth' is not a dimension"),
        (lambda ds: ds, {"levels": "level", "dim": "level"}, "named twice"),
        (lambda ds: ds, {"levels": "level", "bounds": {"pr": (0, None)}}, "bounds= names 'pr'"),
        (lambda ds: ds, {"levels": "level", "bounds": {"t": (0, 1)}}, "In t, level=1000: "),
        (
            lambda ds: ds.assign(p=changed(ds["p"], (0, 1, 1), np.nan)),
            {"levels": "level"},
            "In p: ",
        ),
        (
            lambda ds: ds.assign(u=ds["p"].drop_vars("lon").rename(lon="staggered")),
            {"levels": "level"},
            "staggered grid. Give it its own with assign_coords",
        ),
        (lambda ds: ds[["lat_bnds"]], {}, "holds no fields"),
    ],
)
def test_bad_input_names_the_variable_and_the_remedy(ds, change, options, message):
    with pytest.raises(ValueError, match=message):
        quick_fit(change(ds), **options)


def test_a_density_needs_every_variable_and_level(ds, model):
    with pytest.raises(ValueError, match="lacks p. Give every variable"):
        model.log_prob(ds[["t"]])
    with pytest.raises(ValueError, match="lacks t, level=850"):
        model.log_prob(ds.sel(level=[1000]))


def test_variables_must_have_the_same_steps():
    ds = weather_runs(np.arange(20))
    with pytest.raises(ValueError, match="differ in 3 of the steps"):
        quick_fit(ds.assign(p=ds["p"].where(ds["time"] != 4)), time="time")


def test_no_variable_is_frozen_or_lost_in_silence():
    ds = weather(8)
    with pytest.raises(ValueError, match="Rename its dimension"):
        quick_fit(ds.assign(p=ds["p"].rename(member="run")), "member")
    with pytest.raises(ValueError, match="In p: "):
        quick_fit(ds.assign(p=ds["p"].where(ds["member"] == 0)))
    for odd in (ds["p"].mean(["lat", "lon"]), ds["p"] * np.nan):
        with pytest.warns(UserWarning, match="'odd' is"):
            quick_fit(ds.assign(odd=odd))
    assert "upper_bounds" in quick_fit(ds.rename(p="upper_bounds")).parameters


@pytest.mark.filterwarnings("ignore:.*One field")
def test_the_mask_of_a_single_field_is_not_fitted():
    one = weather(1).isel(member=0)
    one["land"] = 1.0 * (one["p"] > one["p"].mean())
    xr.testing.assert_equal(quick_fit(one).sample(2)["land"], one["land"])


def test_lazy_samples_keep_their_labels_in_memory():
    da = weather(8).to_dataarray("lead").assign_coords(start=("lead", months(1)[:2]))
    lazy = quick_fit(da, levels="lead").sample(2, chunks=1)
    assert (lazy.name, lazy["start"].chunks) == (None, None)
