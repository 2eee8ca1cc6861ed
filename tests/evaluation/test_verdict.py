"""A right model is seldom flagged, and each planted fault is named."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, t

import xtm
from helpers import FIXTURES, fit, gaussian_fields, months, quick_fit, rain, runs
from xtm.evaluation.measures import l_skewness

TRUE = {"variance": 1.0, "range": 1500.0, "smoothness": 0.5}
GRID = {"lat": np.arange(-20.0, 21, 4), "lon": np.arange(0.0, 48, 4)}
SMALL = {"lat": [0, 5, 10], "lon": [0, 5, 10, 15]}


def flagged(result):
    return {str(c) for c in result["check"].values[result["standing"].values > 0]}


@pytest.fixture(scope="module")
def exact():
    many = gaussian_fields(300, **GRID)
    return fit(many, method="gaussian", standardize=False, parameters=TRUE)


@pytest.fixture(scope="module")
def of_runs():
    return quick_fit(runs(months(10), members=6, **SMALL), time="time")


@pytest.mark.parametrize("size", [4, 10, pytest.param(150, marks=pytest.mark.slow)])
def test_a_right_model_is_flagged_at_most_one_time_in_ten(exact, size):
    sets = gaussian_fields(30 * size, seed=1, **GRID)
    results = [exact.evaluate(sets[k::30], rng=k) for k in range(30)]
    assert sum(map(bool, map(flagged, results))) <= 3
    ratios = xr.concat([r["area_ratio"] for r in results], "trial")
    chance = xr.concat([r["area_ratio_chance"] for r in results], "trial")
    assert ((chance[..., 0] < ratios) & (ratios < chance[..., 1])).mean() > 0.95
    spread = np.log(ratios[:, 0]).std()  # the range is no wider than it need be
    assert np.log(chance[:, 0, 1] / chance[:, 0, 0]).median() < 2 * 5 * spread


@pytest.mark.slow
def test_nor_is_a_right_model_of_runs(of_runs):
    sets = of_runs.sample(20, rng=5)
    assert (
        sum(bool(flagged(of_runs.evaluate(run, size=60, rng=k))) for k, run in enumerate(sets)) <= 2
    )


def test_nor_a_model_on_its_own_training_fields():
    results = [fit(gaussian_fields(10, seed=seed)).evaluate() for seed in range(10)]
    assert sum(map(bool, map(flagged, results))) <= 1
    assert all("training fields (10)" in result.verdict for result in results)


def area_mean(da):
    return da.weighted(np.cos(np.radians(da["lat"]))).mean(["lat", "lon"])


def test_area_means_that_are_too_wide(exact):
    real = gaussian_fields(100, seed=1, **GRID)
    result = exact.evaluate(real - 0.5 * area_mean(real), size=400)
    assert float(result["area_ratio"].sel(share=1)) == pytest.approx(2, rel=0.2)
    assert list(result["share"]) == [1 / 64, 1 / 16, 1 / 4, 1]
    text = " ".join(result.verdict.split())
    assert "Do not trust the area means" in text
    assert "over the whole map is" in text
    assert "too large" in text
    assert "100 held-out fields" in text
    assert {"tails", "skewness"}.isdisjoint(flagged(result))


def test_area_means_that_are_half_as_wide_again_are_named_from_40_fields(exact):
    named = 0
    for seed in range(10):
        real = gaussian_fields(40, seed=seed + 1, **GRID)
        named += "area means" in flagged(exact.evaluate(real + 0.5 * area_mean(real), rng=seed))
    assert named >= 6


def test_a_pattern_that_the_samples_lack(exact):
    real = gaussian_fields(100, seed=1, **GRID)
    swing = xr.DataArray(np.random.default_rng(0).standard_normal(100), dims="member")
    result = exact.evaluate(real + swing * np.sin(real["lon"] / 5))
    assert result["mode_ratio"].min() < 0.6
    assert {"leading patterns", "far correlations"} <= flagged(result)


def test_tails_that_are_too_light(exact):
    real = gaussian_fields(60, seed=1, **GRID)
    result = exact.evaluate(real.copy(data=t.ppf(norm.cdf(real), 3) / np.sqrt(3)))
    assert (result["tail_ratio"] < 0.9).all()
    assert "Do not trust the tails" in result.verdict


def test_skewness_and_a_pile_of_zeros_without_bounds():
    with pytest.warns(UserWarning, match="bounds="):
        result = quick_fit(rain(40)).evaluate()
    assert {"skewness", "dry share"} <= flagged(result)
    assert float(result["dry_difference"]) == pytest.approx(
        -(rain(40) == 0).values.mean(), abs=0.02
    )
    assert "bounds=" in result.verdict
    assert "dry share" not in flagged(quick_fit(rain(40), bounds=(0, None)).evaluate())


def test_a_shifted_mean(exact):
    assert "means" in flagged(exact.evaluate(gaussian_fields(40, seed=1, **GRID) + 1))


def test_a_memory_that_is_too_short(of_runs):
    result = of_runs.evaluate(runs(months(10), lag_one=0.85, seed=1, **SMALL), size=60)
    assert float(result["memory_difference"].sel(lag=1)) == pytest.approx(0.5 - 0.85, abs=0.08)
    assert "Do not trust the memory" in result.verdict


def test_seasons_that_the_samples_lack(of_runs):
    real = runs(months(10), seed=1, **SMALL)
    winter = real["time"].dt.season == "DJF"
    for changed in (real.where(~winter, 2 * real), real.where(~winter, real + 1.5)):
        assert "seasons" in flagged(of_runs.evaluate(changed, size=60))


def test_training_fields_are_known_as_such_also_after_saving(model, fields, tmp_path):
    model.save(tmp_path / "model.nc")
    loaded, expected = xtm.load(tmp_path / "model.nc"), model.evaluate(fields)
    assert "training fields (8)" in expected.verdict
    xr.testing.assert_allclose(loaded.evaluate(), expected, rtol=1e-4, atol=1e-6)
    expected.to_netcdf(tmp_path / "scores.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scores.nc"), expected)


def test_runs_of_unequal_length_are_kept_as_they_were():
    da = runs(months(3), **SMALL)
    ragged = xr.concat([da[0], da[1, 5:30]], "member", join="outer")
    model = quick_fit(ragged, time="time")
    xr.testing.assert_allclose(
        model.evaluate(size=20), model.evaluate(ragged, size=20), rtol=1e-4, atol=1e-6
    )


def test_too_few_fields_are_not_called_trustworthy(model):
    result = model.evaluate(gaussian_fields(1, seed=3))
    assert "Can be trusted" not in result.verdict
    assert "Too few fields" in result.verdict
    assert all(np.isfinite(variable).all() for variable in result.values())


def test_format_1_is_judged_on_what_can_be_recovered():
    assert "training fields" in xtm.load(FIXTURES / "format1_fields.nc").evaluate().verdict
    with pytest.raises(ValueError, match="kept no training fields.*Give the fields"):
        xtm.load(FIXTURES / "format1_runs.nc").evaluate()


def test_l_skewness_of_the_exponential_is_a_third():
    values = np.random.default_rng(0).exponential(size=(20000, 2))
    np.testing.assert_allclose(l_skewness(values), 1 / 3, atol=0.01)


def test_few_training_fields_do_not_excuse_a_factor_of_two():
    model = quick_fit(gaussian_fields(10, **GRID))
    real, mean = model.sample(100, rng=1), model.sample(1000, rng=2).mean("realization")
    result = model.evaluate(real - 0.5 * area_mean(real - mean))
    assert "Do not trust the area means" in result.verdict


def test_one_scale_that_is_far_off_is_not_called_trustworthy(exact):
    seen = 0
    for seed in range(12):
        result = exact.evaluate(gaussian_fields(8, seed=seed, **GRID))
        trusted = " ".join(result.verdict.split()).partition("Can be trusted")[2].split(". ")[0]
        if abs(np.log(result["area_ratio"])).max() > np.log(1.25):
            assert "area means" not in trusted
            seen += 1
    assert seen


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_the_width_that_few_fields_call_for_is_no_fault(size):
    results = [fit(gaussian_fields(size, seed=seed)).evaluate() for seed in range(8)]
    assert sum(bool(flagged(result)) for result in results) <= 1


def test_fields_in_other_units_get_one_sentence(exact):
    verdict = exact.evaluate(gaussian_fields(20, seed=1, **GRID) + 273).verdict
    assert verdict.count("Do not trust") == 1
    assert "units" in verdict
    assert "Can be trusted" not in verdict


def test_a_region_that_is_constant_in_a_few_draws_is_no_fault():
    rare = 0 * gaussian_fields(40, lat=[0, 5, 10, 15], lon=[0, 5, 10, 15])
    rare.values.reshape(40, 16)[np.arange(16), np.arange(16)] = 1
    result = fit(rare, bounds=(0, 1)).evaluate(size=20)
    assert 0.3 < result["area_ratio"].min() < result["area_ratio"].max() < 3


def words(result):
    return " ".join(result.verdict.split())


def test_a_response_that_is_not_straight_is_named_on_the_training_runs():
    years = np.arange(80)
    forcing = xr.DataArray(years / 79, {"time": years}, name="gmt")
    straight = runs(years, 2, **SMALL) + 4 * forcing
    model = quick_fit(straight, time="time", forcing=forcing)
    assert "forced response (0." in words(model.evaluate(size=40))
    later = runs(years, 1, seed=1, **SMALL) + 4 * forcing + 12 * (forcing - 0.7).clip(min=0)
    assert "Do not trust the forced response" in words(model.evaluate(later, size=40))
    bent = quick_fit(straight + 12 * (forcing - 0.7).clip(min=0), time="time", forcing=forcing)
    assert "Do not trust the forced response" in words(bent.evaluate(size=40))


def test_a_trend_that_the_model_lacks():
    record = runs(np.arange(80), 2, **SMALL)
    model = quick_fit(record, time="time", forcing=False)
    assert "trends" not in flagged(model.evaluate(size=40))
    assert "Do not trust the trends" in words(model.evaluate(record + record["time"] / 40, size=40))


def test_return_levels_of_the_map_that_are_too_high(exact):
    real = gaussian_fields(300, seed=1, **GRID)
    result = exact.evaluate(real - (area_mean(real) - 0.7).clip(min=0), size=400)
    assert result["extreme_ratio"].sel(extreme="highest of the map") > 1.5
    assert "Do not trust the return levels" in result.verdict


def test_spells_and_maxima_that_are_too_short(of_runs):
    result = of_runs.evaluate(runs(months(10), 12, lag_one=0.9, seed=1, **SMALL), size=60)
    assert {"spells", "multi-step maxima"} <= flagged(result)
    assert (result["spell_ratio"] < 0.6).all()


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_five_fold_error_in_spread_is_never_put_down_to_chance(exact, size):
    for factor in (5, 0.2):
        assert "spread" in flagged(exact.evaluate(factor * gaussian_fields(size, seed=1, **GRID)))


def test_checks_without_power_cannot_be_judged(exact):
    trusted, _, unjudged = words(exact.evaluate(gaussian_fields(6, seed=1, **GRID))).partition(
        "cannot"
    )
    assert all(x in unjudged and x not in trusted for x in ("return levels", "far correlations"))


def test_the_users_own_statistics(exact, of_runs):
    real = gaussian_fields(40, seed=1, **GRID)
    real[:, 0, 0] = real[:, -1, -1]
    statistics = {
        "corners": lambda x: xr.corr(x[:, 0, 0], x[:, -1, -1], "realization"),
        "rows": lambda x: x[:, 3:5].std(["realization", "lon"]),
    }
    result = exact.evaluate(real, size=60, statistics=statistics)
    assert result["statistic_standing"].to_series().to_dict() == {"corners": 2, "rows": 0}
    assert float(result["corners_difference"]) == pytest.approx(-1, abs=0.1)
    assert result["rows_difference_chance"].shape == (2, 2)
    assert "Do not trust corners" in result.verdict
    winters = {"winter": lambda run: run.sel(time=run["time"].dt.month == 1).mean()}
    warmer = runs(months(10), 2, seed=1, **SMALL) + 2
    result = of_runs.evaluate(warmer, size=20, statistics=winters)
    assert float(result["winter_difference"]) == pytest.approx(-2, abs=0.5)
    with pytest.raises(ValueError, match="NaN or infinite"):
        exact.evaluate(real, size=20, statistics={"rare": lambda x: x.where(x > 4).mean()})
    with pytest.raises(TypeError, match="functions by name"):
        exact.evaluate(real, statistics=[np.max])


@pytest.mark.filterwarnings("ignore:.*(outside the fitted range|did not cover)")
def test_runs_that_give_their_own_forcing_do_not_confirm_the_response():
    record = runs(np.arange(120), 3, **SMALL)
    record += record["time"] / 40
    said = words(quick_fit(record[:, :80], time="time").evaluate(record[:, 80:], size=40))
    assert "cannot be judged, since beyond training the forcing is these fields' own" in said


def test_a_few_training_fields_do_not_vouch_for_the_tails():
    da = gaussian_fields(8, **GRID)
    heavy = da.copy(data=t.ppf(norm.cdf(da), 3))
    assert "tails" not in words(quick_fit(heavy).evaluate()).partition("cannot")[0]
