"""What the training fields have given each cell, so that a loaded map need not see them again."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from torch import Tensor

from xtm.layers.contract import Saved, require
from xtm.transport.adaptive.local_features import DEFORMATIONS, SENSITIVE_NEIGHBORS
from xtm.transport.likelihood import cells_per_block
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph
from xtm.transport.posterior import Posterior
from xtm.transport.prior import Prior
from xtm.transport.published.regression import Predictive
from xtm.transport.training_fields import sensitivities_of


@dataclass(frozen=True)
class Coefficients:
    """Of a `Posterior`, by position in the order.

    Attributes
    ----------
    weights, tau
        ξ with the ridge's correction, and τ.
    regressions, d_sq
        The `Predictive`.
    sensitivities
        As in `Covariates`. They follow from the base, so a long record's small file does without.
    """

    weights: Annotated[np.ndarray, Saved(("cell", "neighbor"), np.float32)]
    tau: Annotated[np.ndarray, Saved(("cell",))]
    regressions: Annotated[np.ndarray, Saved(("cell", "product", "covariance"))]
    d_sq: Annotated[np.ndarray, Saved(("cell",))]
    size: float
    limit: float
    dof: float
    log_likelihood: float
    sensitivities: Annotated[
        np.ndarray | None, Saved(("cell", "deformation", "sensitive"), np.float32)
    ] = None

    @classmethod
    def of(cls, posterior: Posterior, with_sensitivities: bool) -> "Coefficients":
        prior, (matrix, d_sq) = posterior.prior, posterior.predictive

        def by_rank(rows: Tensor, dtype: type = float) -> np.ndarray:
            return rows.cpu().numpy().astype(dtype, copy=False)[prior.graph.by_rank]

        found = cls(
            by_rank(prior.weights[:, 0], np.float32),
            by_rank(prior.tau[:, 0]),
            by_rank(matrix),
            by_rank(d_sq[:, 0]),
            posterior.size,
            posterior.limit,
            posterior.dof,
            posterior.log_likelihood,
        )
        if prior.local is None or not with_sensitivities:
            return found
        return replace(
            found, sensitivities=by_rank(prior.local.covariates.sensitivities, np.float32)
        )

    def posterior(
        self,
        graph: Graph,
        parts: Parts,
        taper_scale: float,
        effects: np.ndarray | None,
        support: np.ndarray,
    ) -> Posterior:
        """`support` (fields, cells) are the anomalies that a kernel compares with."""
        rank = np.argsort(graph.by_rank)

        def by_row(ranks: np.ndarray) -> Tensor:
            return graph.tensor(ranks.take(rank, axis=0).astype(float, copy=False))

        tau, sensitivities = by_row(self.tau)[:, None], None
        if self.sensitivities is not None:
            sensitivities = by_row(self.sensitivities)
        elif parts.local is not None:
            sensitivities = tau.new_empty((len(graph), *self._sensitive))
            for rows in graph.blocks(cells_per_block(0, SENSITIVE_NEIGHBORS, kernel=False)):
                stencils = graph.stencils(rows, SENSITIVE_NEIGHBORS)
                sensitivities[rows] = sensitivities_of(parts, stencils, tau[rows])
        prior = Prior.of(
            graph, by_row(self.weights)[:, None], tau, sensitivities, parts, taper_scale
        )
        prior = prior if parts.local is None else prior.with_local(parts.local, effects)
        predictive = Predictive(by_row(self.regressions), by_row(self.d_sq)[:, None])
        numbers = self.size, self.limit, self.dof, self.log_likelihood
        found = Posterior(prior, prior.kernel(parts), predictive, graph.to_rows(support), *numbers)
        return found.roughened(parts)

    def check(self, neighbors: int, support: int) -> None:
        fits = self.weights.shape[1] == neighbors
        fits &= self.regressions.shape[1:] == (support + 2, support + 1)
        fits &= self.sensitivities is None or self.sensitivities.shape[1:] == self._sensitive
        require(fits, "its coefficients do not fit its neighbours")
        positive = min(self.tau.min(), self.d_sq.min(), self.size, self.limit, self.dof - 2) > 0
        require(positive, "its coefficients are invalid")

    @property
    def _sensitive(self) -> tuple[int, int]:
        return DEFORMATIONS, min(SENSITIVE_NEIGHBORS, self.weights.shape[1])
