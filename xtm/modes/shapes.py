"""Fields whose leading patterns have a skew and tails of their own, as El Niño has."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.quadratic import PARAMETERS, inverse_spline, spline
from xtm.layers.steps import Steps
from xtm.system.products import product

_MEAN_SIZE, _SD_OF_SIZE = 2.2186, 0.2789


@dataclass(frozen=True)
class ModeShapes(Layer):
    """x + P (q(a) − a), with amplitudes a = W x and W P = I; then Σ_k R_k size(a_k) is added.

    q is a spline of `layers.quadratic`. R is what a strong event adds whatever its sign: El Niño
    lies further east than La Niña. R_k leaves the amplitudes up to the kth as they are.

    Attributes
    ----------
    probes, weights
        The cells that W reads, and its entries (probes, modes). Each amplitude has a unit sd.
    patterns, asymmetries : (modes, cells)
        P and R.
    """

    kind = "mode_shapes"
    mixes_cells = True

    covariates: Covariates
    probes: Annotated[np.ndarray, Saved(("probe",), np.int32)]
    weights: Annotated[np.ndarray, Saved(("probe", "mode"))]
    patterns: Annotated[np.ndarray, Saved(("mode", "cell"))]
    asymmetries: Annotated[np.ndarray, Saved(("mode", "cell"))]
    effects: Annotated[np.ndarray, Saved(("term", "parameter", "mode"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        shaped = product(values[:, self.probes], self.weights)
        sizes = np.zeros(shaped.shape)
        for k, moved in enumerate(self._moves):
            sizes[:, k] = size(shaped[:, k])
            shaped -= np.outer(sizes[:, k], moved)
        plain, slopes = inverse_spline(shaped, self.covariates.at(steps), self.effects)
        log_slope = -np.log(slopes).sum(axis=1, keepdims=True) / values.shape[1]
        return self._added(values, plain - shaped, -sizes), log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        plain = product(values[:, self.probes], self.weights)
        amplitudes = spline(plain, self.covariates.at(steps), self.effects)
        change, sizes = amplitudes - plain, np.zeros(plain.shape)
        for k, moved in reversed([*enumerate(self._moves)]):
            sizes[:, k] = size(amplitudes[:, k])
            amplitudes += np.outer(sizes[:, k], moved)
        return self._added(values, change, sizes)

    def summary(self) -> dict[str, str]:
        return {"whole fields": "the leading patterns have a skew of their own"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == PARAMETERS
        require(fits, "the modes' shapes have the wrong terms")
        inside = self.probes.min() >= 0 and self.probes.max() < self.patterns.shape[1]
        require(inside, "'probes' does not index cells")
        identity = self.patterns[:, self.probes] @ self.weights
        fits = np.allclose(identity, np.eye(len(identity)), atol=1e-8)
        fits = fits and np.allclose(np.tril(self._moves), 0, atol=1e-8)
        require(fits, "the modes' shapes do not fit their patterns")

    @cached_property
    def _moves(self) -> np.ndarray:
        """(modes, modes): the amplitudes of each row of R."""
        return self.asymmetries[:, self.probes] @ self.weights

    def _added(self, values: np.ndarray, changes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        both = np.vstack([self.patterns, self.asymmetries])
        return product(np.hstack([changes, sizes]), both, plus=values)


def size(amplitudes: np.ndarray) -> np.ndarray:
    """√(4 + a²), with a mean of 0 and an sd of 1 for a standard normal."""
    return (np.sqrt(4 + amplitudes**2) - _MEAN_SIZE) / _SD_OF_SIZE
