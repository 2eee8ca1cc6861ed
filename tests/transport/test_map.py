"""Each method is a proper density, with a map that is invertible and Gaussianizes its samples."""

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import ndimage, stats

import xtm
from helpers import EVERYTHING, METHODS, fit, gaussian_fields
from xtm.transport.training import optimize

pytestmark = pytest.mark.filterwarnings("ignore:Samples of this model")


@pytest.fixture(scope="module", params=[*METHODS, "everything"])
def options(request):
    return (
        {"parameters": EVERYTHING} if request.param == "everything" else {"method": request.param}
    )


@pytest.fixture(scope="module")
def fitted(options):
    return fit(xtm.datasets.skewed_ensemble(10, shape=(9, 7), rng=0), **options)


def test_three_cell_density_integrates_to_one(options):
    da = 5 + 2 * gaussian_fields(12, lat=[0], lon=[0, 9, 25]).squeeze("lat")
    u = np.linspace(-3.6, 3.6, 31)
    axis, width = 5 + 2 * np.sinh(u), 2 * np.cosh(u) * (u[1] - u[0])
    mesh = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    density = np.exp(fit(da, **options).log_prob(xr.DataArray(mesh, da[0].coords, da.dims)).values)
    total = np.einsum("ijk,i,j,k", density.reshape([len(u)] * 3), *[width] * 3)
    assert total == pytest.approx(1, abs=2e-3)


def test_log_prob_is_the_change_of_variables(fitted):
    field = fitted.sample(1, rng=1)[0]
    field[4, 3] += 40  # far enough out to be compressed
    step = 1e-5 * xr.DataArray(
        np.eye(field.size).reshape(-1, *field.shape), dims=("k", *field.dims)
    )
    slopes = (fitted.to_normal(field + step) - fitted.to_normal(field - step)).values / 2e-5
    log_jacobian = np.linalg.slogdet(slopes.reshape(field.size, -1))[1]
    expected = stats.norm.logpdf(fitted.to_normal(field)).sum() + log_jacobian
    assert float(fitted.log_prob(field)) == pytest.approx(expected, abs=1e-3)


def test_round_trip_survives_eight_sd(fitted):
    z = fitted.to_normal(fitted.sample(4, rng=0))
    z[0, 2, 2], z[1, 5, 1] = 8.0, -8.0
    np.testing.assert_allclose(fitted.to_normal(fitted.from_normal(z)), z, atol=1e-5)


def test_samples_map_to_independent_standard_normals(fitted):
    z = fitted.to_normal(fitted.sample(2000, rng=0)).values.reshape(2000, -1)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(np.cov(z.T) - np.eye(z.shape[1])).max() < 0.13


def test_a_wild_value_has_a_finite_score(fitted):
    field = fitted.sample(1, rng=0)
    field[0, 3, 3] = 1e6
    assert np.isfinite(fitted.log_prob(field)).all()
    assert np.isfinite(fitted.to_normal(field)).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cells", [1, 2, 5])
def test_tiny_grids(method, cells):
    da = 10 + 3 * gaussian_fields(40, lat=[0], lon=np.arange(cells) * 10)
    samples = fit(da, method=method).sample(1000, rng=0)
    assert float(samples.mean()) == pytest.approx(float(da.mean()), abs=0.6)
    assert float(samples.std()) == pytest.approx(float(da.std()), rel=0.35)


@pytest.mark.slow
def test_the_kernel_learns_a_nonlinearity():
    da, options = xtm.datasets.nr900(70, rng=0), {"standardize": False, "xy": ("x", "y")}
    adaptive, shrink, gaussian = (
        fit(da[:50], method=method, **options).log_prob(da[50:]).mean()
        for method in ("adaptive", "shrink", "gaussian")
    )
    assert shrink > gaussian + 300
    assert adaptive > shrink - 15


def test_beyond_100_fields_every_field_counts():
    da = gaussian_fields(260) ** 3
    fixed = fit(da[:100], method="shrink", standardize=False).parameters

    def score(train):
        return float(
            fit(train, method="shrink", standardize=False, parameters=fixed)
            .log_prob(da[200:])
            .mean()
        )

    changed = da[:200].copy()
    changed[1] *= 2  # not one of the inducing fields
    assert score(changed) != score(da[:200]) > score(da[:100])


def test_fitting_is_deterministic_and_leaves_global_state(fields, model):
    def state():
        seeds = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()  # noqa: NPY002
        return seeds, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        before = state()
        again = fit(fields)
        again.sample(1)
        assert state() == before
    assert again.parameters == model.parameters


def test_no_tensor_is_made_on_the_default_device(fields):
    """With "meta" as the default, any tensor that ignores device= would fail the computation."""
    with torch.device("meta"):
        model = fit(fields, device="cpu", parameters=EVERYTHING)
        draws = model.condition(fields[0, :2]).sample(2, rng=0)
        assert np.isfinite(model.log_prob(model.from_normal(model.to_normal(draws)))).all()


def test_warns_when_training_is_cut_short(fields, monkeypatch):
    monkeypatch.setattr(optimize, "_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        model = fit(fields, method="shrink")
    assert "did not converge" in repr(model)


def test_warns_of_samples_that_are_too_wide(fields):
    with pytest.warns(UserWarning, match="times as wide"):
        fit(fields, method="gaussian", parameters={"variance": 25.0, "range": 500.0})


@pytest.mark.slow
def test_many_fields_that_tie_on_a_floor_still_factorize():
    da = gaussian_fields(600, lat=[0, 3, 6], lon=[0, 3, 6, 9]).clip(min=0.4)
    fixed = {"variance": 1e-18, "range": 5000.0, "smoothness": 1.5, "theta_gamma": -3.0}
    with pytest.warns(UserWarning, match="bounds="):
        model = fit(da, method="shrink", parameters=fixed)
    assert np.isfinite(model.log_prob(da[:20])).all()


def test_samples_that_overflow_in_the_check_give_a_warning_and_finite_parameters(fields):
    wild = {"theta_sigma1": 0.0, "sigma0_sq": 1e60, "theta_q": -4.0}
    with pytest.warns(UserWarning, match="grow without limit"):
        model = fit(fields, parameters=wild)
    assert np.isfinite([*model.parameters.values()]).all()
    with pytest.raises(FloatingPointError, match="not finite"):
        model.sample(1, rng=0)


def test_a_few_dozen_values_do_not_train_a_map_that_runs_away():
    noise = np.random.default_rng(1).standard_normal((16, 16, 20))
    smooth = ndimage.gaussian_filter(noise, (0, 2, 2), mode="wrap")
    coords = {"lat": 30 + 4 / 3 * np.arange(4), "lon": 4 / 3 * np.arange(4)}
    da = xr.DataArray(smooth[:, :4, :4] / smooth.std(), coords, ("member", "lat", "lon"))
    for first in range(0, 16, 2):
        assert abs(fit(da[first : first + 2]).sample(1000, rng=0)).max() < 30


def test_a_ridge_that_chance_explains_does_not_displace_the_kernel():
    da = xtm.datasets.nr900(100, rng=0)
    assert fit(da[:3], xy=("x", "y"), standardize=False).log_prob(da[80:]).mean() > -1630
