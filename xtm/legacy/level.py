"""Format 2's shape of the mean over the map."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.steps import Steps
from xtm.margins.shape import Shape


@dataclass(frozen=True)
class Level(Layer):
    """x + p (h(a) − a), where the level is a = wᵀx and wᵀp = 1; then each cell's shape is restored.

    Attributes
    ----------
    weights, pattern : (cells,)
        w, which gives a unit sd, and p.
    levels : (1, knots)
        The knots of h, as of a `Shape`.
    restoring : (cells, knots)
        The knots of the shape that h gives each cell.
    """

    kind = "level"
    mixes_cells = True

    weights: Annotated[np.ndarray, Saved(("cell",))]
    pattern: Annotated[np.ndarray, Saved(("cell",))]
    levels: Annotated[np.ndarray, Saved(("level", "score"), np.float32)]
    restoring: Annotated[np.ndarray, Saved(("cell", "score"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        moved = Shape(self.restoring).inverse(values, steps)
        shaped = self._level(moved)
        level, log_slope = Shape(self.levels).forward(shaped, steps)
        log_slope = log_slope / len(self.pattern) - Shape(self.restoring).forward(moved, steps)[1]
        return moved + (level - shaped) * self.pattern, log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        level = self._level(values)
        moved = values + (Shape(self.levels).inverse(level, steps) - level) * self.pattern
        return Shape(self.restoring).scores(moved)

    def summary(self) -> dict[str, str]:
        return {"map's mean": "it has a shape of its own"}

    def check(self) -> None:
        Shape(self.levels).check()
        Shape(self.restoring).check()
        require(len(self.levels) == 1, "the map has more than one level")
        require(abs(self.weights @ self.pattern - 1) < 1e-9, "the level does not fit its pattern")

    def _level(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("fc,c->f", values, self.weights)[:, None]
