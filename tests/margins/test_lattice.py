"""Values that were rounded are fitted as intervals, and drawn rounded."""

import numpy as np
import pytest

import xtm
from helpers import fit, gaussian_fields, months, quick_fit, runs
from xtm.margins.lattice import Lattice

SMOOTH = {"range_km": 8000.0}


@pytest.fixture(scope="module")
def coarse():
    """Nearly all are −4, 0 or 4."""
    truth = 4 * np.round(gaussian_fields(1100, **SMOOTH) / 1.5)
    return truth, fit(truth[:100])


@pytest.mark.parametrize(
    ("values", "sd", "step"),
    [
        (np.arange(60) % 9, 3, 1),
        (5 * (np.arange(60) % 9), 3, 5),
        ((273.15 + np.arange(60) % 9).astype("float32").astype(float), 3, 1),
        ((np.arange(60) % 9) / 8, 0.3, 0.125),
        (np.r_[np.zeros(50), 7], 1, 1),
        (np.arange(600) % 90, 30, None),
        (np.r_[np.zeros(50), 3.7], 1, None),
        (np.array([0.3, 1.1]), 1, None),
        (np.resize([0, 1.0, 2.5], 60), 1, None),
    ],
)
def test_a_lattice_is_found_if_it_is_coarse_and_no_accident(values, sd, step):
    found = Lattice.of(values, sd)
    assert (found and found.step) == (step and pytest.approx(step))


def test_draws_are_rounded_and_no_rougher_or_wider_than_the_truth(coarse):
    truth, model = coarse
    drawn = model.sample(1000, rng=0)
    assert not (drawn % 4).any()
    assert abs(drawn).max() <= 2 * abs(truth).max()
    assert float(drawn.std() / truth[:100].std()) == pytest.approx(1, abs=0.1)
    assert float(drawn.diff("lon").std() / truth.diff("lon").std()) == pytest.approx(1, abs=0.1)
    assert "to steps of 4" in repr(model)


def test_every_way_of_drawing_rounds_also_after_saving(coarse, tmp_path):
    truth, model = coarse
    model.save(tmp_path / "model.nc")
    loaded, field = xtm.load(tmp_path / "model.nc"), truth[-1]
    np.testing.assert_array_equal(loaded.sample(3, rng=0, chunks=2), model.sample(3, rng=0))
    np.testing.assert_array_equal(loaded.from_normal(loaded.to_normal(field)), field)
    given = loaded.condition(field.where(field["lat"] < 0)).sample(5, rng=0)
    assert not (given % 4).any()
    assert (given == field).where(field["lat"] < 0, True).all()


def test_oktas_with_gaps_keep_their_shares():
    truth = np.round(4.5 + 3 * gaussian_fields(1060)).clip(0, 8)
    train = truth[:60].where(np.random.default_rng(0).random(truth[:60].shape) > 0.1)
    drawn = fit(train, bounds=(0, 8), missing="fill").sample(1000, rng=0)
    ours, real = (np.array([(x == k).sum() / x.count() for k in range(9)]) for x in (drawn, train))
    assert ours.sum() == pytest.approx(1)
    np.testing.assert_allclose(ours, real, atol=0.03)


def test_the_published_methods_do_not_round(coarse):
    assert (quick_fit(coarse[0][:10]).sample(1, rng=0) % 4).all()


@pytest.fixture(scope="module")
def mask():
    truth = 1.0 * (gaussian_fields(140, range_km=3000.0) > 0.8)
    return truth, fit(truth[:80], bounds=(0, 1))


def test_the_forced_response_is_the_mean_of_rounded_draws(mask):
    _, model = mask
    error = model.forced() - model.sample(4000, rng=0).mean("realization")
    assert abs(error.mean()) < 0.015
    assert abs(error).max() < 0.06


def test_a_rounded_observation_says_only_which_step_the_value_is_in(mask):
    truth, model = mask
    hidden = np.random.default_rng(0).random(truth[80:].shape) < 0.6
    filled = model.fill(truth[80:].where(~hidden), 30, rng=0)
    error, variance = filled.mean("realization") - truth[80:], filled.var("realization", ddof=1)
    assert float(np.sqrt((error**2).sum() / variance.sum())) == pytest.approx(1, abs=0.2)


def test_strong_seasons_hide_neither_a_lattice_nor_the_weather():
    noise = runs(months(25), 1, 0.3, lat=[0, 3], lon=[0, 3, 6], **SMOOTH)[0]
    cycle = np.cos(2 * np.pi * noise["time"].dt.month / 12)
    assert not (fit(np.round(noise + 18 * cycle), time="time").sample(2, rng=0) % 1).any()
    frost = 1.0 * (noise + 1.5 * cycle > 0)
    drawn = fit(frost, time="time", bounds=(0, 1)).sample(20, rng=0)
    ours, real = (float(abs(x.diff("time")).mean()) for x in (drawn, frost))
    assert ours == pytest.approx(real, rel=0.15)


def test_rounded_fields_may_be_alike_by_chance_but_a_member_is_not_given_twice():
    few = np.round(0.9 * gaussian_fields(45, lat=[0, 3], lon=[0, 3, 6]))
    varied = [x for x in few.values.reshape(45, -1) if len(np.unique(x)) > 2]
    few[-4:] = np.reshape(varied[:4], (4, 2, 3))
    assert quick_fit(few)._model.map.fields == 45
    for da in (gaussian_fields(10), 3 * gaussian_fields(10, lat=[0, 9], lon=[0, 9, 18])):
        with pytest.raises(ValueError, match="a member is given twice"):
            quick_fit(np.round(da)[[*range(10), 0, 1]])


def test_counts_without_bounds_warn_that_samples_can_be_negative():
    counts = gaussian_fields(20).copy(data=np.random.default_rng(0).poisson(0.8, (20, 6, 7)))
    with pytest.warns(UserWarning, match=r"as counts are.*bounds=\(0, None\)"):
        quick_fit(counts)
    assert fit(counts, bounds=(0, None)).sample(50, rng=0).min() == 0
