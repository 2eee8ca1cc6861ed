"""Fields with the right large patterns ⇄ fields with those of the transport map."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps
from xtm.modes.algebra import matrix_power, product
from xtm.notices import counted
from xtm.transport.map import TransportMap

_PRIOR_FIELDS, _FIELDS_A_MODE = 20, 2


@dataclass(frozen=True)
class Modes(Layer):
    """y = x + A Bᵀx. The amplitudes Bᵀx are weighted area means, and A adds patterns to match.

    The map gives the amplitudes unit covariance, and this layer C = T Tᵀ, with T = I + BᵀA.

    Attributes
    ----------
    probes : (probes,)
        The cells at which the amplitudes are measured.
    weights : (probes, modes)
        B, which is zero at the other cells.
    patterns : (cells, modes)
        A.
    """

    kind = "modes"
    mixes_cells = True

    probes: Annotated[np.ndarray, Saved(("probe",), np.int32)]
    weights: Annotated[np.ndarray, Saved(("probe", "mode"))]
    patterns: Annotated[np.ndarray, Saved(("cell", "mode"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, float]:
        amplitudes = product(self._amplitudes(values), self._undoing)
        log_slope = -np.linalg.slogdet(self._mixing)[1] / len(self.patterns)
        return values - product(amplitudes, self.patterns.T), log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values + product(self._amplitudes(values), self.patterns.T)

    def given(self, reordered: TransportMap) -> "Modes":
        """It leaves the observed cells alone, and moves the rest as the observed ones imply.

        Under the reordered map's Gaussian x = L e, the amplitudes are Vᵀe with V = LᵀB. They have
        the covariance C if e has the precision I + V N Vᵀ, with N = C⁻¹ − (VᵀV)⁻¹. So given the
        observed part of e, the rest has the precision I + V_u N V_uᵀ and a mean along V_u.
        """
        gaussian, order, seen = reordered.gaussian(), reordered.order, reordered.observed
        v = np.zeros(self.patterns.shape)
        v[reordered.ordering.rank[self.probes]] = self.weights
        v = gaussian.color_transposed(v)
        known, free = (product(part.T, part) for part in (v[:seen], v[seen:]))
        identity, root, inverse_root = np.eye(len(free)), *matrix_power(free, 0.5, -0.5)
        # A regression on many observed modes overfits so few fields, and is drawn toward the map's.
        worth = len(reordered.anomalies) + _PRIOR_FIELDS
        share = worth / (worth + _FIELDS_A_MODE * np.trace(np.linalg.solve(known + free, known)))
        covariance = share * self._mixing @ self._mixing.T + (1 - share) * identity
        excess = np.linalg.inv(covariance) - np.linalg.inv(known + free)
        (narrowing,) = matrix_power(identity + root @ excess @ root, -0.5)
        of_free = inverse_root @ (narrowing - identity) @ inverse_root
        of_known = -np.linalg.solve(identity + excess @ free, excess)
        patterns = np.empty(v.shape)
        patterns[order] = gaussian.color(np.vstack([0 * v[:seen], v[seen:]]))
        v[:seen], v[seen:] = product(v[:seen], of_known.T), product(v[seen:], of_free)
        return Modes(order, gaussian.whiten_transposed(v), patterns)

    def summary(self) -> dict[str, str]:
        return {"whole fields": f"{counted(self.weights.shape[1], 'large pattern')} are corrected"}

    def check(self) -> None:
        probes, cells = self.probes, len(self.patterns)
        require(probes.min() >= 0 and probes.max() < cells, "'probes' does not index the cells")
        shape = len(probes), self.patterns.shape[1]
        require(self.weights.shape == shape, "the modes' weights do not fit their patterns")
        require(np.linalg.cond(self._mixing) < 1e8, "the modes cannot be inverted")

    @cached_property
    def _mixing(self) -> np.ndarray:
        """T."""
        return np.eye(self.weights.shape[1]) + self._amplitudes(self.patterns.T).T

    @cached_property
    def _undoing(self) -> np.ndarray:
        return np.linalg.inv(self._mixing).T

    def _amplitudes(self, fields: np.ndarray) -> np.ndarray:
        return product(fields[:, self.probes], self.weights)
