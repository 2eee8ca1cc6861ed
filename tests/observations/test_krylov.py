"""Block conjugate gradients, beside a direct solve."""

import numpy as np
import pytest
from scipy import sparse

from xtm.observations.krylov import Krylov


def solver(size=200, spikes=30):
    """Of a matrix with some large eigenvalues; with it, and the number of rows in each product."""
    generator, calls = np.random.default_rng(0), []
    patterns = np.linalg.qr(generator.normal(size=(size, size)))[0][:, :spikes]
    matrix = np.eye(size) + patterns * np.geomspace(5, 500, spikes) @ patterns.T

    def times(rows):
        calls.append(len(rows))
        return rows @ matrix

    return Krylov(times, sparse.eye_array(size, format="csc")), matrix, calls


def is_small(left, _):
    return abs(left).max() < 1e-7


def iterations(krylov, matrix, calls, right):
    calls.clear()
    np.testing.assert_allclose(krylov.solve(right, is_small) @ matrix, right, atol=1e-6)
    return len(calls)


def test_runs_share_their_directions_and_keep_them():
    right = np.random.default_rng(1).normal(size=(20, 200))
    assert iterations(*solver(), right[:1]) > 25
    together = solver()
    assert iterations(*together, right[:10]) <= 5
    assert iterations(*together, right[10:]) <= 2


@pytest.mark.parametrize("runs", [3, 40])
def test_runs_that_repeat_vanish_or_outnumber_the_rows(runs):
    right = np.random.default_rng(1).normal(size=(runs, 12))
    right[1], right[2] = right[0], 0
    assert iterations(*solver(12, 4), right) <= 6
