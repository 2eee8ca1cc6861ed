import numpy as np
import pytest

from xtm.transport.training import frozen_bfgs, optimize

pytestmark = pytest.mark.parametrize("minimize", [optimize.minimize, frozen_bfgs.minimize])


def bowl(size, calls):
    root = np.random.default_rng(0).standard_normal((size, size)) / np.sqrt(size) + np.eye(size)
    hessian = root @ root.T + 0.1 * np.eye(size)

    def objective(x):
        calls.append(x)
        return (x - 2) @ hessian @ (x - 2) / 2, hessian @ (x - 2)

    return objective


@pytest.mark.parametrize("size", [3, 18])
def test_a_second_search_gains_from_the_first(minimize, size):
    first, second = [], []
    found = minimize(bowl(size, first), np.zeros(size), np.eye(size), 1e-9)
    assert found.converged
    np.testing.assert_allclose(found.x, 2, atol=1e-3)
    again = minimize(bowl(size, second), np.zeros(size), found.inverse_hessian, 1e-9)
    assert again.loss < 1e-7
    assert len(second) < len(first)


@pytest.mark.parametrize("size", [2, 18])
def test_it_backs_away_from_where_the_loss_is_infinite(minimize, size):
    calls = []
    smooth = bowl(size, calls)

    def objective(x):
        loss, gradient = smooth(x)
        return (np.inf, 0 * x) if x.max() > 2.2 else (loss, gradient)

    found = minimize(objective, np.full(size, 1.5), 30 * np.eye(size), 1e-9)
    assert np.max(calls) > 2.2
    assert found.converged
    np.testing.assert_allclose(found.x, 2, atol=1e-3)


def test_a_start_that_cannot_be_computed_is_reported(minimize):
    found = minimize(lambda x: (np.inf, 0 * x), np.zeros(2), np.eye(2), 1e-6)
    assert (found.loss, found.converged) == (np.inf, False)
