"""Large patterns that the map misses are put right, in draws and in conditional draws."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import multivariate_normal

import xtm
from helpers import drawn_given, fit, gaussian_fields, jacobian, months, rain, real_file, runs
from xtm.estimation.covariance import borrowed_covariance, shrunk_covariance
from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.modes import estimate
from xtm.observations.surrogate import Surrogate

GRID = {"lat": np.arange(-14.0, 15, 4), "lon": np.arange(0.0, 96, 4), "range_km": 500.0}


def seesaw(size, seed):
    """Short-range noise, and the two ends of the map in opposition."""
    noise = gaussian_fields(size, seed=seed, **GRID)
    ends = np.exp(-((noise["lon"] / 12) ** 2)) - np.exp(-(((noise["lon"] - 92) / 12) ** 2))
    swing = xr.DataArray(np.random.default_rng(seed + 99).standard_normal(size), dims="member")
    return noise + 1.5 * swing * ends


def ends(da):
    return da[..., :3].mean(["lat", "lon"]), da[..., -3:].mean(["lat", "lon"])


@pytest.fixture(scope="module")
def model():
    return fit(seesaw(80, 0))


def test_far_places_vary_together(model):
    samples, truth = model.sample(2000, rng=0), seesaw(2000, 1)
    assert xr.corr(*ends(truth)) < -0.85
    assert xr.corr(*ends(samples)) < -0.7
    for measure in (lambda x: np.subtract(*ends(x)).std(), lambda x: x.mean(["lat", "lon"]).std()):
        assert 0.8 < measure(samples) / measure(truth) < 1.25
    assert 0.95 < (samples.std("realization") / truth.std("member")).mean() < 1.07


def test_a_total_that_is_conserved_stays_narrow():
    """As of global rain. With the map's own EOFs alone, its mean is drawn 2.2 times too wide."""

    def conserved(size, seed):
        noise = gaussian_fields(size, seed=seed, **{**GRID, "range_km": 250.0})
        return noise - 0.8 * noise.mean(["lat", "lon"])

    samples, truth = fit(conserved(30, 0)).sample(1000, rng=0), conserved(1000, 1)
    drawn, real = (float(x.mean(["lat", "lon"]).std()) for x in (samples, truth))
    assert drawn / real < 1.7


@pytest.mark.usefixtures("americas")
@pytest.mark.slow
def test_a_total_of_rain_is_corrected_though_a_few_wet_cells_make_it(monkeypatch):
    da = xtm.datasets.cesm_le_americas(log=False)
    members, rest = np.split(np.random.default_rng(100).permutation(len(da)), [10])

    def error():
        samples = fit(da[members], bounds=(0, None)).sample(400, rng=0)
        drawn, real = (float(x.mean(["lat", "lon"]).std()) for x in (samples, da[rest]))
        return abs(np.log(drawn / real))

    in_millimetres = error()
    monkeypatch.setattr("xtm.fitting.dependence.mean_slopes", lambda _: None)
    assert in_millimetres < 0.75 * error()


def test_what_is_seen_is_carried_to_far_places(model):
    truth = seesaw(200, 1)
    field = truth[int(ends(truth)[0].values.argmax())]
    observed = field.where(field["lon"] < 10)
    drawn = drawn_given(model, observed, 200)
    np.testing.assert_allclose(drawn[..., :3], np.broadcast_to(field[:, :3], (200, 8, 3)), atol=0.1)
    assert ends(drawn)[1].mean() < -0.5 * ends(field)[0]


def test_it_costs_the_density_little():
    """Where the map is right already, the layer adds only the noise of the training fields."""
    fitted = fit(gaussian_fields(40, **GRID))._model
    held_out = gaussian_fields(300, seed=1, **GRID).values.reshape(300, -1)
    anomalies = fitted.outer[0].forward(held_out, None)[0]
    with_modes = fitted.joint.log_prob(anomalies, Steps.independent(300))
    loss = np.mean(fitted.map.log_prob(anomalies) - with_modes) / 192
    assert 0 < loss < 0.02


