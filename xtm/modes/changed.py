"""An alternative's large patterns ⇄ those of the fitted model."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Linear, Saved, require
from xtm.layers.projection import Projection
from xtm.layers.steps import Steps
from xtm.system.products import product


@dataclass(frozen=True)
class ChangedModes(Linear):
    """y = x + P (T − I) B x. The `modes` are B and P, and the `mixing` T is lower triangular."""

    kind = "changed_modes"
    mixes_cells = True

    modes: Projection
    mixing: Annotated[np.ndarray, Saved(("effect", "mode"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, float]:
        log_determinant = float(np.log(self.mixing.diagonal()).sum())
        return self._mixed(values, np.linalg.inv(self.mixing)), -log_determinant / values.shape[1]

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._mixed(values, self.mixing)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        sums = product(values, self.modes.patterns.T)
        return values + self.modes.weights.transposed(product(sums, self.mixing) - sums)

    def summary(self) -> dict[str, str]:
        return {"alternative": "one of the models that the training fields support equally well"}

    def check(self) -> None:
        self.modes.check()
        fits = self.mixing.shape == (len(self.modes),) * 2 and not np.triu(self.mixing, 1).any()
        require(fits and (self.mixing.diagonal() > 0).all(), "its changed modes are invalid")

    def _mixed(self, values: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        change = product(self.modes.weights(values), mixing.T - np.eye(len(mixing)))
        return product(change, self.modes.patterns, plus=values)
