"""Every fixed parameter is honoured, however few the fields."""

import numpy as np
import pytest

import xtm
from helpers import EVERYTHING, METHODS, fit
from xtm.transport.training.predictive_check import PredictiveCheck

pytestmark = pytest.mark.filterwarnings("ignore:Samples of this model|One field")

DATA = xtm.datasets.skewed_ensemble(14, shape=(6, 5), rng=0)


def score(size, **options):
    model = fit(DATA[:size], "replicate", **options)
    assert model.parameters.items() >= options.get("parameters", {}).items()
    return float(model.log_prob(DATA[10:]).sum())


@pytest.mark.parametrize("size", [1, pytest.param(3, marks=pytest.mark.slow), 10])
@pytest.mark.parametrize("method", METHODS)
def test_each_one_changes_the_model(method, size):
    on = EVERYTHING if method == "adaptive" else {}
    values = fit(DATA[:10], method=method, parameters=on).parameters
    before = score(size, method=method, parameters=values)
    for name, value in values.items():
        if name == "boost":  # of a stage that new fits lack
            continue
        changed = {**values, name: 0.8 * value + 0.03}
        assert score(size, method=method, parameters=changed) != pytest.approx(before, rel=1e-9), (
            name
        )


@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("refine", -6, 0),
        ("refine_decay", 0, 3),
        ("theta_q", -2, 1),
        ("tail", 0, 0.5),
    ],
)
def test_one_alone_switches_its_part_on(name, low, high, size):
    models = [fit(DATA[:size], parameters={name: value}) for value in (low, high)]
    part = {"ref": "ridge", "the": "kernel", "tai": "local"}[name[:3]]
    assert all(part in model._model.map.parts for model in models)
    assert not np.allclose(*(model.sample(2, rng=0) for model in models), rtol=1e-6)


@pytest.mark.parametrize("size", [3, 10])
@pytest.mark.parametrize("method", METHODS)
def test_reported_parameters_give_the_same_parts_and_values(method, size):
    model = fit(DATA[:size], method=method)
    again = fit(DATA[:size], method=method, parameters=model.parameters)
    assert again.parameters == model.parameters
    assert set(again._model.map.parts) == set(model._model.map.parts)


def test_minus_100_leaves_a_part_out():
    off = {"refine": -100.0, "theta_sigma1": -100.0, "sigma0_sq": 0.0}
    assert {"ridge", "kernel"}.isdisjoint(fit(DATA, parameters=off)._model.map.parts)
    linear = fit(DATA, parameters={"theta_sigma1": -100.0})
    assert "kernel" in linear._model.map.parts
    assert linear.parameters["sigma0_sq"] > 0


def test_a_stage_that_new_fits_lack_is_reported_as_absent_and_cannot_be_fixed():
    plain = fit(DATA[:3])
    with pytest.warns(UserWarning, match="'boost' has no effect"):
        fixed = fit(DATA[:3], parameters={"boost": 0.2})
    assert plain.parameters["boost"] == fixed.parameters["boost"] == 0
    np.testing.assert_array_equal(plain.sample(2, rng=0), fixed.sample(2, rng=0))


def test_a_fixed_ridge_stays_when_draws_run_away(monkeypatch):
    monkeypatch.setattr(PredictiveCheck, "runs_away", lambda _: True)
    assert fit(DATA[:4], parameters={"refine": -3.0}).parameters["refine"] == -3
