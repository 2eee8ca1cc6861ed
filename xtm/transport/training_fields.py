"""The training fields under the prior, from which the regressions are worked out."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from xtm.transport.adaptive.local_features import EFFECTS, SENSITIVE_NEIGHBORS, Covariates
from xtm.transport.adaptive.local_model import LocalParameters
from xtm.transport.conditional import LocalConditional
from xtm.transport.likelihood import Anomalies, Residuals, cells_per_block
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph, Rows
from xtm.transport.numerics.workers import Workers
from xtm.transport.prior import Fields, Prior


@dataclass(frozen=True)
class TrainingFields:
    """The training fields by row, and the prior that they were read with.

    About an estimated mean, training anomalies are too small by √(1 − 1/n) and new ones too
    large by √(1 + 1/n). The local model reads both with that factor, `size`, divided out.
    """

    prior: Prior
    fields: Fields
    centered: bool
    size: float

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
        """One pass over all cells. `taper_scale` is the ℓ / ℓ₀ where the local model is half on."""
        size = math.sqrt(1 - (centered and parts.local is not None) / len(anomalies))
        values = graph.to_rows(anomalies).div_(size)
        count = cells_per_block(len(anomalies), graph.neighbors.shape[1], kernel=False)
        blocks = (Anomalies.of(graph, values, rows, centered) for rows in graph.blocks(count))
        weights, tau, predictions, *sensitivities = workers.stack(_base, blocks, len(graph), parts)
        local = None
        if parts.local is not None:
            variance = parts.mixture.variance
            unexplained, scale = tau**2 / variance, graph.tensor(graph.scale)[:, None]
            taper = (1 - unexplained).clamp(min=0) / (1 + (scale / taper_scale) ** 4)
            effects = tau.new_zeros((1, EFFECTS)).expand(len(graph), -1)
            by_row = sensitivities[0], tau, unexplained.log() / 2, taper, effects
            local = parts.local.at(Covariates(*by_row, float(variance)))
        prior = Prior(graph, weights, tau, local)
        return cls(prior, prior.known(values, predictions=predictions), centered, size)

    @property
    def graph(self) -> Graph:
        return self.prior.graph

    @property
    def count(self) -> int:
        return self.fields.values.shape[1]

    @property
    def covariates(self) -> Covariates:
        assert self.prior.local is not None
        return self.prior.local.covariates

    def with_local(self, local: LocalParameters, effects: np.ndarray | None) -> "TrainingFields":
        """Under other parameters of the local model, and with spatial `effects` by cell."""
        covariates = self.covariates
        if effects is not None:
            covariates = covariates._replace(effects=self.graph.tensor(effects[self.graph.cells]))
        return replace(self, prior=replace(self.prior, local=local.at(covariates)))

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
    sensitivities = parts.mixture.sensitivities(block.stencils.nearest(SENSITIVE_NEIGHBORS))
    return [weights, tau, prediction, sensitivities / tau[..., None]]
