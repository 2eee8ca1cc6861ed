"""The first steps of a run, which have less of a past to follow and so must bring more."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.dynamics.estimate import with_history
from xtm.dynamics.layer import Dynamics
from xtm.dynamics.vector import EDGES
from xtm.geometry.smoothing import toward_neighbors
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.projection import Tiled
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.system.products import product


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
    rows = steps.history >= min(2, steps.history.max())

    def errors(history: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their amplitudes, their patterns, and the variance that those leave in each cell."""
        found = dynamics.forward(values, with_history(steps, history))[0][rows]
        amplitudes = weights.scaled(dynamics.sd[min(history, 2)])(found)
        products = amplitudes.T @ found
        patterns = np.linalg.solve(len(found) * _covariance(amplitudes), products)
        whole = np.einsum("ij,ij->j", found, found)
        left = whole - np.einsum("ij,ij->j", products, patterns)
        return amplitudes, patterns, left + 1e-6 * whole + 1e-12

    usual, usual_patterns, usual_left = errors(max(dynamics.memory, 2))
    rank, scales, patterns = len(weights), [], []
    orders = max(1 + (dynamics.memory > 1), 0 if vector is None else len(vector.widths))
    for history in range(min(orders, 2)):
        amplitudes, own, left = errors(history)
        noise = 4 / len(usual)
        scales.append(
            np.exp(toward_neighbors(np.log(left / usual_left), noise, anomalies.pools) / 2)
        )
        patterns.append(_widening(usual, amplitudes).T @ own - scales[-1] * usual_patterns)
    gains = [np.eye(rank)] * min(orders, 2)
    if vector is not None:
        terms = vector.terms(dynamics.modes.weights(values), steps)[rows]
        known = steps.history[rows]
        for edge in EDGES[2:orders]:
            unknown = vector.predicted(terms, known) - vector.predicted(terms, known.clip(0, edge))
            wider = usual + np.pad(unknown, [(0, 0), (0, rank - unknown.shape[1])])
            gains.append(_widening(usual, wider) - np.eye(rank))
    return Start(
        weights.scaled(dynamics.sd[2]),
        np.array([*scales, np.ones(values.shape[1])][:orders]),
        np.array([*patterns, usual_patterns][:orders], np.float32),
        np.array(gains),
    )


def _covariance(amplitudes: np.ndarray) -> np.ndarray:
    covariance = amplitudes.T @ amplitudes / len(amplitudes)
    return covariance + (1e-6 * np.trace(covariance) / len(covariance) + 1e-30) * np.eye(
        len(covariance)
    )


def _widening(narrow: np.ndarray, wide: np.ndarray) -> np.ndarray:
    """The symmetric T that gives the `narrow` amplitudes the covariance of the `wide` ones."""

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * values.clip(1e-14 * values[-1]) ** exponent) @ vectors.T

    root, inverse_root = (power(_covariance(narrow), exponent) for exponent in (0.5, -0.5))
    return inverse_root @ power(root @ _covariance(wide) @ root, 0.5) @ inverse_root
