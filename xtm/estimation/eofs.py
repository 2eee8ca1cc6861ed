"""Leading eigenvectors and EOFs, by randomized subspace iteration (Halko et al. 2011)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from xtm.system.products import product

_OVERSAMPLING, _ITERATIONS = 20, 4


def leading(
    times: Callable[[np.ndarray], np.ndarray], size: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors (size, up to count) of a covariance matrix, the largest first.

    `times` multiplies columns by that matrix. Eigenvalues that are only round-off are left out.
    """
    vectors = np.random.default_rng(0).standard_normal((size, min(count + _OVERSAMPLING, size)))
    for _ in range(_ITERATIONS - 1):  # LU keeps them apart as QR would, in a third of the time
        vectors = times(linalg.lu(vectors, permute_l=True, check_finite=False)[0])
    vectors, values, _ = np.linalg.svd(times(np.linalg.qr(vectors)[0]), full_matrices=False)
    count = min(count, int(np.count_nonzero(values > 1e-10 * values[0])))
    # Each gets the sign of its largest entry, which round-off would otherwise choose.
    signs = np.sign(vectors[abs(vectors[:, :count]).argmax(axis=0), range(count)])
    return values[:count], vectors[:, :count] * signs


def eofs(fields: np.ndarray, count: int) -> np.ndarray:
    """(cells, up to count): orthonormal, of anomalies (fields, cells)."""
    return leading(lambda x: product(fields.T, product(fields, x)), fields.shape[1], count)[1]
