"""A Gaussian field given by each cell's regression on earlier ones, as products with matrices."""

from dataclasses import dataclass

import numpy as np

from xtm.system.compiled import compiled


@dataclass(frozen=True)
class Vecchia:
    """x_i = Σ_k weights_ik · x_neighbors_ik + sd_i · e_i, or x = L e with e standard normal.

    Everything is by rank in the order, and the products take and give (cells, columns). L is
    dense, and is never formed.
    """

    neighbors: np.ndarray
    weights: np.ndarray
    sd: np.ndarray

    def head(self, count: int) -> "Vecchia":
        """The first cells, which depend on no others."""
        return Vecchia(self.neighbors[:count], self.weights[:count], self.sd[:count])

    def color(self, e: np.ndarray) -> np.ndarray:
        """L e."""
        x = np.ascontiguousarray(e * self.sd[:, None])
        _gather(self.neighbors, self.weights, x, x)
        return x

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """L⁻¹ x."""
        e = np.array(x, float, order="C")
        _gather(self.neighbors, -self.weights, np.ascontiguousarray(x, float), e)
        return np.divide(e, self.sd[:, None], out=e)

    def color_transposed(self, b: np.ndarray) -> np.ndarray:
        """Lᵀ b: how the sums bᵀx depend on e."""
        total = np.array(b, order="C")
        _scatter(self.neighbors, self.weights, total, total)
        return np.multiply(total, self.sd[:, None], out=total)

    def whiten_transposed(self, v: np.ndarray) -> np.ndarray:
        """L⁻ᵀ v: the inverse of `color_transposed`."""
        b = np.ascontiguousarray(v / self.sd[:, None])
        _scatter(self.neighbors, self.weights, -b, b)
        return b


@compiled(nogil=True)
def _gather(
    neighbors: np.ndarray, weights: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """From first to last, add to each row of `target` its neighbours' in `source`, weighted."""
    for cell in range(len(source)):
        own = target[cell]
        for k in range(min(cell, neighbors.shape[1])):
            other, weight = source[neighbors[cell, k]], weights[cell, k]
            for column in range(len(own)):
                own[column] += weight * other[column]


@compiled(nogil=True)
def _scatter(
    neighbors: np.ndarray, weights: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """From last to first, add each row of `source`, weighted, to its neighbours' in `target`."""
    for cell in range(len(source) - 1, -1, -1):
        own = source[cell]
        for k in range(min(cell, neighbors.shape[1])):
            other, weight = target[neighbors[cell, k]], weights[cell, k]
            for column in range(len(own)):
                other[column] += weight * own[column]
