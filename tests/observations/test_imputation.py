import numpy as np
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
