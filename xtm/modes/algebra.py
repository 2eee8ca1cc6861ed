"""Products of tall matrices, and powers of small ones."""

import numpy as np
import torch

_COLUMNS = 2**15


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right in float64, by torch: numpy's own threads would spin against the map's."""
    result = np.empty((len(left), right.shape[1]))
    first = _tensor(left)
    for start in range(0, right.shape[1], _COLUMNS):
        some = slice(start, start + _COLUMNS)
        result[:, some] = (first @ _tensor(right[:, some])).numpy()
    return result


def matrix_power(matrix: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Of a symmetric matrix. Directions in which it vanishes stay zero."""
    values, vectors = (part.numpy() for part in torch.linalg.eigh(_tensor(matrix)))
    kept = values > 1e-12 * max(values[-1], 1e-300)
    values, vectors = values[kept], vectors[:, kept]
    return [(vectors * values**exponent) @ vectors.T for exponent in exponents]


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.require(array, np.float64, "W"))
