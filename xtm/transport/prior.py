"""Every cell's conditional under the base and the local model, before its own regression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xtm.transport.adaptive.local_features import READ_NEIGHBORS, STATISTICS, Features, statistics
from xtm.transport.adaptive.local_model import LocalModel
from xtm.transport.conditional import LocalConditional
from xtm.transport.numerics.graph import Graph, Rows, block_size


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
