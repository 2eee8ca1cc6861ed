"""Each fixture holds a model, and beside it what the model gave when it was written."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import FIXTURES
from xtm.storage.layers import _part, _saved_fields, layer_classes, pack

FORMAT_2 = ["changing", "long", "rain", "joint", "gaps", "linked", "storms"]


def as_dataset(fields):
    return fields if isinstance(fields, xr.Dataset) else fields.to_dataset()


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.fixture(params=["fields", "runs", "shrink"])
def name(request):
    return f"format1_{request.param}"


@pytest.fixture(params=["as released", "saved again"])
def old(request, name, tmp_path):
    model = xtm.load(FIXTURES / f"{name}.nc")
    if request.param == "as released":
        return model
    model.save(tmp_path / "again.nc")
    return xtm.load(tmp_path / "again.nc")


def test_format_1_keeps_its_draws(old, name):
    expected = xr.load_dataset(FIXTURES / f"{name}_results.nc")
    assert_close(old.from_normal(expected["z"]), expected["fields"])
    assert_close(old.sample(2, rng=0), expected["samples"])


@pytest.mark.filterwarnings("ignore:.*were constant")
def test_format_1_keeps_its_scores_and_conditional_draws(old, name):
    """Of the runs, some observed steps have zeros and some have none."""
    expected = xr.load_dataset(FIXTURES / f"{name}_conditional.nc")
    observed, scored = expected["observed"], expected["scored"]
    time = expected.indexes.get("time")
    assert_close(old.condition(observed).sample(2, rng=0, time=time), expected["given"])
    assert_close(old.log_prob(scored), expected["log_prob"])
    assert_close(old.condition(observed + 0.1).log_prob(scored), expected["log_prob_given"])


def test_format_1_had_no_ridge_from_few_fields_whatever_its_parameters_say(tmp_path):
    file = xr.load_dataset(FIXTURES / "format1_fields.nc")
    for fields, has_ridge in ((7, False), (8, True)):
        file.isel(field=slice(fields)).drop_encoding().to_netcdf(tmp_path / "few.nc")
        assert ("ridge" in xtm.load(tmp_path / "few.nc")._model.map.parts) == has_ridge


def test_format_2_keeps_the_draws_of_format_1():
    """Its fixture is the runs of format 1, saved again."""
    expected = xr.load_dataset(FIXTURES / "format1_runs_results.nc")
    assert_close(xtm.load(FIXTURES / "format2_runs.nc").sample(2, rng=0), expected["samples"])


@pytest.fixture(params=["as released", "saved again"])
def format_2(request, tmp_path):
    def load(name):
        model = xtm.load(FIXTURES / f"format2_{name}.nc")
        if request.param == "as released":
            return model
        model.save(tmp_path / "again.nc")
        return xtm.load(tmp_path / "again.nc")

    return load


@pytest.mark.parametrize("name", FORMAT_2)
def test_format_2_keeps_its_draws_and_scores(format_2, name):
    model = format_2(name)
    expected = xr.load_dataset(FIXTURES / f"format2_{name}_results.nc")
    samples = expected[[name for name, da in expected.items() if "lat" in da.dims]]
    samples = samples.drop_vars(["long_run", "later", "later_time"], errors="ignore")
    for variable, drawn in as_dataset(model.sample(20, rng=0)).items():
        # The variates are of float32, whose last digit differs among machines.
        np.testing.assert_allclose(
            drawn[[0, 19]].isel(time=slice(8), missing_dims="ignore"), samples[variable], atol=1e-4
        )
    scored = samples + 0.1 if len(samples) > 1 else next(iter(samples.values())) + 0.1
    assert_close(model.log_prob(scored), expected["log_prob"])


def test_format_2_keeps_its_runs_of_many_segments():
    model = xtm.load(FIXTURES / "format2_long.nc")
    expected = xr.load_dataset(FIXTURES / "format2_long_results.nc")
    forcing = xr.DataArray(np.full(70_000, 0.5), {"time": np.arange(70_000)}, name="gmt")
    np.testing.assert_allclose(
        model.sample(1, rng=0, forcing=forcing)[0, -1], expected["long_run"], atol=1e-4
    )


def test_format_2_keeps_its_default_forcing_at_later_times(format_2):
    expected = xr.load_dataset(FIXTURES / "format2_storms_results.nc")
    with (
        pytest.warns(UserWarning, match="own smoothed area mean"),
        pytest.warns(UserWarning, match="outside the fitted range"),
    ):
        found = format_2("storms").log_prob(expected["later"].rename(later_time="time"))
    assert_close(found, expected["log_prob_later"])


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_format_2_keeps_its_response_beyond_the_fitted_range(format_2):
    model = format_2("scenarios")
    expected = xr.load_dataset(FIXTURES / "format2_scenarios_results.nc")
    far = 2 * model.forcing.sel(member="high", drop=True).isel(time=slice(-8, None))
    np.testing.assert_allclose(model.sample(2, rng=0, forcing=far), expected["tas"], atol=1e-4)
    assert_close(model.log_prob(expected["tas"] + 0.1, forcing=far), expected["log_prob"])


@pytest.mark.filterwarnings("ignore:.*outside the fitted range")
def test_format_3_keeps_its_draws_and_scores_beyond_the_fitted_range():
    model = xtm.load(FIXTURES / "format3_given.nc")
    expected = xr.load_dataset(FIXTURES / "format3_given_results.nc")
    far, samples = 3 * model.forcing.isel(time=slice(-8, None)), expected[["t", "pr"]]
    xr.testing.assert_allclose(model.sample(2, rng=0, forcing=far), samples, atol=1e-4)
    assert_close(model.log_prob(samples + 0.1, forcing=far), expected["log_prob"])


def test_format_3_keeps_its_rounded_draws_and_their_scores():
    model = xtm.load(FIXTURES / "format3_rounded.nc")
    expected = xr.load_dataset(FIXTURES / "format3_rounded_results.nc")
    np.testing.assert_array_equal(model.sample(3, rng=0), expected["tas"])
    assert_close(model.log_prob(expected["tas"]), expected["log_prob"])


def test_format_3_keeps_its_ordered_weather_and_its_scores():
    model = xtm.load(FIXTURES / "format3_weather.nc")
    expected = xr.load_dataset(FIXTURES / "format3_weather_results.nc")
    samples = expected[["tmin", "tmax", "pr"]]
    xr.testing.assert_allclose(model.sample(2, rng=0, time=samples["time"]), samples, atol=1e-4)
    assert_close(model.log_prob(samples + 0.1), expected["log_prob"])


def test_an_alternative_of_format_3_keeps_its_draws_and_scores():
    model = xtm.load(FIXTURES / "format3_alternative.nc")
    expected = xr.load_dataset(FIXTURES / "format3_alternative_results.nc")
    with pytest.warns(UserWarning, match="outside the fitted range"):
        samples = model.sample(2, rng=0, forcing=2 * model.forcing)
    assert_close(samples, expected["samples"])
    assert_close(model.log_prob(samples / 2), expected["log_prob"])


def test_format_3_keeps_its_borrowed_response():
    model = xtm.load(FIXTURES / "format3_borrowed.nc")
    expected = xr.load_dataset(FIXTURES / "format3_borrowed_results.nc")
    samples = model.sample(2, rng=0, time=[0, 1, 2], forcing=3)
    np.testing.assert_allclose(samples, expected["samples"], atol=1e-4)
    assert_close(model.log_prob(expected["samples"] / 2 + 1, forcing=3), expected["log_prob"])


def test_every_field_of_every_layer_has_a_fixture():
    def names(cls, prefix=""):
        for name, hint, _ in _saved_fields(cls):
            part = _part(hint)
            yield from names(part, f"{prefix}{name}_") if part else [prefix + name]

    files = (path for path in FIXTURES.glob("format[23]_*.nc") if "results" not in path.name)
    models = (model for path in files for model in xtm.load(path)._whole.models)
    stored = (pack(layer) for model in models for layer in model.layers)
    assert {(x.kind, name) for x in stored for name in (*x.settings, *x.arrays)} == {
        (kind, name)
        for kind, cls in layer_classes().items()
        if cls.__module__.startswith("xtm.")
        for name in names(cls)
    }


def test_format_1_keeps_its_likelihood(old):
    assert old._model.map.posterior.log_likelihood == pytest.approx(old.log_marginal_likelihood)


def test_format_1_keeps_its_draws_given_hundreds_of_cells_with_zeros():
    """So many that the Gaussian model of the zeros is searched for on a subset of them."""
    model = xtm.load(FIXTURES / "format1_rain.nc")
    expected = xr.load_dataarray(FIXTURES / "format1_rain_conditional.nc")
    observed = expected[0].where(expected["lon"] < 58)
    np.testing.assert_allclose(model.condition(observed).sample(2, rng=0), expected, atol=1e-14)
