"""The training fields on their way down, as each layer in turn is fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.layers.contract import Layer
from xtm.layers.steps import Steps


@dataclass(frozen=True)
class Training:
    """`values` (fields, cells) are as the `layers` so far leave them.

    `spent` counts the regressors that were taken out of each cell's values through time.
    """

    values: np.ndarray
    steps: Steps
    ordering: Ordering
    pools: Pools
    layers: tuple[Layer, ...] = ()
    spent: int = 0

    def then(self, layer: Layer | None, values: np.ndarray | None = None) -> "Training":
        """With one more layer, unless it is None.

        Give `values` for a layer that treats its own training fields otherwise than new ones.
        """
        if layer is None:
            return self
        if values is None:
            values = layer.forward(self.values, self.steps)[0]
        return replace(self, values=values, layers=(*self.layers, layer))
