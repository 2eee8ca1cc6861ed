"""How much a field holds at each scale, where that changes with season or forcing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.geometry.ordering import are_earlier
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled
from xtm.system.products import product

_CACHED = 2**16  # values


@dataclass(frozen=True)
class VaryingScales(Linear):
    """y_i = g ξᵀy_g + d (x_i − ξᵀx_g): each cell follows earlier ones by g, and adds detail by d.

    Following less and adding more is a shorter range, as of summer's showers beside winter's
    fronts. The first cells of the order hold the large scales, and the last the fine ones.

    Attributes
    ----------
    order, neighbors
        As of an `Ordering`.
    weights : (cells, neighbours)
        ξ, by position in the order.
    effects : (terms, 2, cells)
        On g − 1, and on log d.
    """

    kind = "varying_scales"
    mixes_cells = True

    covariates: Covariates
    order: Annotated[np.ndarray, Saved(("cell",), np.int32)]
    neighbors: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.int32)]
    weights: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.float32)]
    effects: Annotated[np.ndarray, Saved(("term", "factor", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        terms = self.covariates.at(steps)
        return self._moved(values, terms, _move, True), -terms @ self.effects[:, 1]

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._moved(values, self.covariates.at(steps), _move, False)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._moved(values, self.covariates.at(steps), _move_transposed)

    def summary(self) -> dict[str, str]:
        return {"in space": f"the range changes with {self.covariates.in_words(self.effects)}"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == 2
        require(fits, "the varying scales have the wrong terms")
        every = np.array_equal(np.sort(self.order), np.arange(len(self.order)))
        fits = are_earlier(self.neighbors) and self.weights.shape == self.neighbors.shape
        require(every and fits, "the varying scales are out of order")

    def _moved(
        self, values: np.ndarray, terms: np.ndarray, move: Callable[..., np.ndarray], *how: bool
    ) -> np.ndarray:
        moved, effects = np.empty(values.shape), self.effects[..., self.order].swapaxes(0, 2)
        # A few steps at a time, whose values for all cells then stay in the cache.
        at_once = max(_CACHED // len(self.order), 16)
        for some in (slice(k, k + at_once) for k in range(0, len(values), at_once)):
            gains, scales = (product(effects[:, k], terms[some].T) for k in (0, 1))
            given = np.ascontiguousarray(values[some].T[self.order])
            found = move(given, self.neighbors, self.weights, 1 + gains, np.exp(scales), *how)
            moved[some, self.order] = found.T
        return moved


@compiled(nogil=True, error_model="numpy")
def _move(
    given: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    scales: np.ndarray,
    forward: bool,
) -> np.ndarray:
    """Arrays are (cells in order, steps)."""
    found, steps = np.empty_like(given), given.shape[1]
    old, new = np.empty(steps), np.empty(steps)
    for cell in range(len(given)):
        old[:], new[:] = 0, 0
        for k in range(min(cell, neighbors.shape[1])):
            weight, was, now = (
                weights[cell, k],
                given[neighbors[cell, k]],
                found[neighbors[cell, k]],
            )
            for step in range(steps):
                old[step] += weight * was[step]
                new[step] += weight * now[step]
        for step in range(steps):
            value, gain, scale = given[cell, step], gains[cell, step], scales[cell, step]
            if forward:
                found[cell, step] = new[step] + (value - gain * old[step]) / scale
            else:
                found[cell, step] = gain * new[step] + scale * (value - old[step])
    return found


@compiled(nogil=True)
def _move_transposed(
    given: np.ndarray,
    neighbors: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """It uses up `given`."""
    found = np.zeros_like(given)
    for cell in range(len(given) - 1, -1, -1):
        followed, detail = gains[cell] * given[cell], scales[cell] * given[cell]
        found[cell] += detail
        for k in range(min(cell, neighbors.shape[1])):
            weight, other = weights[cell, k], neighbors[cell, k]
            for step in range(given.shape[1]):
                given[other, step] += weight * followed[step]
                found[other, step] -= weight * detail[step]
    return found
