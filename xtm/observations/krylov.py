"""Block conjugate gradients (O'Leary 1980), which keep their directions for the next solve.

The runs of a group share one matrix, so a direction that one of them finds serves all. That
matters on a fine grid, where the preconditioner lets many large patterns through.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from xtm.system.products import product

_ITERATIONS, _KEPT = 300, 12
_DEPENDENT = 1e-10  # of the largest eigenvalue, among directions of unit length


@dataclass(frozen=True)
class Krylov:
    """Of the matrix A that `times` multiplies rows by. The `whitening` W has WᵀW ≈ A⁻¹.

    Each of the `blocks` holds directions P and their effects P A, with P A Pᵀ = I.
    """

    times: Callable[[np.ndarray], np.ndarray]
    whitening: sparse.csc_array
    blocks: deque[tuple[np.ndarray, np.ndarray]] = field(
        default_factory=partial(deque, maxlen=_KEPT)
    )

    def solve(
        self, residuals: np.ndarray, is_small: Callable[[np.ndarray, np.ndarray], bool]
    ) -> np.ndarray:
        """(runs, rows), until what is left `is_small`, as it is and whitened."""
        found, new = np.zeros(residuals.shape), [*self.blocks]
        for _ in range(_ITERATIONS):
            for directions, effects in new:
                lengths = product(residuals, directions.T)
                found = product(lengths, directions, plus=found)
                residuals = product(-lengths, effects, plus=residuals)
            if is_small(residuals, whitened := residuals @ self.whitening.T):
                break
            self.blocks.extend(new := [self._conjugate(whitened @ self.whitening)])
        return found

    def _conjugate(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """To the `blocks`, and to one another. Those that the others span are left out."""
        for earlier, effects in self.blocks:
            directions = product(-product(directions, effects.T), earlier, plus=directions)
        gram = product(directions, (effects := self.times(directions)).T)
        scale = (abs(np.diag(gram)) + 1e-300) ** -0.5
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        kept = values > _DEPENDENT * abs(values).max()
        mixing = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
        return product(mixing, directions), product(mixing, effects)
