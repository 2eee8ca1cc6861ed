"""Every cell's conditional under the base and the local model, before its own regression."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xtm.transport.adaptive.local_features import (
    EFFECTS,
    READ_NEIGHBORS,
    STATISTICS,
    Covariates,
    Features,
    statistics,
)
from xtm.transport.adaptive.local_model import LocalModel, LocalParameters
from xtm.transport.conditional import LocalConditional
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph, Rows, block_size
from xtm.transport.published.kernel import Kernel


class Fields(NamedTuple):
    """Some fields by row.

    Attributes
    ----------
    values : (rows + 1, fields)
    statistics : (rows + 1, STATISTICS, fields)
        What the local model reads of earlier cells. Without one, the middle axis is empty.
    predictions : (rows, fields), optional
        To use in place of ξᵀy_g: for training fields, the ridge leaves each field out.
    """

    values: Tensor
    statistics: Tensor
    predictions: Tensor | None = None


@dataclass(frozen=True)
class Prior:
    """`weights` (rows, 1, m) is ξ, and `tau` is (rows, 1)."""

    graph: Graph
    weights: Tensor
    tau: Tensor
    local: LocalModel | None

    @classmethod
    def of(
        cls,
        graph: Graph,
        weights: Tensor,
        tau: Tensor,
        sensitivities: Tensor | None,
        parts: Parts,
        taper_scale: float,
    ) -> "Prior":
        """`taper_scale` is the ℓ / ℓ₀ where the local model is half on."""
        if parts.local is None or sensitivities is None:
            return cls(graph, weights, tau, None)
        variance = parts.mixture.variance
        unexplained, scale = tau**2 / variance, graph.tensor(graph.scale)[:, None]
        taper = (1 - unexplained).clamp(min=0) / (1 + (scale / taper_scale) ** 4)
        effects = tau.new_zeros((1, EFFECTS)).expand(len(graph), -1)
        by_row = sensitivities, tau, unexplained.log() / 2, taper, effects
        return cls(graph, weights, tau, parts.local.at(Covariates(*by_row, float(variance))))

    @property
    def covariates(self) -> Covariates:
        assert self.local is not None
        return self.local.covariates

    def with_local(self, local: LocalParameters, effects: np.ndarray | None) -> "Prior":
        """Under other parameters of the local model, and with spatial `effects` by cell."""
        covariates = self.covariates
        if effects is not None:
            covariates = covariates._replace(
                effects=self.graph.tensor(effects[self.graph.cells]).double()
            )
        return replace(self, local=local.at(covariates))

    def kernel(self, parts: Parts) -> Kernel | None:
        if parts.kernel is None:
            return None
        graph, unit = self.graph, (parts.noise_gain(self.tau) * self.tau)[:, 0]
        geometry = graph.tensor(graph.scale), unit, graph.has_neighbors(slice(None))
        return parts.kernel.at(*geometry, graph.neighbors.shape[1])

    def conditional(self, fields: Fields, rows: Rows, around: Tensor) -> LocalConditional:
        """Of `rows`, whose neighbours have the values `around` and are known in `fields`."""
        prediction, shape = self._prediction(fields, rows, around), None
        if self.local is not None:
            local = self.local.rows(rows)
            nearby = self.graph.around(fields.statistics.flatten(1), rows, READ_NEIGHBORS)
            shape = local.shape(Features.of(local.covariates, around, prediction, nearby))
        return LocalConditional(prediction, self.tau[rows], shape)

    def known(
        self, values: Tensor, stop: int | None = None, predictions: Tensor | None = None
    ) -> Fields:
        """Fields that have `values` in the rows before `stop`, or in all."""
        shape = len(values), STATISTICS * (self.local is not None), values.shape[1]
        fields = Fields(values, values.new_empty(shape), predictions)
        fields.statistics[-1] = 0
        if self.local is None:
            return fields
        for rows in self.graph.blocks(block_size(values.shape[1]), stop=stop):
            around = self.graph.around(values, rows)
            base = LocalConditional(self._prediction(fields, rows, around), self.tau[rows])
            responses = self.local.covariates.rows(rows).responses(around)
            fields.statistics[rows] = statistics(base.innovation(values[rows]), responses)
        return fields

    def whitening(self) -> sparse.csc_array:
        """The matrix (rows, cells) that turns anomalies into innovations."""
        graph, weights, tau = self.graph, self.weights[:, 0].cpu().numpy(), self.tau.cpu().numpy()
        entries = np.column_stack([-weights, np.ones(len(graph))]) / tau
        columns = np.column_stack([graph.neighbors, np.arange(len(graph))])
        present = columns < len(graph)
        places = np.nonzero(present)[0], graph.cells[columns[present]]
        return sparse.csc_array((entries[present], places), shape=(len(graph),) * 2)

    def _prediction(self, fields: Fields, rows: Rows, around: Tensor) -> Tensor:
        if fields.predictions is not None:
            return fields.predictions[rows]
        return torch.bmm(self.weights[rows], around)[:, 0]