def test_a_burst_moves_the_field_no_farther_than_the_reach(model):
    (modes,), steps = model._model.joint.above, Steps.independent(3)
    fields = np.random.default_rng(0).standard_normal((1, 192)).repeat(3, axis=0)
    fields[:, :3] += [[1e2], [1e4], [1e8]]
    below, log_slope = modes.forward(fields, steps)
    acting = np.linalg.lstsq(modes.patterns.astype(float), (fields - below).T)[0]
    np.testing.assert_allclose(np.linalg.norm(acting, axis=0), np.sqrt(16 + 4) + 5, rtol=1e-4)
    np.testing.assert_allclose(modes.inverse(below, steps), fields, atol=1e-7)
    slopes = jacobian(lambda x: modes.forward(x, steps[:1])[0], fields[:1])
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(192 * log_slope[0, 0], abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*bounds=")
def test_storms_in_calm_places_cost_the_density_little(americas, monkeypatch):
    """Unlimited amplitudes lose 0.03 a cell here, if no warp tames the storms."""
    monkeypatch.setattr("xtm.fitting.margins.choose_warp", lambda *_: None)
    losses = []
    for seed in (1, 2):
        wet = np.exp(americas)[np.random.default_rng(seed).permutation(98)]
        fitted = fit(wet[:5].drop_attrs(deep=False))._model
        anomalies = forward(fitted.outer, wet[5:45].values.reshape(40, -1), None)[0]
        with_modes = fitted.joint.log_prob(anomalies, Steps.independent(40))
        losses.append(fitted.map.log_prob(anomalies) - with_modes)
    assert np.mean(losses) < 0.012 * 2738


def test_the_linear_map_is_the_maps_own(model):
    fitted = model._model.map
    gaussian = fitted.gaussian()
    root = gaussian.color(np.eye(len(gaussian.sd)))
    np.testing.assert_allclose(gaussian.color_transposed(np.eye(len(root))), root.T, atol=1e-12)
    np.testing.assert_allclose(gaussian.whiten_transposed(root.T), np.eye(len(root)), atol=1e-10)
    drawn = fitted.sample(np.random.default_rng(0), 4000)[:, fitted.order]
    assert (np.cov(drawn.T) - root @ root.T).std() < 0.025  # of which chance makes 0.016


def test_the_surrogate_colours_fields_as_the_linear_map_does(model):
    fitted, (quantity,) = model._model.map, Surrogate.of([model._model]).quantities
    rank, identity = fitted.ordering.rank, np.eye(len(fitted.order))
    root = fitted.linearization.color(identity)[rank][:, rank]
    for transposed, expected in ((False, root.T), (True, root)):
        found = quantity.gaussian.color_fields(identity, quantity.rank, transposed)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_prior_that_lacks_fine_modes_does_not_widen_the_leading_ones():
    rank = np.arange(40)
    own, smooth = np.eye(40), np.diag(np.where(rank < 12, 1, 0.25))
    covariance, weights = borrowed_covariance(own, own, 9, rank, smooth[None])
    assert weights[0] > 0.3
    assert covariance[0, 0] < 1.5  # scaled by all modes alike, it would be 2


def test_ten_fields_refute_one_pattern_that_is_far_too_strong_in_a_prior():
    generator, rank, found = np.random.default_rng(0), np.arange(20), []
    for _ in range(20):
        sample = np.cov(generator.normal(size=(20, 10)))
        lent = np.diag(np.where(rank, 1.0, 30))[None]
        found.append(borrowed_covariance(np.eye(20), sample, 9, rank, lent)[0][0, 0] ** 0.5)
    assert np.mean(found) < 1.2  # of an sd, which is 5.5 in the prior


def test_the_conditional_layer_is_the_gaussian_conditional(model, monkeypatch):
    """With dense matrices, and with no shrinkage toward the map."""
    monkeypatch.setattr("xtm.modes.layer._FIELDS_A_MODE", 0)
    (modes,), seen = model._model.joint.above, np.arange(192) % 24 < 5
    joint = model._model.joint.given(seen)
    root = np.empty((192, 192))
    root[joint.map.order] = joint.map.gaussian().color(np.eye(192))
    plain, weights = root @ root.T, np.zeros(modes.patterns.shape)
    weights[modes.probes] = modes.weights
    regression = plain @ weights @ np.linalg.inv(own := weights.T @ plain @ weights)
    wanted = plain + regression @ (modes._mixing @ modes._mixing.T - own) @ regression.T

    def conditional(covariance, observed):
        gain = covariance[~seen][:, seen] @ np.linalg.inv(covariance[seen][:, seen])
        return gain @ observed, covariance[~seen][:, ~seen] - gain @ covariance[seen][:, ~seen]

    field, (layer,) = np.random.default_rng(0).standard_normal((1, 192)), joint.above
    below, log_slope = layer.forward(field, Steps.independent(1))
    np.testing.assert_array_equal(below[:, seen], field[:, seen])
    found = multivariate_normal(*conditional(plain, field[0, seen])).logpdf(below[0, ~seen])
    expected = multivariate_normal(*conditional(wanted, field[0, seen])).logpdf(field[0, ~seen])
    assert found + 192 * log_slope == pytest.approx(expected, abs=1e-6)
    slopes = jacobian(lambda x: layer.forward(x, None)[0], field)
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(192 * log_slope, abs=1e-5)


def test_it_fades_with_few_fields_and_is_absent_from_one():
    sample = np.diag([9.0, 0.1, 1.0])
    few, more, many = (
        abs(shrunk_covariance(sample, sample, dof, np.arange(3), 3) - np.eye(3)).max()
        for dof in (1, 9, 1e5)
    )
    assert few < more / 2
    assert many == pytest.approx(8, abs=0.01)
    assert not fit(gaussian_fields(1), standardize=False)._model.joint.above


def test_localization_lowers_the_error_of_far_correlations(monkeypatch):
    """A short range in one half and a long one in the other, which a stationary map cannot give."""

    def patchy(size, seed):
        short = gaussian_fields(size, seed=seed, **{**GRID, "range_km": 250.0})
        long = gaussian_fields(size, seed=seed + 50, **{**GRID, "range_km": 4000.0})
        return short.where(short["lon"] < 48, long)

    def regions(da):
        return np.corrcoef(da.coarsen(lat=4, lon=4).mean().values.reshape(len(da), -1).T)

    def error():
        drawn = (fit(patchy(10, seed)).sample(1000, rng=0) for seed in range(3))
        return np.mean([np.std(regions(x) - regions(patchy(3000, 9))) for x in drawn])

    localized = error()
    monkeypatch.setattr(
        estimate,
        "shrunk_covariance",
        lambda whole, _, *rest: shrunk_covariance(whole, whole, *rest),
    )
    assert localized < error()


def test_windows_do_not_widen_the_modes_of_a_smooth_field():
    fitted = fit(
        gaussian_fields(30, **{**GRID, "range_km": 50_000.0}), method="gaussian"
    )._model.map
    gaussian, rng = fitted.linearization, np.random.default_rng(0)
    weights = gaussian.whiten_transposed(np.eye(len(fitted.order))[:, :20])
    fields = gaussian.color(rng.standard_normal((len(fitted.order), 50))).T
    found = estimate._localized(gaussian, weights, fields, fitted.points[fitted.order])
    assert 0.5 < np.diag(found).mean() < 1.25


def test_a_large_grid_is_measured_on_its_first_cells(model, monkeypatch):
    monkeypatch.setattr(estimate, "_PROBES", 70)
    coarse = fit(seesaw(80, 0))
    assert len(coarse._model.joint.above[0].probes) == 70
    assert xr.corr(*ends(coarse.sample(1000, rng=0))) < -0.65


@pytest.mark.parametrize("method", ["shrink", "simple", "gaussian"])
def test_the_published_methods_have_none(fields, method):
    assert not fit(fields, method=method)._model.joint.above


def test_with_bounds_and_in_runs_observed_cells_are_kept():
    wet, run = rain(20), runs(months(3))
    for da, observed, options in (
        (wet, wet[0, :3], {"bounds": (0, None)}),
        (run, run[0, 4:7, :3], {"time": "time"}),
    ):
        fitted = fit(da, **options)
        assert fitted._model.joint.above
        drawn = drawn_given(fitted, observed, 3).sel(observed.indexes)
        assert abs(drawn - observed).max() < 0.02 * da.max()


@pytest.mark.parametrize("method", ["gaussian", "shrink"])
def test_smooth_fields_are_not_drawn_too_wide(method):
    z = real_file("hgt_djf.nc", decode_times=False)["z"].squeeze(drop=True)
    variance = xtm.fit(z[:10], method=method).sample(300, rng=0).var("realization").mean()
    assert 0.8 < np.sqrt(variance / z.var("time").mean()) < 1.4
