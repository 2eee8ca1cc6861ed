"""Local least squares follows slopes that vary, and invents none."""

import numpy as np
import pytest

from xtm.estimation.local_slopes import local_slopes
from xtm.geometry.pooling import Pools

SIDE, FIELDS = 20, 30
X = np.repeat(np.linspace(-1, 1, SIDE), SIDE)


def errors(truth, seed):
    """RMS, of the local slopes and of each cell's own least squares."""
    rng = np.random.default_rng(seed)
    points = np.column_stack([X, np.tile(X[::SIDE], SIDE), 0 * X])
    features = rng.standard_normal((2, len(X), 3, FIELDS // 2))
    target = np.einsum("cj,hcjf->hcf", truth, features) + rng.standard_normal(
        features[:, :, 0].shape
    )
    both = np.concatenate([features, target[:, :, None]], axis=2)
    grams, pools = both @ both.swapaxes(2, 3), Pools(points, rng.permutation(len(X)))
    found = local_slopes(grams, np.array([1, 3]), pools, len(X) * FIELDS)
    whole = grams.sum(axis=0)
    own = np.linalg.solve(whole[:, :3, :3], whole[:, :3, 3:])[..., 0]
    return [np.sqrt(np.mean((x - truth) ** 2)) for x in (found, own)]


@pytest.mark.parametrize(
    ("truth", "most"),
    [
        (np.zeros((len(X), 3)), 0.05),
        (np.tile([0.5, -0.3, 0.0], (len(X), 1)), 0.12),
        (np.column_stack([X, 0 * X, 0.5 * X**2]), 0.45),
        (np.random.default_rng(9).standard_normal((len(X), 3)), 1.15),
    ],
    ids=["none", "constant", "smooth", "rough"],
)
def test_its_error_beside_that_of_each_cell_alone(truth, most):
    local, own = np.mean([errors(truth, seed) for seed in range(3)], axis=0)
    assert local < most * own
