"""The training fields on their way down, as each layer in turn is fitted to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xtm.geometry.ordering import Ordering
from xtm.geometry.pooling import Pools
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.tables.table import Table

_WIDE, _PROBED_STEPS, _LEAST_SLOPE = 2.0, 7, 1e-3  # in sd; through the record; of the mean slope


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


def mean_slopes_of(margins: Sequence[Layer], steps: Steps, cells: int) -> np.ndarray:
    """(cells,): how far a value moves with its anomaly, ÷ the mean over the cells."""
    levels = np.outer([-_WIDE, _WIDE], np.ones(cells))
    rows = np.random.default_rng(0).permutation(len(steps))[:_PROBED_STEPS]
    ranges = (inverse(margins, levels, steps[np.array([row, row])]) for row in rows)
    slopes = np.sum([high - low for low, high in ranges], axis=0)
    return slopes / (slopes.mean() or 1.0) + _LEAST_SLOPE
