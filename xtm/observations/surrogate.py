"""A linear stand-in for the model below its margins: anomalies a = G z, with z standard normal.

G is dense in space, time and quantity, and is never formed. Each quantity has a table
(fields, cells).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xtm.layers.contract import Linear, inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.transport.compiled.turns import depth_first
from xtm.transport.numerics.vecchia import Vecchia

Tables = list[np.ndarray]


@dataclass(frozen=True)
class _Quantity:
    model: Model
    layers: tuple[Linear, ...]
    gaussian: Vecchia
    rank: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "_Quantity":
        """In an order that keeps a cell's neighbours in the cache."""
        layers = tuple(x.linearized() for x in model.structure if isinstance(x, Linear))
        ranks = depth_first(model.map.neighbors, model.map.ordering.rank)
        gaussian = model.map.linearization.reordered(ranks)
        return cls(model, layers, gaussian, np.argsort(model.map.order[ranks]))


@dataclass(frozen=True)
class Surrogate:
    """It gives the covariance of observations and cells. Draws come from the model itself."""

    quantities: tuple[_Quantity, ...]

    @classmethod
    def of(cls, models: Sequence[Model]) -> "Surrogate":
        return cls(tuple(map(_Quantity.of, models)))

    @property
    def cells(self) -> list[int]:
        return [len(each.rank) for each in self.quantities]

    @property
    def has_memory(self) -> bool:
        return any(layer.memory for each in self.quantities for layer in each.layers)

    def noise(self, generator: np.random.Generator, fields: int) -> Tables:
        return [generator.standard_normal((fields, cells)) for cells in self.cells]

    def color(self, noise: Tables, steps: Steps) -> Tables:
        """G z."""
        found: Tables = []
        for each, z in zip(self.quantities, noise, strict=True):
            fields = each.gaussian.color_fields(z, each.rank, transposed=False)
            found.append(inverse(each.layers, fields, each.model.driven(found, steps)))
        return found

    def transposed(self, tables: Tables, steps: Steps) -> Tables:
        """Gᵀ b."""
        found = list(tables)
        for k, each in reversed([*enumerate(self.quantities)]):
            coupling, values = each.model.coupling, found[k]
            for layer in each.layers:
                if coupling is not None and layer.is_driven:
                    for driver, part in coupling.drive_transposed(values, steps).items():
                        found[driver] = found[driver] + part
                values = layer.transposed(values, steps)
            found[k] = each.gaussian.color_fields(values, each.rank, transposed=True)
        return found
