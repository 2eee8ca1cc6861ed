"""Against values from the paper's own code, and against dense formulas."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special, stats

from helpers import FIXTURES, chords, fit, gaussian_fields
from xtm.transport.published.kernel import active_neighbors

REFERENCE = json.loads((FIXTURES / "batram_fixed_parameters.json").read_text())


def stations(values):
    coords = {name: ("cell", REFERENCE[name]) for name in ("lat", "lon")}
    return xr.DataArray(np.array(values), coords, ("member", "cell"))


@pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["method"])
def test_matches_batram(case):
    options = {"method": case["method"], "parameters": case["parameters"], "standardize": False}
    model = fit(stations(REFERENCE["train"]), **options)
    assert model.parameters == case["parameters"]
    assert model.log_marginal_likelihood == pytest.approx(case["log_marginal_likelihood"], rel=1e-7)
    assert active_neighbors(case["parameters"]["theta_q"], 30) == case["active_neighbours"]
    if "test_log_prob" in case:
        np.testing.assert_allclose(
            model.log_prob(stations(REFERENCE["test"])), case["test_log_prob"], rtol=1e-7
        )


def test_order_and_scale_match_batram():
    rank = stations(REFERENCE["train"]).tm.ordering()
    np.testing.assert_array_equal(np.argsort(rank.values), REFERENCE["order"])
    distance = rank["distance"].values[REFERENCE["order"]]
    np.testing.assert_allclose(distance / distance[0], REFERENCE["scale"], rtol=1e-8)


def matern(distance, variance, range, smoothness):
    x = np.sqrt(2 * smoothness) * np.maximum(distance, 1e-9) / range
    shape = (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * x**smoothness
        * special.kv(smoothness, x)
    )
    return variance * np.where(distance > 0, shape, 1)


def dense_model(da, **parameters):
    return fit(da, method="gaussian", standardize=False, neighbors=100, parameters=parameters)


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 1.0, 2.2])
def test_gaussian_with_all_neighbors_is_the_dense_normal(fields, smoothness):
    parameters = {"variance": 1.3, "range": 700.0, "smoothness": smoothness}
    model = dense_model(fields, **parameters)
    expected = stats.multivariate_normal(cov=matern(chords(fields), **parameters)).logpdf(
        fields.values.reshape(8, -1)
    )
    np.testing.assert_allclose(model.log_prob(fields), expected, rtol=1e-7)
    assert model.log_marginal_likelihood == pytest.approx(expected.sum(), rel=1e-7)


def test_gaussian_conditioning_is_dense_kriging(fields):
    parameters = {"variance": 1.0, "range": 1500.0, "smoothness": 0.8}
    seen = np.random.default_rng(0).random(fields[0].shape) < 0.3
    given = dense_model(fields, **parameters).condition(fields[0].where(seen))
    covariance, s, y = matern(chords(fields), **parameters), seen.ravel(), fields[0].values.ravel()
    weights = np.linalg.solve(covariance[s][:, s], covariance[s][:, ~s]).T
    mean, left = weights @ y[s], covariance[~s][:, ~s] - weights @ covariance[s][:, ~s]
    assert float(given.log_prob(fields[0])) == pytest.approx(
        stats.multivariate_normal(mean, left).logpdf(y[~s]), rel=1e-7
    )
    draws = given.sample(8000, rng=0).values[:, ~seen]
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.035)
    np.testing.assert_allclose(np.cov(draws.T), left, atol=0.03)


def test_gaussian_finds_the_maximum_likelihood():
    da = gaussian_fields(30)
    y, distance = da.values.reshape(30, -1), chords(da)

    def loss(x):
        return -stats.multivariate_normal(cov=matern(distance, *np.exp(x))).logpdf(y).sum()

    best = optimize.minimize(loss, np.log([1, 1500, 0.5]), method="Nelder-Mead")
    assert dense_model(da).log_marginal_likelihood == pytest.approx(-best.fun, abs=0.3)
