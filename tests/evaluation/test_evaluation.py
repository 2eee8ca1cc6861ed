import numpy as np
import pytest
from scipy.stats import norm

from helpers import chords, fit, gaussian_fields

TRUE = {"variance": 1.0, "range": 1500.0, "smoothness": 0.5}


@pytest.fixture(scope="module")
def exact(fields):
    return fit(fields, method="gaussian", standardize=False, parameters=TRUE)


def test_the_true_model_is_calibrated(exact):
    held_out = gaussian_fields(600, seed=1)
    scores = exact.evaluate(held_out, size=600)
    assert scores["log_score"] == exact.log_prob(held_out).mean()
    assert float(scores["crps"]) == pytest.approx(1 / np.sqrt(np.pi), rel=0.04)
    assert float(scores["coverage"]) == pytest.approx(0.9, abs=0.02)
    assert float(scores["spread_ratio"]) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(scores["rank_histogram"], 0.1, atol=0.02)
    for curve in scores["variogram"]:
        np.testing.assert_allclose(curve, 1 - np.exp(-scores["distance"] / 1500), rtol=0.15)


def test_a_model_that_is_too_narrow_shows(exact):
    scores = exact.evaluate(2 * gaussian_fields(300, seed=1))
    assert float(scores["spread_ratio"]) == pytest.approx(0.5, abs=0.05)
    assert scores["coverage"] < 0.65
    assert scores["rank_histogram"][[0, -1]].min() > 0.2
    np.testing.assert_allclose(np.divide(*scores["variogram"].values), 4, rtol=0.3)


def test_return_levels_are_those_of_the_true_distribution(exact):
    scores = exact.evaluate(gaussian_fields(600, seed=1), size=2000)
    levels, periods = scores["return_level"], [2, 5, 10, 20, 50, 100, 200, 500]
    assert list(levels["return_period"]) == periods
    assert levels.units == "K"
    levels, normal = levels.sel(return_period=slice(100)), norm.isf(1 / np.array(periods[:6]))
    area = np.cos(np.radians(np.arange(-12.0, 18, 5))).repeat(7)
    sd = np.sqrt(area @ np.exp(-chords(gaussian_fields()) / 1500) @ area) / area.sum()
    for extent, size in (("cell", 1), ("map", sd)):
        for source in levels.sel(extent=extent):
            np.testing.assert_allclose(source / size, [-normal, normal], atol=0.25)
    emulated = levels.sel(source="emulated", tail="upper", return_period=20)
    assert (np.diff(emulated.sel(extent=["map", "region", "cell"])) > 0).all()


def test_the_models_own_fields_mostly_lie_within_the_range_of_chance(exact):
    outside = []
    for seed in range(12):
        scores = exact.evaluate(gaussian_fields(200, seed=seed), size=50, rng=seed)
        real, (low, high) = scores["return_level"][0], scores["return_level_chance"].T
        outside.append(((real < low) | (real > high)).mean())
    assert 0.02 < np.mean(outside) < 0.2


def test_return_levels_of_heavier_tails_leave_the_range_of_chance(exact):
    fields = gaussian_fields(300, seed=1)
    scores = exact.evaluate(fields.where(fields < 1, 2 * fields - 1), size=600)
    scores = scores.sel(extent="cell", return_period=50)
    real, (low, high) = scores["return_level"].sel(source="held out"), scores.return_level_chance.T
    assert list((low < real) & (real < high)) == [True, False]


def test_summaries_say_what_was_fitted_and_escape_names(fields):
    da = fields.where(fields["lat"] > -10).rename("<script>").assign_attrs({"<b>": "<img src=x>"})
    model = fit(da, parameters={"smoothness": 0.5})
    for text in (repr(model), model._repr_html_()):
        assert all(fact in text for fact in ("adaptive", "8 fields", "35 modelled, 7 masked"))
    html = model._repr_html_()
    assert "&lt;script&gt;" in html
    assert "smoothness = 0.5" in html
    assert not any(tag in html for tag in ("<script>", "<img", "<b>"))
