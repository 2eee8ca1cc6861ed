import numpy as np
import pytest
from scipy import sparse, stats

from xtm.observations.imputation import impute


def test_gibbs_draws_from_the_truncated_conditional():
    """The middle of three AR(1) steps, censored below 0, given its neighbours in time."""
    size, phi = 4000, 0.7
    anomalies, sides = (np.tile(x, size)[:, None] for x in ([1.0, 0.0, 0.5], [0, -1, 0]))
    runs = np.array([phi]), np.tile([0, 1, 2], size)
    drawn = impute(
        anomalies,
        0 * anomalies,
        sides,
        sparse.csc_array([[1.0]]),
        np.random.default_rng(0),
        2,
        runs,
    )
    mean, sd = phi * 1.5 / (1 + phi**2), np.sqrt((1 - phi**2) / (1 + phi**2))
    assert (
        stats.kstest(drawn[1::3, 0], stats.truncnorm(-np.inf, -mean / sd, mean, sd).cdf).pvalue
        > 1e-3
    )


def test_the_order_of_the_entries_of_the_whitening_does_not_matter():
    ordered = sparse.csc_array([[1.0, 0.0], [-0.9, 2.0]])
    turned = sparse.csc_array(([-0.9, 1.0, 2.0], [1, 0, 1], [0, 2, 3]))
    anomalies, sides = np.tile([0.0, 0.5], (9, 1)), np.tile([-1, 0], (9, 1))
    first, second = (
        impute(anomalies, 0 * anomalies, sides, x, np.random.default_rng(0), 3)
        for x in (ordered, turned)
    )
    np.testing.assert_allclose(first, second)


@pytest.mark.parametrize(("low", "width"), [(-0.3, 0.5), (-3, 5), (2, 0.2), (1, 3), (-6, 2)])
def test_a_rounded_value_is_drawn_within_its_interval(low, width):
    limits, how = np.full((3000, 1), float(low)), (np.random.default_rng(0), 1, None, width)
    drawn = impute(limits, limits, np.ones(limits.shape), sparse.csc_array([[1.0]]), *how)
    assert stats.kstest(drawn[:, 0], stats.truncnorm(low, low + width).cdf).pvalue > 1e-3
