"""Latent values ⇄ latent values under one warp for all cells: what each cell's own adds."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled


@dataclass(frozen=True)
class CellWarp(Layer):
    """Straight pieces between each cell's knots, and a mere shift beyond them.

    It acts before the mean is taken away, so it can hold what lies at one value in every season,
    such as the least amount that a gauge reports.
    """

    kind = "cell_warp"

    own: Annotated[np.ndarray, Saved(("cell", "knot"))]
    common: Annotated[np.ndarray, Saved(("cell", "knot"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        found, slopes = _through(np.ascontiguousarray(values, float), self.own, self.common)
        return found, np.log(slopes)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return _through(np.ascontiguousarray(values, float), self.common, self.own)[0]

    def summary(self) -> dict[str, str]:
        return {"shape": "each cell has its own quantiles"}

    def check(self) -> None:
        require((np.diff([self.own, self.common]) > 0).all(), "a cell's warp does not rise")


@compiled(nogil=True, error_model="numpy")
def _through(x: np.ndarray, knots: np.ndarray, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    found, slopes, count = np.empty_like(x), np.ones_like(x), knots.shape[1]
    for field in range(x.shape[0]):
        for cell in range(x.shape[1]):
            value, passed = x[field, cell], 0
            for k in range(count):
                passed += value > knots[cell, k]
            k = max(passed - 1, 0)
            if 0 < passed < count:
                rise = images[cell, passed] - images[cell, k]
                slopes[field, cell] = rise / (knots[cell, passed] - knots[cell, k])
            found[field, cell] = images[cell, k] + slopes[field, cell] * (value - knots[cell, k])
    return found, slopes
