"""An alternative's memory ⇄ that of the fitted model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from xtm.dynamics.layer import Dynamics
from xtm.layers.contract import Linear, Saved
from xtm.layers.steps import Steps


@dataclass(frozen=True)
class AddedMemory(Linear):
    """y(t) = Σ_l `effects`_l y(t − l) + `sd` x(t), in each cell: a weak autoregression."""

    kind = "added_memory"

    sd: Annotated[np.ndarray, Saved(("cell",))]
    effects: Annotated[np.ndarray, Saved(("lag", "cell"))]

    @cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(np.tile(self.sd, (3, 1)), own=self.effects, backcast=0 * self.sd)

    @property
    def memory(self) -> int:
        return len(self.effects)

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        return self._dynamics.forward(values, steps)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._dynamics.inverse(values, steps)

    def resumed(self, values: np.ndarray, steps: Steps, past: Any) -> tuple[np.ndarray, Any]:
        return self._dynamics.resumed(values, steps, past)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self._dynamics.transposed(values, steps)

    def summary(self) -> dict[str, str]:
        return {"alternative": "it has a memory of its own"}

    def check(self) -> None:
        self._dynamics.check()
