"""The training fields under the prior, from which the regressions are worked out."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xtm.transport.adaptive.local_features import SENSITIVE_NEIGHBORS
from xtm.transport.adaptive.local_model import LocalParameters
from xtm.transport.conditional import LocalConditional
from xtm.transport.likelihood import Anomalies, Residuals, cells_per_block
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph, Rows, block_size
from xtm.transport.numerics.stencils import Stencils
from xtm.transport.numerics.workers import Workers
from xtm.transport.prior import Fields, Prior


@dataclass(frozen=True)
class TrainingFields:
    """The training fields by row, and the prior that they were read with.

    About an estimated mean, training anomalies are too small by √(1 − 1/n) and new ones too
    large by √(1 + 1/n). The local model reads both with that factor, `size`, divided out.
    `leverage` (rows, 1) is a field's mean share in its own prediction, in a long record.
    """

    prior: Prior
    fields: Fields
    centered: bool
    size: float
    leverage: Tensor | None = None

    @classmethod
    def of(
        cls,
        graph: Graph,
        anomalies: np.ndarray,
        centered: bool,
        parts: Parts,
        taper_scale: float,
        workers: Workers,
    ) -> "TrainingFields":
        """One pass over all cells."""
        size = math.sqrt(1 - (centered and parts.local is not None) / len(anomalies))
        values = graph.to_rows(anomalies).div_(size)
        count = cells_per_block(len(anomalies), graph.neighbors.shape[1], kernel=False)
        blocks = (Anomalies.of(graph, values, rows, centered) for rows in graph.blocks(count))
        weights, tau, predictions, *sensitivities = workers.stack(_base, blocks, len(graph), parts)
        prior = Prior.of(graph, weights, tau, next(iter(sensitivities), None), parts, taper_scale)
        return cls(prior, prior.known(values, predictions=predictions), centered, size)

    @classmethod
    def under(
        cls, prior: Prior, anomalies: np.ndarray, leverage: Tensor | None
    ) -> "TrainingFields":
        """Some of a long record, which has given the `prior` its weights."""
        graph, values = prior.graph, prior.graph.to_rows(anomalies)
        predictions = torch.empty_like(values[:-1])
        for rows in graph.blocks(block_size(len(anomalies))):
            predictions[rows] = torch.bmm(prior.weights[rows], graph.around(values, rows))[:, 0]
        if leverage is not None:  # as if each field had been left out
            predictions.sub_(values[:-1]).div_(1 - leverage).add_(values[:-1])
        return cls(prior, prior.known(values, predictions=predictions), False, 1.0, leverage)

    @property
    def graph(self) -> Graph:
        return self.prior.graph

    @property
    def count(self) -> int:
        return self.fields.values.shape[1]

    def with_local(self, local: LocalParameters, effects: np.ndarray | None) -> "TrainingFields":
        return replace(self, prior=self.prior.with_local(local, effects))

    def conditional(self, rows: Rows) -> tuple[LocalConditional, Tensor]:
        """Of `rows`, with their neighbours' values."""
        around = self.graph.around(self.fields.values, rows)
        return self.prior.conditional(self.fields, rows, around), around

    def residuals(self, rows: Rows) -> Residuals:
        graph, (conditional, around) = self.graph, self.conditional(rows)
        geometry = graph.tensor(graph.scale[rows]), graph.has_neighbors(rows)
        block = Residuals.of(
            conditional, self.fields.values[rows], around.mul_(self.size), *geometry, self.centered
        )
        return replace(block, residual=block.residual * self.size)


def _base(block: Anomalies, parts: Parts) -> list[Tensor]:
    """ξ, τ, the predictions and, for the local model, the sensitivities."""
    if parts.ridge is None:
        weights, tau_sq = parts.base.regression(block.stencils)
        conditional = block.conditional(weights, tau_sq)
        weights, tau, prediction = weights[:, None], conditional.tau, conditional.prediction
    else:
        weights, tau, regressions = block.ridge(parts.mixture)
        change, left_out = regressions.result(parts.ridge)
        weights, prediction = weights[:, None] + change * tau[..., None], block.own - tau * left_out
    if parts.local is None:
        return [weights, tau, prediction]
    stencils = block.stencils.nearest(SENSITIVE_NEIGHBORS)
    return [weights, tau, prediction, sensitivities_of(parts, stencils, tau)]


def sensitivities_of(parts: Parts, stencils: Stencils, tau: Tensor) -> Tensor:
    return parts.mixture.sensitivities(stencils) / tau[..., None]
