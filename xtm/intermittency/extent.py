"""How far a whole map is wet or dry together, and how far heavy rain extends over it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.quadratic import CHANGES, bent, unbent
from xtm.layers.steps import Steps
from xtm.margins.shape import Shape
from xtm.system.products import product


@dataclass(frozen=True)
class Extent(Layer):
    """The map's mean a = wᵀx gets an sd and a shape; then each cell loses what it gains of those.

    Attributes
    ----------
    weights, pattern : (cells,)
        w, which gives a unit sd; and each cell's regression on a.
    effects : (terms, 3)
        On the log of that sd, and on the skewness and the tail weight of `layers.quadratic`.
    restoring : (cells, knots)
        The knots of the `Shape` that each cell has gained, here and in the layers below.
    """

    kind = "extent"
    mixes_cells = True

    covariates: Covariates
    weights: Annotated[np.ndarray, Saved(("cell",))]
    pattern: Annotated[np.ndarray, Saved(("cell",))]
    effects: Annotated[np.ndarray, Saved(("term", "effect"))]
    restoring: Annotated[np.ndarray, Saved(("cell", "score"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        (terms, sd, cell_sd), shape = self._at(steps), Shape(self.restoring)
        steady = shape.inverse(values, steps)
        own = bent(steady, terms, self._of_cells)
        shaped = product(moved := cell_sd * own, self.weights[:, None])
        plain, slope = unbent(shaped / sd, terms, self._of_mean)
        log_slope = np.log(cell_sd * unbent(own, terms, self._of_cells)[1])
        log_slope -= shape.forward(steady, steps)[1] + np.log(sd * slope) / len(self.weights)
        return moved + (plain - shaped) * self.pattern, log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return Shape(self.restoring).scores(self.unrestored(values, steps))

    def unrestored(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """As `inverse`, but each cell loses only the sd and the seasons that it has gained."""
        terms, sd, cell_sd = self._at(steps)
        plain = product(values, self.weights[:, None])
        moved = values + (sd * bent(plain, terms, self._of_mean) - plain) * self.pattern
        moved /= cell_sd
        return unbent(moved, terms, self._of_cells)[0] if len(self.effects) > 1 else moved

    def summary(self) -> dict[str, str]:
        return {"occurrence and amount": "each has its own extent"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == 3
        require(fits, "the extent has the wrong terms")
        Shape(self.restoring).check()
        require(abs(self.weights @ self.pattern - 1) < 1e-9, "the extent does not fit its pattern")

    def _at(self, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms, the sd of the mean, and the sd that this gives each cell."""
        terms = self.covariates.at(steps)
        sd = np.exp(product(terms, self.effects[:, :1]))
        return terms, sd, self._cell_sd(sd)

    def _cell_sd(self, sd: np.ndarray) -> np.ndarray:
        return np.sqrt(1 + self.pattern.clip(-1, 1) ** 2 * (sd**2 - 1))

    @cached_property
    def _of_mean(self) -> np.ndarray:
        return (self.effects[:, 1:] @ CHANGES[2:])[..., None]

    @cached_property
    def _of_cells(self) -> np.ndarray:
        """A cumulant of order k reaches a cell by the kth power of its correlation with a."""
        sd = np.exp(self.effects[0, 0])
        correlation = self.pattern.clip(-1, 1) * sd / self._cell_sd(sd)
        shares = correlation ** np.array([[3], [4]])
        seasonal = self.effects[:, 1:] * (np.arange(len(self.effects)) > 0)[:, None]
        return np.einsum("tk,kp,kc->tpc", seasonal, CHANGES[2:], shares)
