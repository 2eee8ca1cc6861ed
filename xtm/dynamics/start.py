"""The first steps of a run, which have less of a past to follow and so must bring more."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.dynamics.vector import EDGES
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.projection import Tiled
from xtm.layers.steps import Steps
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
