"""Powers of small matrices."""

import numpy as np
import torch


def matrix_power(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Of a symmetric matrix. Directions in which it vanishes stay zero."""
    # By torch: numpy's own threads would spin against the map's.
    found = torch.linalg.eigh(torch.from_numpy(np.array(matrix, float)))
    values, vectors = (part.numpy() for part in found)
    kept = values > 1e-12 * max(values[-1], 1e-300)
    values, vectors = values[kept], vectors[:, kept]
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]
