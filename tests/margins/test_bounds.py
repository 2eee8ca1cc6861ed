import re

import numpy as np
import pytest
import xarray as xr

from helpers import changed, fit, gaussian_fields, rain

GRID = {"lat": np.arange(-20, 20, 3), "lon": np.arange(0, 40, 3), "range_km": 800.0}


@pytest.fixture(scope="module")
def train():
    return rain(30, **GRID)


@pytest.fixture(scope="module")
def rainy(train):
    return fit(train, bounds=(0, None))


def dry_beside_dry(fields):
    dry = fields.values == 0
    return dry[..., 1:][dry[..., :-1]].mean()


def test_samples_are_like_the_rain(train, rainy):
    samples = rainy.sample(1000, rng=0)
    assert samples.min() == 0
    assert float((samples == 0).mean()) == pytest.approx(float((train == 0).mean()), abs=0.02)
    assert dry_beside_dry(samples) == pytest.approx(dry_beside_dry(train), abs=0.04)
    wet = [np.quantile(x.values[x.values > 0], [0.5, 0.9, 0.99]) for x in (samples, train)]
    np.testing.assert_allclose(*wet, rtol=0.1)
    assert train.max() < samples.max() < 10 * train.max()


def test_fitting_is_deterministic_and_free_of_units(train, rainy):
    np.testing.assert_allclose(
        fit(train * 2.0**30, bounds=(0, None)).sample(3, rng=0),
        rainy.sample(3, rng=0) * 2.0**30,
        rtol=1e-6,
    )


def test_an_upper_bound_mirrors_a_lower_one(train):
    samples = fit(5 - 1e8 * train, bounds=(None, 5)).sample(300, rng=0)
    assert samples.max() == 5
    assert float((samples == 5).mean()) == pytest.approx(float((train == 0).mean()), abs=0.03)


def test_ice_sits_on_both_bounds_and_open_water_stays_open():
    latent = gaussian_fields(12, **GRID)
    ice = (50 + 50 * latent).clip(0, 100).where(latent["lat"] > -8, 0).astype("float32")
    samples = fit(ice, bounds=(0, 100)).sample(300, rng=0)
    assert (samples.sel(lat=slice(None, -8)) == 0).all()
    for bound in (0, 100):
        assert float((samples == bound).mean()) == pytest.approx(
            float((ice == bound).mean()), abs=0.02
        )


def test_a_cell_that_happened_to_stay_dry_can_get_wet(train):
    da = train[:10].copy()
    for cell in (3, 7, 11):
        da[:, cell, cell] = 0
    drawn = fit(da, bounds=(0, None)).sample(500, rng=0)
    shares = [float((drawn[:, cell, cell] > 0).mean()) for cell in (3, 7, 11)]
    assert min(shares) > 0
    assert np.mean(shares) < 0.3


def test_observed_zeros_dry_their_surroundings(train, rainy):
    observed = xr.zeros_like(train[0]).where(train["lon"] < 20)
    samples = rainy.condition(observed).sample(100, rng=0)
    assert (samples.sel(lon=slice(20)) == 0).all()
    dry = (samples == 0).mean(["realization", "lat"])
    assert dry.sel(lon=21) > 0.7 > 0.55 > dry.sel(lon=39)


def test_density_is_exact_off_the_bounds():
    da = np.exp(0.5 * gaussian_fields(60, lat=[0], lon=[0]))
    model, values = fit(da, bounds=(0, None)), np.geomspace(1e-4, 40, 4000)
    probe = da.isel(member=np.zeros(4000, dtype=int)).copy(data=values[:, None, None])
    assert np.trapezoid(np.exp(model.log_prob(probe)), values) == pytest.approx(1, abs=5e-3)
    np.testing.assert_allclose(model.from_normal(model.to_normal(da)), da, rtol=1e-7)


