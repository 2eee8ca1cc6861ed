"""The training fields on their way down, as each layer in turn is fitted to them."""

from dataclasses import dataclass, replace

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.layers.contract import Layer
from xtm.layers.steps import Steps
from xtm.tables.table import Table


@dataclass(frozen=True)
class Training:
    """`values` (fields, cells) are as the `layers` so far leave them.

    `mean_dof` counts the regressors that were taken out of each cell's values through time.
    `driven` is as in `Steps`.
    """

    values: Table
    steps: Steps
    ordering: Ordering
    pools: Pools
    layers: tuple[Layer, ...] = ()
    mean_dof: int = 0
    driven: Table | None = None

    def then(self, layer: Layer | None, values: Table | None = None) -> "Training":
        """With one more layer, unless it is None.

        Give `values` for a layer that treats its own training fields otherwise than new ones.
        """
        if layer is None:
            return self
        if values is None:
            values = passed(layer, self.values, self.steps)
        return replace(self, values=values, layers=(*self.layers, layer))


def passed(layer: Layer, values: Table, steps: Steps) -> Table:
    """Forward through the `layer`."""
    before = max(layer.memory, 2) if layer.memory else 0  # a second step differs from a third
    return values.mapped(
        lambda piece: layer.forward(piece.values, steps.of(piece))[0], before=before
    )
