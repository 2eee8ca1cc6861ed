"""The first steps of a run, which have less of a past to follow and so must bring more."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from xtm.dynamics.layer import Dynamics
from xtm.dynamics.vector import EDGES
from xtm.geometry.smoothing import toward_neighbors
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.projection import Tiled
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece


@dataclass(frozen=True)
class Start(Linear):
    """y = D x + A G B x, which gives an innovation x the covariance that its short history asks.

    So a run starts from its stationary state: with the large patterns in full, not only with
    what one step adds to them. Once the memory is filled, the layer does nothing.

    Attributes
    ----------
    weights
        B.
    scales, patterns : (up to 3, cells) and (up to 3, modes, cells)
        D, and A transposed: with no step before, with one, and with more.
    gains : (orders, modes, modes)
        G, for each of the autoregression's lower orders.
    """

    kind = "start"
    mixes_cells = True

    weights: Tiled
    scales: Annotated[np.ndarray, Saved(("history", "cell"))]
    patterns: Annotated[np.ndarray, Saved(("history", "mode", "cell"), np.float32)]
    gains: Annotated[np.ndarray, Saved(("order", "effect", "mode"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        values, log_slope = values.copy(), np.zeros((len(values), 1))
        for order, rows in self._rows(steps):
            scales, patterns, mixing = self._parts[order]
            scaled = values[rows] / scales
            amplitudes = np.linalg.solve(mixing, self.weights(scaled).T).T
            values[rows] = scaled - amplitudes @ self.gains[order].T @ patterns / scales
            log_slope[rows] = -np.log(scales).mean() - np.linalg.slogdet(mixing)[1] / len(scales)
        return values, log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        starts = self._rows(steps)
        values = values.copy() if starts else values
        for order, rows in starts:
            scales, patterns, _ = self._parts[order]
            amplitudes = product(self.weights(values[rows]), self.gains[order].T)
            values[rows] = product(amplitudes, patterns, plus=scales * values[rows])
        return values

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        found = values.copy()
        for order, rows in self._rows(steps):
            (scales, patterns, _), own = self._parts[order], values[rows]
            found[rows] = scales * own + self.weights.transposed(
                own @ patterns.T @ self.gains[order]
            )
        return found

    def summary(self) -> dict[str, str]:
        return {"persistence": "runs start from the stationary state"}

    def check(self) -> None:
        self.weights.check()
        rank, levels = len(self.weights), min(len(self.gains), 3)
        fits = self.patterns.shape[:2] == (levels, rank) and self.gains.shape[1:] == (rank, rank)
        require(fits and len(self.scales) == levels, "the start's parts do not fit together")
        require(len(self.gains) <= len(EDGES) and (self.scales > 0).all(), "its start is invalid")
        conditions = [np.linalg.cond(mixing) for *_, mixing in self._parts]
        require(max(conditions) < 1e12, "its start cannot be inverted")

    def _rows(self, steps: Steps) -> list[tuple[int, np.ndarray]]:
        orders = np.searchsorted(EDGES, steps.history)
        return [(k, orders == k) for k in np.unique(orders[orders < len(self.gains)])]

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each order: D, A transposed, and I + B D⁻¹ A G."""
        effects = [self.weights(p / d).T for d, p in zip(self.scales, self.patterns, strict=True)]
        levels, identity = np.minimum(np.arange(len(self.gains)), 2), np.eye(len(self.weights))
        return [
            (self.scales[k], self.patterns[k], identity + effects[k] @ gain)
            for k, gain in zip(levels, self.gains, strict=True)
        ]


def fit_start(dynamics: Dynamics, anomalies: Training, weights: Tiled) -> Start:
    """From the whole record, each step of which is predicted as if its past were short.

    The `weights` start with those of the `dynamics`.
    """
    values, steps, vector = anomalies.values, anomalies.steps, dynamics.vector
    counted = steps.history >= min(2, steps.history.max())
    rank, count = len(weights), np.count_nonzero(counted)
    orders = max(1 + (dynamics.memory > 1), 0 if vector is None else len(vector.widths))
    memories = max(dynamics.memory, 2), *range(min(orders, 2))

    def sums(piece: Piece) -> tuple[tuple[_Errors, ...], np.ndarray]:
        """With each of the `memories`; and the amplitudes' products at the other orders."""
        rows, of_each, wider = counted[piece.rows][piece.own], [], []
        for memory in memories:
            found = dynamics.errors(piece, steps.remembering(memory))[rows]
            amplitudes = weights.scaled(dynamics.sd[min(memory, 2)])(found)
            gram, products = (product(amplitudes.T, x) for x in (amplitudes, found))
            of_each.append(_Errors(gram, products, np.einsum("ij,ij->j", found, found)))
            if vector is not None and len(of_each) == 1:
                own = steps.of(piece)
                terms = vector.terms(dynamics.modes.weights(piece.values), own)[piece.own][rows]
                known = own.history[piece.own][rows]
                for edge in EDGES[2:orders]:
                    unknown = vector.predicted(terms, known) - vector.predicted(
                        terms, known.clip(0, edge)
                    )
                    both = amplitudes + np.pad(unknown, [(0, 0), (0, rank - unknown.shape[1])])
                    wider.append(both.T @ both)
        return tuple(of_each), np.array(wider)

    (usual, *shorter), wider = values.total(sums, before=memories[0])
    (usual_patterns, usual_left), scales, patterns = usual.regression(), [], []
    for errors in shorter:
        own, left = errors.regression()
        scales.append(
            np.exp(toward_neighbors(np.log(left / usual_left), 4 / count, anomalies.pools) / 2)
        )
        patterns.append(_widening(usual.gram, errors.gram).T @ own - scales[-1] * usual_patterns)
    gains = [np.eye(rank)] * len(shorter) + [_widening(usual.gram, x) - np.eye(rank) for x in wider]
    every = np.array([*patterns, usual_patterns][:orders], np.float32)
    return Start(
        weights.scaled(dynamics.sd[2]),
        np.array([*scales, np.ones(values.shape[1])][:orders]),
        every if values.is_whole else rounded(every),
        np.array(gains),
    )


class _Errors(NamedTuple):
    """The products of their amplitudes with those and with the cells, and each cell's squares."""

    gram: np.ndarray
    products: np.ndarray
    squares: np.ndarray

    def regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Their patterns, and the squares that those leave in each cell."""
        patterns = np.linalg.solve(_lifted(self.gram), self.products)
        left = self.squares - np.einsum("ij,ij->j", self.products, patterns)
        return patterns, left + 1e-6 * self.squares + 1e-12


def _lifted(gram: np.ndarray) -> np.ndarray:
    return gram + (1e-6 * np.trace(gram) / len(gram) + 1e-30) * np.eye(len(gram))


def _widening(narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """The symmetric T that gives amplitudes with the products `narrow` those that are `wide`."""

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * values.clip(1e-14 * values[-1]) ** exponent) @ vectors.T

    root, inverse_root = (power(_lifted(narrow), exponent) for exponent in (0.5, -0.5))
    return inverse_root @ power(root @ _lifted(wide) @ root, 0.5) @ inverse_root
