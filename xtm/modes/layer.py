"""Fields with the right large patterns ⇄ fields with those of the transport map."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np
from scipy.optimize import brentq

from xtm.estimation.algebra import matrix_power
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.steps import Steps
from xtm.notices import counted
from xtm.system.products import product
from xtm.transport.map import TransportMap

_PRIOR_FIELDS, _FIELDS_A_MODE = 20, 2


@dataclass(frozen=True)
class Modes(Linear):
    """y = x + A Bᵀx. The amplitudes Bᵀx are weighted area means, and A adds patterns to match.

    The map gives the amplitudes unit covariance, and this layer C = T Tᵀ, with T = I + BᵀA.
    Amplitudes longer than `reach` act as if shortened to it. Else a burst in one calm place would
    move the whole of a field, whose level the map's nonlinear parts read.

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
    weights: Annotated[np.ndarray, Saved(("probe", "mode"), np.float32)]
    patterns: Annotated[np.ndarray, Saved(("cell", "mode"), np.float32)]
    reach: float = math.inf

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        mixed = self._amplitudes(values)
        acting = product(mixed, self._undoing)
        log_determinant = np.full((len(values), 1), np.linalg.slogdet(self._mixing)[1])
        for field in self._beyond_reach(acting):
            acting[field], log_determinant[field] = self._shortened(mixed[field])
        return values - product(acting, self.patterns.T), -log_determinant / len(self.patterns)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        acting = self._amplitudes(values)
        far = self._beyond_reach(acting)
        acting[far] *= self.reach / np.linalg.norm(acting[far], axis=1, keepdims=True)
        return product(acting, self.patterns.T, plus=values)

    def linearized(self) -> "Modes":
        return replace(self, reach=math.inf)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        found = values.copy()
        found[:, self.probes] += product(product(values, self.patterns), self.weights.T)
        return found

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
        size = len(reordered.anomalies) + _PRIOR_FIELDS
        share = size / (size + _FIELDS_A_MODE * np.trace(np.linalg.solve(known + free, known)))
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
        require(self.reach > 0, "the modes' reach is not positive")

    @cached_property
    def _mixing(self) -> np.ndarray:
        """T."""
        return np.eye(self.weights.shape[1]) + product(self.weights.T, self.patterns[self.probes])

    @cached_property
    def _undoing(self) -> np.ndarray:
        return np.linalg.inv(self._mixing).T

    def _amplitudes(self, fields: np.ndarray) -> np.ndarray:
        return product(fields.take(self.probes, axis=1), self.weights)

    def _beyond_reach(self, amplitudes: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(amplitudes, axis=1)
        return np.flatnonzero((length > self.reach) & np.isfinite(length))

    def _shortened(self, mixed: np.ndarray) -> tuple[np.ndarray, float]:
        """s a, and log |∂`mixed` / ∂a|, where `mixed` = a + (T − I) s a and |s a| = `reach`."""
        identity = np.eye(len(mixed))
        change = self._mixing - identity

        def acting(share: float) -> np.ndarray:
            return share * np.linalg.solve(identity + share * change, mixed)

        share = brentq(lambda s: np.linalg.norm(acting(s)) - self.reach, 0, 1 + 1e-9, xtol=1e-300)
        across = identity - np.outer(found := acting(share), found) / self.reach**2
        return found, np.linalg.slogdet(identity + share * change @ across)[1]
