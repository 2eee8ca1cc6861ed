"""Each cell gets its own distribution, as far as the fields show one."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, stats

from helpers import fit, gaussian_fields, months, runs, showers
from xtm.evaluation.measures import l_skewness
from xtm.margins.shape import SCORES, Shape
from xtm.margins.shape_fit import _l_moments
from xtm.margins.tails import Tail

GRID = {"lat": np.arange(-30, 30, 3), "lon": np.arange(0, 60, 3), "range_km": 400.0}


def kinds(model):
    return {layer.kind for layer in model._model.layers}


def skewness(da):
    return l_skewness(da.values.reshape(len(da), -1))


def l_kurtosis(values):
    """By its definition, as a mean over all sets of four and of two."""
    ordered = np.sort(values, axis=0)
    fours, twos = (np.mean([*combinations(ordered, k)], axis=0) for k in (4, 2))
    return (np.array([-1, 3, -3, 1]) @ fours / 4) / (np.array([-1, 1]) @ twos / 2)


def leaning(size, seed):
    """Skewed to the left in the west and to the right in the east, about one level."""
    normal = gaussian_fields(size, seed=seed, **GRID)
    return normal + (normal["lon"] - 28.5) / 55 * (np.sqrt(1 + normal**2) - 1.35)


def wet(size, seed):
    """Gamma amounts: skewed where they are small, and nearly normal where they are large."""
    normal = gaussian_fields(size, seed=seed, **GRID)
    shape = np.exp(normal["lon"] / 20 - 0.7).broadcast_like(normal).values
    return normal.copy(data=stats.gamma.ppf(stats.norm.cdf(normal), shape))


@pytest.fixture(scope="module")
def long_record():
    da = showers(1200)
    return da, fit(da, bounds=(0, None))


@pytest.mark.parametrize("size", [2, 4, 10, 40])
def test_gaussian_fields_are_left_as_they_are(size):
    da = gaussian_fields(size, seed=size, **GRID)
    da = da * xr.where(da["lon"] < 20, 0.01, np.exp(da["lat"] / 30)) + da["lat"]
    assert not kinds(fit(da)) & {"warp", "shape", "level"}


def test_anomalies_that_are_given_and_the_published_methods_are_not_reshaped():
    da = np.log(wet(10, 0))
    assert "warp" in kinds(fit(da))
    for options in ({"standardize": (0.0, 1.0)}, {"method": "gaussian"}):
        assert not kinds(fit(da, **options)) & {"warp", "shape"}


def test_the_map_of_skewness_is_better_than_the_members(monkeypatch):
    train, truth = leaning(20, 0), leaning(1000, 1)
    model = fit(train)
    ours, theirs = (
        np.std(skewness(x) - skewness(truth)) for x in (model.sample(1000, rng=0), train)
    )
    assert ours < 0.45 * theirs
    monkeypatch.setattr("xtm.fitting.margins.fit_shape", lambda *_: None)
    assert model.log_prob(truth[:100]).mean() > fit(train).log_prob(truth[:100]).mean() + 4


def test_light_tails_under_a_warp_are_not_drawn_too_wide():
    def even(size, seed):
        normal = gaussian_fields(size, seed=seed, **GRID)
        return np.exp(normal.copy(data=2 * stats.norm.cdf(normal)) + normal["lon"] / 10)

    drawn, truth = fit(even(20, 0)).sample(1000, rng=0).values, even(1000, 1).values
    assert np.median(stats.kurtosis(np.log(drawn.clip(0.01)))) < -0.8  # the truth is -1.2
    assert np.median(drawn.std(axis=0) / truth.std(axis=0)) == pytest.approx(1, abs=0.07)


def test_runs_get_their_skew_too():
    normal = runs(months(10), **GRID).isel(lat=slice(6))
    da = normal + (normal["lon"] - 28.5) / 55 * np.sqrt(1 + normal**2)
    drawn = fit(da, time="time").sample(10, rng=0)
    real, found = (skewness(x.stack(f=x.dims[:2]).transpose("f", ...)) for x in (da, drawn))
    assert np.std(found - real) < 0.4 * np.std(real)


def test_the_logarithm_of_rain_can_be_undone():
    truth = wet(400, 1)
    drawn = np.exp(fit(np.log(wet(10, 0))).sample(400, rng=0))
    assert float(drawn.mean() / truth.mean()) == pytest.approx(1, abs=0.05)
    assert float(drawn.quantile(0.999) / truth.quantile(0.999)) == pytest.approx(1, abs=0.15)
    assert drawn.max() < 2 * truth.max()


def test_new_records_come_about_as_often_as_real_ones():
    train = wet(20, 0)
    drawn = fit(train, bounds=(0, None)).sample(1000, rng=0)
    assert float((drawn > train.max("member")).mean()) == pytest.approx(1 / 21, rel=0.25)
    assert drawn.max() > train.max()


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_any_value_within_the_bounds_has_a_density_and_a_score(bounds):
    train = wet(10, 0)
    model, far = fit(train, bounds=bounds), train[:3].copy()
    far[0, 5, 5], far[1, 9, 9], far[2] = 100 * train.max(), 1e-12, 3 * train.max()
    assert np.isfinite(model.log_prob(far)).all()
    np.testing.assert_allclose(model.from_normal(model.to_normal(train)), train, atol=1e-6)


def test_one_far_wetter_cell_keeps_its_rain():
    latent = gaussian_fields(20, seed=1, **GRID)[:, :12, :12]
    da = (latent + 0.5).clip(min=0) ** 2
    da[:, 5, 5] *= 30
    drawn = fit(da, bounds=(0, None)).sample(2000, rng=0)[:, 5, 5]
    assert float(drawn.mean() / da[:, 5, 5].mean()) == pytest.approx(1, abs=0.25)
    assert drawn.max() > 1.2 * da.max()


@pytest.mark.parametrize("bounds", [(-1.8, None), (-273.15, None), None])
def test_warming_past_the_training_values_is_not_bent(bounds):
    time = xr.date_range("1900", periods=120, freq="YS")
    warming = xr.DataArray(np.linspace(0, 6, 120), {"time": time}, name="warming")
    noise = runs(time, lag_one=0.0)
    sea = 0.4 * (noise - 0.4 * np.sqrt(1 + noise**2)) + noise["lat"] + 9.5 + warming
    sea = sea.clip(min=-1.8) if bounds == (-1.8, None) else sea
    model = fit(sea[:, :60], time="time", forcing=warming[:60], bounds=bounds)
    with pytest.warns(UserWarning, match="forcing"):
        drawn = model.sample(30, rng=0, forcing=warming)[:, -10:, -1]
    assert float(drawn.mean() - sea[:, -10:, -1].mean()) == pytest.approx(0, abs=0.4)
    assert float(drawn.std() / sea[:, -10:, -1].std()) == pytest.approx(1, abs=0.25)


def test_without_bounds_a_long_record_keeps_its_share_on_a_pile():
    da = np.log(showers(400, lat=[0, 5, 10], lon=[170, 175, 180]) + 1e-6).drop_attrs()
    with pytest.warns(UserWarning, match="bounds="):
        drawn = fit(da).sample(1000, rng=0)
    shares = [float((x < da.min() + 0.1).mean()) for x in (drawn, da)]
    assert shares[0] == pytest.approx(shares[1], abs=0.05)


@pytest.mark.filterwarnings("ignore:.*bounds=")
def test_without_bounds_draws_stay_close_to_a_pile():
    da = wet(10, 0)
    da = da.where(da > 1, 0)
    drawn = fit(da).sample(400, rng=0)
    assert drawn.min() > -0.1 * da.std()
    assert float(drawn.mean() / da.mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*bounds=")
@pytest.mark.parametrize("most", [1, 5])
def test_counts_without_bounds_stay_of_their_size(most):
    da = (gaussian_fields(20, **GRID) - 0.2).clip(0, most).round()
    drawn = fit(da).sample(300, rng=0)
    assert float(drawn.mean()) == pytest.approx(float(da.mean()), abs=0.1)
    assert abs(drawn).max() < 30


def test_a_warp_that_would_roughen_smooth_fields_is_left_out(monkeypatch):
    noise = [gaussian_fields(30, seed=k, **GRID).values for k in (0, 1)]
    u, v = ndimage.gaussian_filter(noise, 1.2, axes=(2, 3))
    speed = gaussian_fields(30, **GRID).copy(data=np.hypot(u, v))
    assert "warp" not in kinds(fit(speed))
    monkeypatch.setattr("xtm.margins.warping._roughens", lambda *_: False)
    assert "warp" in kinds(fit(speed))


def test_the_fit_does_not_depend_on_units():
    da = leaning(12, 0) + wet(12, 1)
    one, other = (fit(x).sample(3, rng=0) for x in (da, 1e-6 * da + 1e-3))
    np.testing.assert_allclose((other - 1e-3) * 1e6, one, atol=0.02)


def test_a_long_record_gives_each_cell_its_dry_share_and_amounts(long_record):
    da, model = long_record
    drawn = model.sample(20_000, rng=0).rename(realization="member")
    assert abs((drawn == 0).mean("member") - (da == 0).mean("member")).max() < 0.04
    assert np.log(drawn.mean("member") / da.mean("member")).std() < 0.05
    assert np.log(drawn.quantile(0.99, "member") / da.quantile(0.99, "member")).std() < 0.12


def test_a_long_record_gives_days_that_are_dry_everywhere(long_record):
    da, model = long_record
    real, drawn = (x.mean(["lat", "lon"]) for x in (da, model.sample(5000, rng=0)))
    assert float((drawn == 0).mean()) == pytest.approx(float((real == 0).mean()), abs=0.03)
    assert float(drawn.quantile(0.99) / real.quantile(0.99)) == pytest.approx(1, abs=0.1)


def test_conditioning_keeps_the_rain_of_far_cells(long_record):
    """Averaged over what one corner may show, the far side has its usual rain."""
    da, model = long_record
    corner, far = {"lat": [-1], "lon": [0]}, {"lon": slice(-3, None)}
    wetter = np.argsort(da.isel(corner).values.ravel())[np.arange(60, 1200, 120)]
    drawn = [model.condition(da[k].isel(corner)).sample(400, rng=k).isel(far) for k in wetter]
    assert np.mean(drawn) == pytest.approx(float(da.isel(far).mean()), rel=0.12)


def test_any_rising_knots_give_a_smooth_exact_inverse():
    generator = np.random.default_rng(0)
    rises = np.exp(generator.standard_normal((5, len(SCORES))))
    shape = Shape((rises.cumsum(axis=1) - 8).astype(np.float32))
    scores = np.tile(np.union1d(np.linspace(-9, 9, 2001), SCORES)[:, None], 5)
    values = shape.inverse(scores, None)
    back, log_slope = shape.forward(values, None)
    np.testing.assert_allclose(back, scores, atol=1e-9)
    slope = (shape.inverse(scores + 1e-7, None) - values) / 1e-7
    np.testing.assert_allclose(log_slope, -np.log(slope), atol=1e-4)


def test_l_moments_without_each_stretch():
    series = np.random.default_rng(0).gamma(2, size=(4, 12))
    expected = [series, *(np.delete(series, np.s_[k : k + 4], axis=1) for k in (0, 4, 8))]
    skewness, excess = _l_moments(series, np.argsort(series), 3)
    np.testing.assert_allclose(skewness.T, [l_skewness(x.T) for x in expected])
    np.testing.assert_allclose(excess.T + 0.1226, [l_kurtosis(x.T) for x in expected])


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.15])
def test_a_pareto_tail_is_recovered_and_a_pile_has_none(shape):
    values = stats.genpareto.ppf(np.linspace(0, 1, 100_002)[1:-1], shape)
    tail, chances = Tail.fit(values, 0.02), np.array([1e-2, 1e-4, 1e-6])
    np.testing.assert_allclose(
        tail.exceeded_with(chances), stats.genpareto.isf(chances, shape), rtol=0.04
    )
    assert Tail.fit(values.clip(max=values[-1500]), 0.02) is None
