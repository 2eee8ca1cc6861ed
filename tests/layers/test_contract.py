"""Every layer keeps the contract. One that a fit below produces is tested with no change here."""

import pkgutil
from dataclasses import FrozenInstanceError, asdict
from importlib import import_module
from typing import NamedTuple

import numpy as np
import pytest

import xtm
from helpers import (
    EVERYTHING,
    FIXTURES,
    changing_runs,
    fit,
    jacobian,
    showers,
    snowy_runs,
    weather,
    wilks_weather,
)
from xtm.layers.contract import Layer, Linear, forward
from xtm.layers.steps import Steps
from xtm.legacy.stepwise import Stepwise
from xtm.model.multivariate import driven
from xtm.notices import quietly
from xtm.storage.layers import layer_classes

KINDS = [kind for kind, cls in layer_classes().items() if cls.__module__.startswith("xtm.")]


class Example(NamedTuple):
    layer: Layer
    loaded: Layer
    values: np.ndarray
    steps: Steps
    summary: str


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """Each layer of each model, with a few fields as they reach it."""
    snow, skewed = snowy_runs(), xtm.datasets.skewed_ensemble(12, shape=(3, 3), rng=0)
    rain = showers(400, lat=[-8, 0, 8], lon=[170, 180, 190])
    (changing, forcing), old = changing_runs(), xtm.load(FIXTURES / "format1_runs.nc")
    pair = weather().isel(lat=slice(3), lon=slice(3))
    cases = [
        (fit(changing, time="time", forcing=forcing), changing[:, :11]),
        (old, old.sample(2, rng=0)[:, :4] + 0.1),
        (fit(rain, bounds=(0, None)), rain[:2] + 0.1),
        (fit(snow, time="time", bounds=(0, None)), snow[:2, 3:7] + 0.1),
        (fit(skewed[:10], parameters=EVERYTHING), skewed[10:]),
        (fit(skewed[:10], method="shrink"), skewed[10:]),
        (fit(pair.isel(member=slice(2, None))), pair.isel(member=slice(2))),
    ]
    wet = wilks_weather(2).isel(lat=slice(2), lon=slice(3))
    damp = wet.isel(time=slice(8)) + 0.1
    cases.append((fit(wet, time="time", bounds={"pr": (0, None)}, forcing=False), damp))
    for name in ("format2_rain", "format2_changing"):
        released = xtm.load(FIXTURES / f"{name}.nc")
        new = released.sample(2, rng=0).isel(time=slice(3), missing_dims="ignore")
        cases.append((released, new + 0.01 * float(new.std())))
    rounded = xtm.load(FIXTURES / "format3_rounded.nc")
    cases.append((rounded, rounded.sample(2, rng=0) + np.arange(5) / 9))
    warped, found = xtm.load(FIXTURES / "format3_given.nc"), []
    far = 3 * warped.forcing.isel(time=slice(-3, None))
    with quietly():
        cases.append((warped, warped.sample(1, rng=0, forcing=far) + 0.1, far))
        other = xtm.load(FIXTURES / "format3_alternative.nc")
        cases.append(
            (other, other.sample(2, rng=0, forcing=(far := other.forcing["gmt"][:4] + 2)), far)
        )
    borrowed = xtm.load(FIXTURES / "format3_borrowed.nc")
    cases.append((borrowed, borrowed.sample(2, rng=0, time=[0, 1], forcing=3), 3))
    for emulator, new, *forcing in cases:
        emulator.save(path := tmp_path_factory.mktemp("layers") / "model.nc")
        with quietly():
            givens = emulator._whole.given(new, "The input", next(iter(forcing), None))
        givens = driven(givens, [each.values() for each in givens])
        for given, loaded in zip(givens, xtm.load(path)._whole.models, strict=True):
            layers = given.model.layers
            for k, pair in enumerate(zip(layers, loaded.layers, strict=True)):
                values = forward(layers[:k], given.values(), given.steps)[0]
                found.append(Example(*pair, values, given.steps, repr(emulator)))
    return found


@pytest.fixture(params=KINDS)
def cases(request, examples):
    chosen = [example for example in examples if example.layer.kind == request.param]
    assert chosen, f"Add a fit to `examples` that has the layer {request.param!r}."
    return chosen


