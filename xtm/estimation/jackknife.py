"""Sampling errors of a regression in every cell, from leaving out one block of time in turn."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import linalg

from xtm.estimation.shrinkage import Estimate
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_BLOCKS = 8
_BY_LEVERAGE = 0.25  # of a block's size; so none has more than half of all the leverage
_MOST_LEVERAGE = 0.99  # so that a term which only one block shows has a finite error


def blocks_of(history: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """(fields,): the block of each. Blocks are shorter where the fields have more `leverage`.

    An edge moves to the start of a run, where `history` is 0, if there is one within half a block.
    """
    sizes = _BLOCKS * ((1 - _BY_LEVERAGE) / len(history) + _BY_LEVERAGE * leverage / leverage.sum())
    begins, wanted = sizes.cumsum() - sizes, np.arange(1, _BLOCKS)[:, None]
    distance = abs(begins - wanted - 1e-6)
    edges = np.where((history == 0) & (distance < 0.49), distance - 1, distance).argmin(axis=1)
    return np.searchsorted(np.unique(edges[edges > 0]), np.arange(len(history)), "right")


@dataclass(frozen=True)
class Jackknife:
    """Of the regression on the orthonormal columns of `basis` (fields, terms).

    Attributes
    ----------
    fixed : (fields, any)
        Further orthonormal regressors, which are not estimated again without each block.
    block : (fields,)
    sums : (blocks, terms, cells)
        The products of the basis with the residuals, over each block.
    decay : (fields,)
        The correlation of each field's residuals with those of the field before it.
    """

    basis: np.ndarray
    fixed: np.ndarray
    block: np.ndarray
    sums: np.ndarray
    decay: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: Table,
        basis: np.ndarray,
        fixed: np.ndarray,
        block: np.ndarray,
        decay: np.ndarray,
    ) -> "Jackknife":
        """The `residuals` are those of least squares."""
        sums = residuals.total(partial(_sums, basis, block))
        in_order = np.array([sums.pop(number) for number in sorted(sums)])
        return cls(basis, fixed, block, in_order, decay)

    def estimate(self, term: int, value: np.ndarray, unfitted: np.ndarray) -> Estimate:
        """The coefficients `value` (cells,) of a term, in a regression on those up to it.

        `unfitted` (later terms, cells) is what shrinkage has put back into the residuals.
        """
        basis, own = self.basis, slice(term + 1)
        errors, effects = np.empty(self.sums[:, 0].shape), np.zeros((len(self.sums), len(basis)))
        for number, sums in enumerate(self.sums):
            rows = self.block == number
            gram = basis[rows, own].T @ basis[rows]
            weights = np.linalg.inv(np.eye(term + 1) - _MOST_LEVERAGE * gram[:, own])[term]
            later = weights @ gram[:, term + 1 :]
            errors[number] = np.einsum("j,jc", weights, sums[own])
            errors[number] += np.einsum("j,jc", later, unfitted)
            effects[number, rows] = basis[rows, own] @ weights
        fitted = np.hstack([self.fixed, basis[:, own]])
        effects -= product(product(effects, fitted), fitted.T)
        # Memory that outlasts a block hides a part of the error. An autoregression tells how much.
        wanted, found = self._variance(basis[None, :, term]), self._variance(effects) + 1e-12
        factor = max(wanted / found, 1 - 1 / len(errors))
        return Estimate(value, errors.T * np.sqrt(factor), len(errors) - 1)

    def _variance(self, weights: np.ndarray) -> float:
        """The total, of weighted sums (sums, fields) of a first-order autoregression."""
        bands = np.array([-self.decay, np.ones(len(self.decay))])
        roots = linalg.solve_banded((0, 1), bands, weights.T).T
        return float(np.sum(roots**2 * (1 - self.decay**2)))


def _sums(basis: np.ndarray, block: np.ndarray, piece: Piece) -> dict[int, np.ndarray]:
    basis, block = basis[piece.rows], block[piece.rows]
    edges = np.searchsorted(block, np.arange(block[0], block[-1] + 2))
    return {int(block[a]): product(basis[a:b].T, piece.values[a:b]) for a, b in pairwise(edges)}
