"""Maps whose truth is known, estimated from the means of a few noisy fields."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from xtm.estimation.jackknife import Jackknife, blocks_of
from xtm.estimation.shrinkage import Estimate, gain, shrink, shrink_by_region, shrink_terms
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.tables.table import Table

POINTS = np.column_stack(np.divmod(np.arange(400.0), 20))
POOLS, ONES = Pools(POINTS, maximin(POINTS, 1).order), np.ones(400)


def smooth(rng, count, width):
    fields = gaussian_filter(rng.standard_normal((count, 20, 20)), (0, width, width), mode="wrap")
    return fields.reshape(count, -1) / fields.std()


def estimate_of(truth, rng, width=1.0, unit=ONES):
    """With a standard error of `unit`."""
    fields = truth + 3 * unit * smooth(rng, 9, width)
    return Estimate(fields.mean(axis=0), (fields - fields.mean(axis=0)).T / np.sqrt(72), 8)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("width", [0.01, 1, 4])
def test_chance_vanishes_however_its_errors_are_correlated(width):
    rng = np.random.default_rng(0)
    found = [shrink(estimate_of(0, rng, width), POOLS, ONES) for _ in range(30)]
    assert np.median([rms(each.mean) for each in found]) < 0.15
    assert np.mean([each.gain for each in found]) < 0.2


def test_a_clear_map_is_left_with_its_sampling_variance():
    rng = np.random.default_rng(0)
    estimate = estimate_of(100 * (1 + smooth(rng, 1, 0.01)[0]), rng)
    posterior = shrink(estimate, POOLS, ONES)
    assert rms(posterior.mean - estimate.value) < 0.3
    assert posterior.gain > 0.97
    assert posterior.variance.mean() == pytest.approx(estimate.variance.mean(), rel=0.1)


@pytest.mark.parametrize("size", [0.5, 1, 3])
def test_the_error_falls_and_the_posterior_variance_says_how_far(size):
    rng, errors, variances = np.random.default_rng(1), [], []
    for truth in size * smooth(rng, 30, 3):
        posterior = shrink(estimate_of(truth, rng), POOLS, ONES)
        errors.append(posterior.mean - truth)
        variances.append(posterior.variance)
    assert rms(errors) < min(size, 0.9)
    assert 0.75 < rms(errors) / np.sqrt(np.mean(variances)) < 1.25


def test_a_prior_mean_that_is_right_is_kept():
    rng = np.random.default_rng(0)
    truth = 5 * rng.standard_normal(400)
    assert rms(shrink(estimate_of(truth, rng), POOLS, ONES, truth).mean - truth) < 0.3


def test_a_cell_that_stands_out_still_does():
    truth = 15.0 * (np.arange(400) == 210)
    assert shrink(estimate_of(truth, np.random.default_rng(0), 0.01), POOLS, ONES).mean[210] > 13


def test_a_desert_takes_nothing_from_the_wet_cells_beside_it():
    unit = np.where(POINTS[:, 0] < 10, 1e-4, 1.0)
    posterior = shrink(estimate_of(2 * unit, np.random.default_rng(0), unit=unit), POOLS, unit)
    assert rms(posterior.mean / unit - 2) < 0.7


def test_terms_that_are_all_chance_vanish_and_a_clear_one_stays():
    rng = np.random.default_rng(0)
    chance = [[estimate_of(0, rng) for _ in range(6)] for _ in range(20)]
    assert np.mean([shrink_terms(each, POOLS).any() for each in chance]) < 0.2
    found = shrink_terms([estimate_of(5, rng), *chance[0]], POOLS)
    assert rms(found[0] - 5) < 0.7
    assert rms(found[1:]) < 0.3


def test_the_gain_rises_smoothly_to_wieners():
    gains = np.array([gain(ratio, 20) for ratio in np.geomspace(0.5, 50, 200)])
    assert gains[0] < 0.03
    assert 0 < np.diff(gains).min() < np.diff(gains).max() < 0.04
    assert gain(10, 200) == pytest.approx(0.9, abs=0.01)


def test_a_region_with_detail_keeps_it_while_a_smooth_one_loses_its_noise():
    points = np.column_stack(np.divmod(np.arange(3600.0), 60))
    rng, pools = np.random.default_rng(0), Pools(points, maximin(points, 1).order)
    truth = 10 * rng.standard_normal(3600) * (points[:, 0] < 15)
    estimate = Estimate.of_mean(truth + 3 * rng.standard_normal((9, 3600)))
    error = shrink_by_region(estimate, pools) - truth
    assert rms(error[points[:, 0] < 15]) < 1.1
    assert rms(error[points[:, 0] > 45]) < 0.5


def test_an_estimate_without_error_is_exact():
    value = np.sin(np.arange(400.0))
    posterior = shrink(Estimate(value, np.zeros((400, 5)), 4), POOLS, ONES)
    np.testing.assert_array_equal(posterior.mean, value)
    assert posterior.variance.max() < 1e-12


@pytest.mark.parametrize(("memory", "steps"), [(0, 100), (0.6, 100), (0.9, 30)])
def test_the_jackknife_finds_the_variance_of_a_slope_under_memory(memory, steps):
    noise = np.random.default_rng(0).standard_normal((steps, 2000))
    for step in range(1, steps):
        noise[step] = memory * noise[step - 1] + np.sqrt(1 - memory**2) * noise[step]
    history = np.arange(steps)
    basis = np.linalg.qr(np.vander(history, 2, increasing=True).astype(float))[0]
    found, block = basis.T @ noise, blocks_of(history, basis[:, 1] ** 2)
    residuals = Table.of(noise - basis @ found)
    jackknife = Jackknife.of(residuals, basis, basis[:, :0], block, memory * (history > 0))
    variance = jackknife.estimate(1, found[1], found[2:]).variance.mean()
    assert 0.9 < variance / found[1].var() < 1.5


def test_blocks_keep_runs_apart_and_share_out_the_leverage():
    history = np.tile(np.arange(50), 3)
    block = blocks_of(history, np.ones(150))
    assert block[49] != block[50]
    assert block[99] != block[100]
    leverage = 1.0 * (np.arange(1000) >= 960)
    assert np.bincount(blocks_of(np.arange(1000), leverage), leverage).max() <= 21
