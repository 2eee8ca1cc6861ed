"""The sizes of the leading patterns, and their links, where they change with season or forcing."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Linear, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.projection import Projection
from xtm.layers.steps import Steps
from xtm.system.products import product


@dataclass(frozen=True)
class VaryingModes(Linear):
    """y = x + P (T − I) B x, with B P = I. T is lower triangular, and differs from step to step.

    Attributes
    ----------
    modes
        B and P.
    effects : (terms, modes, modes)
        On the log of T's diagonal, and on each entry below over the diagonal's in its column.
    """

    kind = "varying_modes"
    mixes_cells = True

    covariates: Covariates
    modes: Projection
    effects: Annotated[np.ndarray, Saved(("term", "effect", "mode"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        mixing, mixed = self._mixing(steps), self.modes.weights(values)
        plain = np.linalg.solve(mixing, mixed[..., None])[..., 0]
        log_determinant = np.log(np.einsum("sii->si", mixing)).sum(axis=1, keepdims=True)
        moved = product(plain - mixed, self.modes.patterns, plus=values)
        return moved, -log_determinant / values.shape[1]

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        plain = self.modes.weights(values)
        mixed = np.einsum("sij,sj->si", self._mixing(steps), plain)
        return product(mixed - plain, self.modes.patterns, plus=values)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        sums = product(values, self.modes.patterns.T)
        mixed = np.einsum("sij,si->sj", self._mixing(steps), sums)
        return values + self.modes.weights.transposed(mixed - sums)

    def summary(self) -> dict[str, str]:
        return {"whole fields": f"they change with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        rank = len(self.modes)
        fits = self.covariates.fits(self.effects) and self.effects.shape[1:] == (rank, rank)
        require(fits, "the varying modes have the wrong terms")
        self.modes.check()

    def _mixing(self, steps: Steps) -> np.ndarray:
        found = np.einsum("st,tij->sij", self.covariates.at(steps), self.effects)
        sizes = np.exp(np.einsum("sii->si", found))
        return (np.tril(found, -1) + np.eye(len(self.modes))) * sizes[:, None]