def test_density_refuses_censored_values(train, rainy):
    for method in (rainy.log_prob, rainy.to_normal):
        with pytest.raises(ValueError, match="on a bound.*evaluate"):
            method(train)
    with pytest.warns(UserWarning, match="log_score is left out"):
        scores = rainy.evaluate(rain(30, seed=1, **GRID))
    assert "log_score" not in scores
    assert 0.85 < scores["coverage"] < 0.95


def test_round_off_is_on_the_bound_but_more_is_an_error(train, rainy):
    nudged = fit(train.where(train > 0, -1e-22), bounds=(0, None))
    xr.testing.assert_identical(nudged.sample(2, rng=0), rainy.sample(2, rng=0))
    with pytest.raises(ValueError, match=r"values outside bounds=\(0, inf\), at \(lat"):
        fit(train - 1e-9, bounds=(0, None))
    with pytest.raises(ValueError, match="outside bounds"):
        rainy.condition(train[0] - 1e-9)


@pytest.mark.parametrize(
    "da",
    [rain(), np.exp(gaussian_fields()).assign_attrs(standard_name="precipitation_flux")],
    ids=["zeros", "name"],
)
def test_one_warning_names_the_keyword(da):
    with pytest.warns(UserWarning, match=r"bounds=\(0, None\)") as caught:
        fit(da, method="gaussian")
    assert len(caught) == 1


def test_a_pile_on_the_side_without_a_bound_is_named():
    cloud = (70 + 35 * gaussian_fields(12)).clip(0, 100)
    with pytest.warns(UserWarning, match=r"pile up.*bounds=\(0, 100\)"):
        fit(cloud, bounds=(0, None), method="gaussian")


def test_one_wild_value_does_not_set_the_tail_of_cells_far_away(train):
    wild = changed(train, (3, 0, 0), 30 * train.max().item())
    with pytest.warns(UserWarning, match="values jump.*member=3"):
        models = [fit(x, bounds=(0, None)) for x in (train, wild)]
    plain, found = (x.sample(500, rng=0)[:, 6:, 6:].quantile(0.999) for x in models)
    assert found / plain == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("side", "limit", "shown"),
    [("min", np.log(1e-10), "-23.02585, None"), ("max", 101_325.25, "None, 101325.25")],
)
def test_a_small_pile_is_named_with_a_limit_that_can_be_pasted(side, limit, shown):
    da = gaussian_fields(40) / 10
    da = (da - da.quantile(0.02 if side == "min" else 0.98).item() + limit).clip(**{side: limit})
    with pytest.warns(UserWarning, match=re.escape(f"bounds=({shown})")) as caught:
        fit(da)
    assert len(caught) == 1
    bounds = [None if x == "None" else float(x) for x in shown.split(", ")]
    samples = fit(da, bounds=bounds).sample(500, rng=0)
    assert 0.01 < (abs(samples - limit) < 1e-5).mean() < 0.03


def test_values_that_are_all_on_the_bounds_stay_there():
    da = (gaussian_fields(12, **GRID) > 0.5).astype(float)
    samples = fit(da, bounds=(0, 1)).sample(300, rng=0)
    assert samples.isin([0, 1]).mean() > 0.999
    assert float(samples.mean()) == pytest.approx(float(da.mean()), abs=0.02)


@pytest.mark.slow
def test_cells_at_the_edge_of_a_desert_are_as_seldom_wet_as_they_were():
    latent = gaussian_fields(1500, lat=np.arange(0, 18, 3), lon=np.arange(0, 48, 3))
    da = (latent + np.linspace(-3.8, 1, 16)).clip(min=0) ** 1.5
    real, drawn = (
        (fields > 0).values.mean(axis=0)
        for fields in (da, fit(da, bounds=(0, None)).sample(4000, rng=0))
    )
    seldom = (real > 0) & (real < 0.005)
    assert seldom.sum() > 5
    assert drawn[seldom].max() < 0.015
    assert 0.5 < drawn[seldom].sum() / real[seldom].sum() < 2
