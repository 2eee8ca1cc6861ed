"""Intervals hold a known truth about as often as they claim, and alternatives are whole models."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import (
    FIXTURES,
    correlation,
    gaussian_fields,
    months,
    quick_fit,
    rain,
    runs,
    temperatures,
    weather,
)
from xtm.emulator.estimate import Interval

SMALL = {"lat": [0, 5, 10], "lon": [0, 5, 10, 15]}


def area_mean(da):
    return da.mean(["lat", "lon"])


def of_area_mean(ensemble):
    means = ensemble.values.mean(axis=(1, 2))
    return xr.DataArray([means.mean(), means.std(ddof=1), np.quantile(means, 0.95)])


def spread_over(model, statistic, size, count=40, **options):
    """The sd of a statistic over the alternatives, with the noise of sampling held fixed."""
    others = model.alternatives(count, rng=0)
    return np.std([statistic(x.sample(size, rng=0, **options)) for x in others], axis=0, ddof=1)


@pytest.fixture(scope="module")
def few():
    return quick_fit(gaussian_fields(10, **SMALL))


@pytest.fixture(scope="module")
def warming():
    years = np.arange(60)
    forcing = xr.DataArray(years / 59, {"time": years}, name="gmt")
    return quick_fit(runs(years, 2, **SMALL) + 3 * forcing, time="time", forcing=forcing)


def test_the_ends_of_an_interval_are_order_statistics():
    for level in (0.5, 0.9, 0.99):
        interval = Interval(level)
        for rank in np.random.default_rng(0).permutation(interval.count) + 1.0:
            interval.add(np.array([rank]))
        low, high = interval.ends
        assert (high - low) / (interval.count + 1) == pytest.approx([level])
        assert low + high == [interval.count + 1]


@pytest.mark.slow
def test_intervals_hold_the_truth_nine_times_in_ten():
    truth, held = of_area_mean(gaussian_fields(20_000, seed=99, **SMALL)), []
    for seed in range(40):
        model = gaussian_fields(10, seed=seed, **SMALL).tm.fit(progress=False)
        found = model.estimate(of_area_mean, 300, rng=seed)
        held.append((found["low"] < truth) & (truth < found["high"]))
    assert 0.82 < np.mean(held) < 0.97


def test_the_interval_of_a_mean_is_about_students(few):
    found = few.estimate(lambda x: x.mean("realization"), 300, rng=0)
    assert set(found) == {"value", "low", "high"}
    assert found["value"].dims == ("lat", "lon")
    sd = gaussian_fields(10, **SMALL).std("member", ddof=1).mean()
    width = (found["high"] - found["low"]).mean()
    assert float(width / (2 * 1.83 * sd / np.sqrt(10))) == pytest.approx(1, abs=0.25)


def test_four_times_the_fields_halve_the_errors(few):
    many = quick_fit(gaussian_fields(40, **SMALL))
    errors = [spread_over(model, of_area_mean, 200) for model in (few, many)]
    np.testing.assert_allclose(errors[0] / errors[1], 2, rtol=0.4)


def test_few_samples_widen_the_interval(few):
    narrow, wide = (few.estimate(lambda x: x.mean(), size, rng=0) for size in (300, 2))
    assert wide["high"] - wide["low"] > 1.5 * (narrow["high"] - narrow["low"])


def test_the_memory_has_bartletts_error():
    model = quick_fit(runs(np.arange(200), 1, **SMALL), time="time", forcing=False)
    found = spread_over(model, lambda x: correlation(x[:, 1:, 0, 0], x[:, :-1, 0, 0]), 10)
    assert found == pytest.approx(np.sqrt((1 - 0.5**2) / 200), rel=0.4)


@pytest.mark.parametrize("link", [0.0, 0.8])
def test_a_link_has_the_error_of_a_correlation(link):
    def of_means(ds):
        return correlation(ds["t"].values.mean(axis=(1, 2)), ds["p"].values.mean(axis=(1, 2)))

    expected = (1 - of_means(weather(2000, link=link)) ** 2) / np.sqrt(40)
    found = spread_over(quick_fit(weather(40, link=link)), of_means, 200, 25)
    assert found == pytest.approx(expected, rel=0.5)


def test_the_forced_response_is_less_sure_far_from_training(warming):
    with pytest.warns(UserWarning, match="outside the fitted range") as caught:
        far = warming.estimate(lambda x: x.mean(), 20, rng=0, forcing=3.0, time=np.arange(10))
    near = warming.estimate(lambda x: x.mean(), 20, rng=0, forcing=0.5, time=np.arange(10))
    assert len(caught) == 1
    assert far["low"] < 9 < far["high"]
    assert far["high"] - far["low"] > 4 * (near["high"] - near["low"])


def test_an_alternative_is_a_whole_model(warming, tmp_path):
    other, run = warming.alternatives(2, rng=3)[1], warming.sample(1, rng=1)
    warming.save(tmp_path / "fitted.nc")
    other.save(tmp_path / "other.nc")
    for same in (
        xtm.load(tmp_path / "other.nc"),
        xtm.load(tmp_path / "fitted.nc").alternatives(3, 3)[1],
    ):
        xr.testing.assert_allclose(same.sample(2, rng=0), other.sample(2, rng=0), atol=1e-4)
    assert 0.01 < abs(other.forced() - warming.forced()).mean() < 0.5
    np.testing.assert_allclose(other.from_normal(other.to_normal(run)), run, atol=1e-6)
    np.testing.assert_allclose(other.condition(run[0, :3]).sample(1, rng=0)[:, :3], run[:, :3])
    assert "alternative" in repr(other)
    assert "alternative" not in repr(warming)


def test_alternatives_keep_bounds_and_order():
    for other in quick_fit(rain(20), bounds=(0, None)).alternatives(3, rng=0):
        drawn = other.sample(100, rng=0)
        assert drawn.min() == 0
        assert 0.2 < (drawn == 0).mean() < 0.6
    model = quick_fit(temperatures(30), ordered=("tmin", "tas", "tmax"))
    drawn = model.alternatives(1, rng=0)[0].sample(100, rng=0)
    assert ((drawn["tmin"] <= drawn["tas"]) & (drawn["tas"] <= drawn["tmax"])).all()


def test_a_large_ensemble_is_lazy(few, monkeypatch):
    def statistic(ensemble):
        lazy.append(ensemble.chunks is not None)
        return ensemble.mean()

    lazy = []
    expected = few.estimate(statistic, 10, level=0.5, rng=0)
    monkeypatch.setattr("xtm.emulator.estimate._HELD_VALUES", 100)
    xr.testing.assert_allclose(few.estimate(statistic, 10, level=0.5, rng=0), expected)
    assert lazy == [False] * 60 + [True] * 60


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (3, {}, "must be a function"),
        (area_mean, {}, "still lies along 'realization'"),
        (lambda x: x.mean().to_dataset(), {}, "to_dataarray"),
        (lambda x: "hot", {}, "must return numbers"),
        (lambda x: x.mean() * np.nan, {}, "NaN for every ensemble"),
        (lambda x: x.values[x.values > 0], {}, "other sizes or labels"),
        (lambda x: x.mean(), {"level": 90}, "such as 0.9"),
        (lambda x: x.mean(), {"time": [1, 2]}, "model of runs"),
    ],
)
def test_bad_requests(few, statistic, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        few.estimate(statistic, 3, rng=0, **options)


def test_a_statistic_that_is_sometimes_undefined_says_so(few):
    with pytest.warns(UserWarning, match="NaN for some ensembles"):
        found = few.estimate(lambda x: x.where(x > 1.5).mean(), 1, rng=0)
    assert found["low"].isnull()


def test_models_that_cannot_know_their_errors():
    for name in ("format1_fields.nc", "format2_runs.nc"):
        with pytest.raises(ValueError, match="Fit it again"):
            xtm.load(FIXTURES / name).alternatives(2)
    with pytest.warns(UserWarning, match="One field"):
        model = quick_fit(gaussian_fields(1))
    with pytest.raises(ValueError, match="Fit two or more"):
        model.estimate(np.mean)


def test_pictures_show_their_bands(warming, few):
    ax = warming.plot.forced(lat=slice(0, 6)).axes[0]
    expected = warming.forced().sel(lat=slice(0, 6))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), area_mean(expected), atol=0.01)
    band = ax.collections[0].get_paths()[0].vertices
    assert 0.2 < np.ptp(band[band[:, 0] == 30, 1]) < 1.5
    legend = few.plot.return_levels(gaussian_fields(20, seed=1, **SMALL)).axes[0].get_legend()
    assert "90% interval" in [text.get_text() for text in legend.texts]


@pytest.mark.slow
def test_a_picture_of_months_shows_years():
    model = quick_fit(runs(months(6), 2, lat=[0, 5], lon=[0, 5]), time="time", forcing=False)
    np.testing.assert_array_equal(
        model.plot.forced().axes[0].lines[0].get_xdata() // 1, range(2000, 2006)
    )
