"""Estimate how the first steps of a run are drawn."""

from typing import NamedTuple

import numpy as np

from xtm.dynamics.layer import Dynamics
from xtm.dynamics.start import Start
from xtm.dynamics.vector import EDGES
from xtm.estimation.algebra import matrix_power
from xtm.estimation.shrinkage import shrink_detail
from xtm.layers.projection import Tiled
from xtm.layers.training import Training
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece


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
            np.exp(shrink_detail(np.log(left / usual_left), 4 / count, anomalies.pools) / 2)
        )
        patterns.append(_widening(usual.gram, errors.gram).T @ own - scales[-1] * usual_patterns)
    gains = [np.eye(rank)] * len(shorter) + [_widening(usual.gram, x) - np.eye(rank) for x in wider]
    every = np.array([*patterns, usual_patterns][:orders], np.float32)
    return Start(
        weights.scaled(dynamics.sd[2]),
        np.array([*scales, np.ones(values.shape[1])][:orders]),
        rounded(every),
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
    root, inverse_root = matrix_power(_lifted(narrow), 0.5, -0.5)
    return inverse_root @ matrix_power(root @ _lifted(wide) @ root, 0.5)[0] @ inverse_root