def test_it_inverts_and_leaves_its_arguments(cases):
    for layer, _, values, steps, *_ in cases:
        before = values.copy()
        output = layer.forward(values, steps)[0]
        kept = output.copy()
        np.testing.assert_allclose(layer.inverse(output, steps), before, rtol=1e-8, atol=1e-10)
        np.testing.assert_array_equal([values, output], [before, kept])


def test_its_jacobian_agrees_with_finite_differences(cases):
    for layer, _, values, steps, *_ in cases:
        slopes = jacobian(lambda x: layer.forward(x, steps)[0], values)  # noqa: B023
        claimed = forward([layer], values, steps)[1].ravel()
        assert claimed.sum() == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-5)
        if not layer.mixes_cells:
            np.testing.assert_allclose(claimed, np.log(np.diag(slopes)), atol=1e-5)


def test_it_reads_no_later_step_no_other_run_and_no_other_cell_unless_it_says_so(cases):
    for layer, _, values, steps, _ in cases:
        slopes = jacobian(lambda x: layer.forward(x, steps)[0], values)  # noqa: B023
        field, cell = np.indices(values.shape).reshape(2, -1)
        lag = field[:, None] - field
        past = (lag > 0) & (lag <= np.minimum(steps.history[field], layer.memory)[:, None])
        present = (lag == 0) & (layer.mixes_cells | (cell[:, None] == cell))
        assert abs(slopes[~(past | present)]).max() < 1e-8


def test_a_margin_lets_unobserved_cells_pass(cases):
    for layer, _, values, steps, _ in cases:
        if layer.is_margin:
            seen = np.arange(values.shape[1]) % 2 == 0
            whole, part = (
                layer.forward(x, steps)[0] for x in (values, np.where(seen, values, np.nan))
            )
            np.testing.assert_array_equal(part, np.where(seen, whole, np.nan))
        assert layer.memory == 0 or not layer.mixes_cells


def test_a_linear_layer_has_its_transpose_and_any_other_is_a_margin_or_acts_in_one_field(cases):
    for layer, _, values, steps, _ in cases:
        assert isinstance(layer, Linear) or not (layer.memory or layer.is_driven)
        if isinstance(layer, Linear):
            linear, other = layer.linearized(), np.random.default_rng(0).normal(size=values.shape)
            slopes = jacobian(lambda x: linear.inverse(x, steps), values, 1.0)  # noqa: B023
            found = linear.transposed(other, steps)
            np.testing.assert_allclose(found.ravel(), other.ravel() @ slopes, atol=1e-6)


def test_one_step_given_its_past_is_that_step_of_the_run(examples):
    stepwise = [example for example in examples if isinstance(example.layer, Stepwise)]
    assert stepwise
    for layer, _, values, steps, *_ in stepwise:
        output = layer.forward(values, steps)[0]
        for k, history in enumerate(steps.history):
            lags = range(1, 1 + min(history, layer.memory))
            past, now = [values[[k - lag]] for lag in lags], steps[[k]]
            step = layer.after(past, now)
            np.testing.assert_allclose(step.forward(values[[k]], now)[0], output[[k]], atol=1e-10)
            np.testing.assert_allclose(step.inverse(output[[k]], now), values[[k]], atol=1e-8)


def test_it_survives_saving(cases):
    for layer, loaded, values, steps, *_ in cases:
        assert type(loaded) is type(layer)
        np.testing.assert_equal(asdict(loaded), asdict(layer))
        np.testing.assert_equal(loaded.forward(values, steps), layer.forward(values, steps))


def test_it_is_immutable_and_in_the_summary(cases):
    for layer, *_, summary in cases:
        with pytest.raises(FrozenInstanceError):
            layer.kind = "other"
        assert layer.summary()
        for heading, line in layer.summary().items():
            assert any(f"{heading}:" in text and line in text for text in summary.splitlines())


def test_loading_finds_every_layer_of_the_package_by_a_kind_of_its_own():
    modules = (m.name for m in pkgutil.walk_packages(xtm.__path__, "xtm."))
    defined = {
        value
        for name in modules
        if name != "xtm.__main__"
        for value in vars(import_module(name)).values()
        if isinstance(value, type)
        and issubclass(value, Layer)
        and value not in (Layer, Linear, Stepwise)
    }
    assert sorted(cls.kind for cls in defined) == sorted(KINDS)
