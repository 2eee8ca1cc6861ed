"""Powers of small matrices."""

import numpy as np


def matrix_power(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Of a symmetric matrix. Directions in which it vanishes stay zero."""
    values, vectors = np.linalg.eigh(np.asarray(matrix, float))
    kept = values > 1e-12 * max(values[-1], 1e-300)
    values, vectors = values[kept], vectors[:, kept]
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
