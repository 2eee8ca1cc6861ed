"""Variables that never decrease from one to the next."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xtm
from helpers import fit, in_short_pieces, jacobian, quick_fit, rain, runs, temperatures
from xtm.cli import main
from xtm.layers.rising import uncrossed
from xtm.model.order import in_order, unordered

ORDER = ("tmin", "tas", "tmax")


def crossed(ds, names=ORDER):
    return sum(int((ds[low] > ds[high]).sum()) for low, high in pairwise(names))


@pytest.fixture(scope="module")
def ds():
    return temperatures()


@pytest.fixture(scope="module")
def model(ds):
    return fit(ds, ordered=ORDER)


def test_without_the_option_samples_cross_and_the_fit_suggests_it(ds):
    with pytest.warns(UserWarning, match=r'never above.*ordered=\("tmin", "tas", "tmax"\)'):
        plain = quick_fit(ds)
    assert crossed(plain.sample(100, rng=0)) > 20


def test_variables_that_lie_far_apart_or_differ_in_units_get_no_suggestion(ds):
    quick_fit(ds.assign(tmin=ds["tmin"] - 50, tmax=ds["tmax"].assign_attrs(units="m")))


def test_samples_are_in_order_and_each_variable_keeps_its_distribution(model):
    drawn, truth = model.sample(3000, rng=0), temperatures(3000, seed=1)
    assert crossed(drawn) == 0
    ours, real = (x.assign(range=x["tmax"] - x["tmin"]) for x in (drawn, truth))
    for name in (*ORDER, "range"):
        assert stats.ks_2samp(ours[name].values.ravel(), real[name].values.ravel())[0] < 0.08
    assert (ours["range"] < 0.2).mean() < 0.01
    assert "tmin ≤ tas ≤ tmax" in repr(model)


def test_a_saved_model_and_lazy_samples_draw_the_same(model, tmp_path):
    model.save(tmp_path / "model.nc")
    lazy = xtm.load(tmp_path / "model.nc").sample(20, rng=3, chunks=7)
    xr.testing.assert_identical(lazy.compute(), model.sample(20, rng=3))


@pytest.mark.parametrize("names", [["tmin"], ["tmax"], ["tas"], ["tmin", "tmax"]])
def test_conditional_samples_are_in_order_and_keep_what_was_observed(model, names):
    observed = temperatures(1, seed=5).isel(member=0)[names]
    drawn = model.condition(observed).sample(200, rng=0)
    assert crossed(drawn) == 0
    for name in names:
        assert (drawn[name] == observed[name]).all()
    assert (drawn["tmin"] == drawn["tas"]).mean() < 0.01


def test_noisy_observations_are_met_as_closely_as_their_errors_say(model):
    observed = temperatures(1, seed=5).isel(member=0)[["tmin"]]
    drawn = model.condition(observed, error=0.01).sample(100, rng=0)
    assert crossed(drawn) == 0
    assert 0.005 < (drawn["tmin"] - observed["tmin"]).std() < 0.02


def test_exact_means_of_two_variables_are_met_in_order(model, ds):
    weights = xr.ones_like(ds["tas"][0]).drop_attrs() / ds["tas"][0].size
    drawn = model.condition(xr.Dataset({"tmin": -0.5, "tmax": 0.5}), over=weights).sample(50, rng=0)
    assert crossed(drawn) == 0
    np.testing.assert_allclose(drawn["tmin"].mean(["lat", "lon"]), -0.5, atol=1e-4)
    np.testing.assert_allclose(drawn["tmax"].mean(["lat", "lon"]), 0.5, atol=1e-4)
    with pytest.raises(ValueError, match="contradict the order"):
        model.condition(xr.Dataset({"tmin": 1, "tmax": 0.5}), over=weights).sample(2, rng=0)


def test_fill_is_in_order_and_swaps_a_few_crossed_values(model):
    fields, generator = temperatures(20, seed=6), np.random.default_rng(0)
    gappy = fields.map(lambda da: da.where(generator.random(da.shape) > 0.4), keep_attrs=True)
    for name, value in zip(ORDER, (1.0, np.nan, -1.0), strict=True):
        gappy[name][0, 0, 0] = value
    with pytest.warns(UserWarning, match="breaks tmin ≤ tas ≤ tmax in 1 place"):
        filled = model.fill(gappy, 10, rng=0)
    assert crossed(filled) == 0
    assert (filled["tmin"][:, 0, 0, 0] == -1).all()
    assert not abs(filled - gappy).isel(member=slice(1, None)).to_array().max()


def test_observations_that_contradict_the_order_are_refused(model, ds):
    with pytest.raises(ValueError, match="too many to mend"):
        model.condition(ds.isel(member=0).rename(tmin="tmax", tmax="tmin"))


def test_the_density_is_that_of_the_draws(model):
    whole, drawn = model._whole, model.sample(4, rng=0)
    back = model.from_normal(model.to_normal(drawn))
    np.testing.assert_allclose(back.to_array(), drawn.to_array(), atol=1e-6)
    plain = np.random.default_rng(0).normal(size=(3, 1, 12))

    def ordered(x):
        return np.array(in_order(whole.models, whole.chains, [*x], {}))

    found, log_slope = unordered(whole.models, whole.chains, [*ordered(plain)])
    np.testing.assert_allclose(found, plain, atol=1e-6)
    assert -log_slope[0] == pytest.approx(np.linalg.slogdet(jacobian(ordered, plain))[1], abs=1e-3)
    with pytest.raises(ValueError, match="equal in 48 places"):
        model.log_prob(drawn.assign(tas=drawn["tmin"]))


def test_a_few_crossed_training_values_are_swapped_and_many_are_refused(ds):
    pair = ds[["tmin", "tmax"]]
    swapped = pair.rename(tmin="tmax", tmax="tmin")
    few = pair.where(np.arange(200)[:, None, None] > 1, swapped)
    with pytest.warns(UserWarning, match="breaks tmin ≤ tmax in 24 places of 2,400"):
        mended = quick_fit(few, ordered=("tmin", "tmax"))
    xr.testing.assert_equal(
        mended.sample(2, rng=0), quick_fit(pair, ordered=["tmin", "tmax"]).sample(2, rng=0)
    )
    with pytest.raises(ValueError, match="too many to mend.*names the lowest first"):
        quick_fit(pair, ordered=("tmax", "tmin"))


def test_chains_may_share_a_variable_and_differ_in_masks_layout_and_precision(ds):
    dew = ds["tmin"] - (ds["tmax"] - ds["tmin"]).roll(member=1) / 4
    more = ds.assign(
        dew=dew.transpose("member", "lon", "lat").astype("float32"),
        tas=ds["tas"].where(ds["lat"] > 0),
    )
    drawn = quick_fit(more, ordered=[ORDER, ("dew", "tmin")]).sample(300, rng=0)
    assert (
        crossed(drawn) == crossed(drawn, ("dew", "tmin")) == crossed(drawn, ("tmin", "tmax")) == 0
    )
    assert drawn["tas"].isnull().mean() == pytest.approx(1 / 3)


def test_saturation_keeps_its_share_of_ties(ds):
    dew = ds["tas"] - (ds["tmax"] - ds["tmin"] - 1.4).clip(min=0)
    drawn = quick_fit(ds[["tas"]].assign(dew=dew), ordered=("dew", "tas")).sample(1000, rng=0)
    ours, real = (
        (x == y).values.mean() for x, y in ((drawn["dew"], drawn["tas"]), (dew, ds["tas"]))
    )
    assert 0.03 < real == pytest.approx(ours, abs=0.02)


def test_a_part_of_a_bounded_total_keeps_its_ties_and_its_zeros():
    grid = {"lat": [0, 5, 10], "lon": [0, 5, 10]}
    total = rain(150, **grid)
    snow = total * (0.5 + temperatures(150, seed=1, **grid)["tas"] / 4).clip(0, 1)
    ds = xr.Dataset({"snow": snow.assign_attrs(total.attrs), "pr": total})
    drawn = fit(ds, bounds=(0, None), ordered=("snow", "pr")).sample(2000, rng=0)
    assert crossed(drawn, ("snow", "pr")) == 0
    assert drawn["snow"].min() == 0
    for name in ds:
        ours, real = drawn[name].values, ds[name].values
        assert np.mean(ours == 0) == pytest.approx(np.mean(real == 0), abs=0.07)
        assert ours.mean() == pytest.approx(real.mean(), rel=0.2)


def test_long_rounded_runs_are_in_order_however_they_are_chunked(monkeypatch):
    time, grid = np.arange(300), {"lat": [0, 5], "lon": [0, 5]}
    mean, half = 3 * runs(time, 1, **grid)[0], np.exp(runs(time, 1, seed=1, **grid)[0])
    ds = xr.Dataset({"low": (mean - half).round(), "high": (mean + half).round()})
    with in_short_pieces():
        model = fit(ds, time="time", forcing=False, ordered=("low", "high"))
    monkeypatch.setattr("xtm.model.segments._VALUES", 512)
    drawn = model.sample(2, rng=0, time=np.arange(500))
    assert crossed(drawn, ("low", "high")) == 0
    assert (drawn["low"] % 1 == 0).all()
    lazy = model.sample(2, rng=0, time=np.arange(500), chunks={"time": 90})
    xr.testing.assert_equal(lazy.compute(), drawn)
    assert np.isfinite(model.log_prob(ds))


@pytest.mark.parametrize(
    ("ordered", "change", "error", "message"),
    [
        ("tmin", {}, TypeError, "from the lowest to the highest"),
        (["tmin"], {}, ValueError, "two or more different names"),
        (["tmin", "tmin"], {}, ValueError, "two or more different names"),
        (["tmin", ["tas", "tmax"]], {}, ValueError, "two or more different names"),
        (["tmin", "max"], {}, ValueError, "names 'max', which is not among"),
        (
            ORDER,
            {"tmax": lambda x: x["tmax"].assign_attrs(units="K")},
            ValueError,
            "units, 'degC' and 'K'",
        ),
        (
            ORDER,
            {"tmax": lambda x: x["tmax"][:, :2].rename(lat="latitude")},
            ValueError,
            "grids differ",
        ),
    ],
)
def test_what_cannot_be_ordered_is_refused(ds, ordered, change, error, message):
    with pytest.raises(error, match=message):
        quick_fit(ds.assign(change), "member", ordered=ordered)


def test_free_values_give_way_to_held_ones():
    values = np.array([[3.0, 3, 3, 3], [np.nan, 2, 2, 2], [1, 1, 1, 1]])
    held = np.array([[0, 1, 0, 1], [0, 0, 0, 0], [0, 0, 1, 1]], bool)
    expected = [[1, 3, 1, 1], [np.nan, 3, 1, 1], [3, 3, 1, 3]]
    np.testing.assert_array_equal(uncrossed(values, held), expected)


def test_the_command_line_takes_the_order(ds, tmp_path):
    ds.to_netcdf(data := tmp_path / "in.nc")
    options = [
        *(f"--var={name}" for name in ORDER),
        "--method",
        "gaussian",
        "--ordered",
        *ORDER,
        "--quiet",
    ]
    assert not main(["fit", str(data), "-o", str(tmp_path / "model.nc"), *options])
    assert crossed(xtm.load(tmp_path / "model.nc").sample(100, rng=0)) == 0
