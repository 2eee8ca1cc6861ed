"""How rough a field is at the edge of a wet area, and inside it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.geometry.ordering import are_earlier
from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled
from xtm.system.products import product

_CACHED = 2**16  # values


@dataclass(frozen=True)
class Roughness(Layer):
    """`scale` × z, where z_i = ψᵀz_g + exp(taper_i (κ₀ + κ₁ heavy(ψᵀz_g))) (x_i − ψᵀx_g).

    Each cell follows its earlier neighbours g, and adds more or less detail by how high they are.

    Attributes
    ----------
    order, neighbors
        As of an `Ordering`.
    weights, taper
        ψ, and how much of the effects each cell gets; by position in the order.
    effects : (terms, 2)
        On κ₀ and κ₁.
    """

    kind = "roughness"
    mixes_cells = True

    covariates: Covariates
    order: Annotated[np.ndarray, Saved(("cell",), np.int32)]
    neighbors: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.int32)]
    weights: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.float32)]
    taper: Annotated[np.ndarray, Saved(("cell",), np.float32)]
    scale: Annotated[np.ndarray, Saved(("cell",))]
    effects: Annotated[np.ndarray, Saved(("term", "effect"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        plain, log_factors = self._moved(values / self.scale, steps, True)
        return plain, -log_factors / len(self.order) - np.log(self.scale)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._moved(values, steps, False)[0] * self.scale

    def summary(self) -> dict[str, str]:
        return {"occurrence and amount": "each has its own roughness"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == 2
        require(fits and (self.scale > 0).all(), "the roughness has the wrong terms")
        every = np.array_equal(np.sort(self.order), np.arange(len(self.order)))
        require(every and are_earlier(self.neighbors), "the roughness is out of order")

    def _moved(
        self, values: np.ndarray, steps: Steps, forward: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """With each field's sum of log factors."""
        moved, logs = np.empty(values.shape), np.empty((len(values), 1))
        effects = product(self.covariates.at(steps), self.effects)
        at_once = max(_CACHED // len(self.order), 16)
        for some in (slice(k, k + at_once) for k in range(0, len(values), at_once)):
            given, own = np.ascontiguousarray(values[some].T[self.order]), effects[some].T.copy()
            found, logs[some, 0] = _move(
                given, self.neighbors, self.weights, self.taper, own, forward
            )
            moved[some, self.order] = found.T
        return moved, logs


@compiled(nogil=True, error_model="numpy")
def _move(
    given: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    taper: np.ndarray,
    effects: np.ndarray,
    forward: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Arrays are (cells in order, steps)."""
    found, (old, new, logs) = np.empty_like(given), np.zeros((3, given.shape[1]))
    for cell in range(len(given)):
        old[:], new[:] = 0, 0
        for k in range(min(cell, neighbors.shape[1])):
            weight, other = weights[cell, k], neighbors[cell, k]
            for step in range(len(old)):
                old[step] += weight * given[other, step]
                new[step] += weight * found[other, step]
        for step in range(len(old)):
            level = (old[step] if forward else new[step]) - 1
            heavy = 2 * level / np.sqrt(1 + level**2)
            log_factor = taper[cell] * (effects[0, step] + effects[1, step] * heavy)
            factor = np.exp(-log_factor if forward else log_factor)
            found[cell, step] = new[step] + factor * (given[cell, step] - old[step])
            logs[step] += log_factor
    return found, logs
