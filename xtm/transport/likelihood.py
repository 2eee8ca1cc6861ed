"""The marginal likelihood of a block of cells, from its anomalies or from its residuals."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xtm.transport.adaptive.mixture_base import MixtureBase
from xtm.transport.adaptive.ridge import RidgeRegressions
from xtm.transport.conditional import LocalConditional
from xtm.transport.methods import Parts
from xtm.transport.numerics.graph import Graph, Rows
from xtm.transport.numerics.stencils import Stencils
from xtm.transport.published.regression import Regressions, Sums, kernel_entries


def cells_per_block(fields: int, neighbors: int = 0, kernel: bool = True) -> int:
    """As many as keep the largest temporary near 4 MB."""
    entries = max(neighbors**2, neighbors * fields, kernel * kernel_entries(fields))
    return max(1, min(1024, 2**19 // entries))


@dataclass(frozen=True)
class Residuals:
    """What the base and the local model leave for the regressions.

    Attributes
    ----------
    around : (cells, m, fields)
    residual, noise : (cells, fields)
        In units of τ.
    log_slope : (cells,)
        The mean log Jacobian from anomaly to residual.
    tau, scale, has_neighbors : (cells,)
    support : (cells, m, support), optional
        As `around`, of the fields that a kernel compares with, if they are others than these.
    """

    around: Tensor
    residual: Tensor
    noise: Tensor
    log_slope: Tensor
    tau: Tensor
    scale: Tensor
    has_neighbors: Tensor
    centered: bool
    support: Tensor | None = None

    @classmethod
    def of(
        cls,
        conditional: LocalConditional,
        own: Tensor,
        around: Tensor,
        scale: Tensor,
        has_neighbors: Tensor,
        centered: bool,
    ) -> "Residuals":
        # The local scale becomes each field's noise level, so that calm fields count for more.
        (t, log_slope), shape = conditional.forward(own), conditional.shape
        sd = torch.ones_like(conditional.tau) if shape is None else shape.scale
        log_slope, tau = (log_slope + sd.log()).mean(1), conditional.tau[:, 0]
        noise = sd.square().expand_as(t)
        return cls(around, t * sd, noise, log_slope, tau, scale, has_neighbors, centered)

    def of_fields(self, fields: np.ndarray) -> "Residuals":
        around, residual, noise = (x[..., fields] for x in (self.around, self.residual, self.noise))
        return replace(self, around=around, residual=residual, noise=noise)

    def log_likelihood(self, parts: Parts) -> Tensor:
        regressions, log_jacobian = self._regressions(parts)
        return regressions.log_likelihood() + log_jacobian

    def sums(self, parts: Parts) -> Sums:
        regressions, log_jacobian = self._regressions(parts)
        return regressions.sums()._replace(log_jacobian=log_jacobian)

    def posterior(
        self, parts: Parts, sums: Sums | None = None, fields: int | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The two tensors of a `Predictive`, and the log likelihood, as of `Regressions`."""
        regressions, log_jacobian = self._regressions(parts)
        predictive, log_likelihood = regressions.posterior(sums, fields)
        return *predictive, log_likelihood + (log_jacobian if sums is None else sums.log_jacobian)

    def _regressions(self, parts: Parts) -> tuple[Regressions, Tensor]:
        gain, (_, neighbors, fields) = parts.noise_gain(self.tau), self.around.shape
        kernel = inputs = inducing = None
        if parts.kernel is not None:
            kernel = parts.kernel.at(self.scale, gain * self.tau, self.has_neighbors, neighbors)
            inputs = kernel.inputs(self.around)
            inducing = None if self.support is None else kernel.inputs(self.support)
        residual = self.residual / gain[:, None]
        return (
            Regressions(
                kernel, inputs, residual, self.noise, parts.noise_prior, self.centered, inducing
            ),
            (fields - self.centered) * (self.log_slope - gain.log()),
        )


@dataclass(frozen=True)
class Anomalies:
    """The training values of some cells, `own` (cells, fields) and `around` (cells, m, fields)."""

    stencils: Stencils
    around: Tensor
    own: Tensor
    centered: bool

    @classmethod
    def of(
        cls, graph: Graph, values: Tensor, rows: Rows, centered: bool, neighbors: int | None = None
    ) -> "Anomalies":
        """`neighbors` limits the base's stencil."""
        around, own = graph.around(values, rows), values[rows].clone()
        return cls(graph.stencils(rows, neighbors), around, own, centered)

    def conditional(self, weights: Tensor, tau_sq: Tensor) -> LocalConditional:
        """Under a base's ξ and τ²."""
        prediction = torch.bmm(weights[:, None], self.around[:, : weights.shape[1]])
        return LocalConditional(prediction[:, 0], tau_sq.sqrt()[:, None])

    def ridge(self, base: MixtureBase) -> tuple[Tensor, Tensor, RidgeRegressions]:
        """ξ, τ and the regressions that correct ξ."""
        weights, tau_sq, factor = base.factorized(self.stencils)
        conditional = self.conditional(weights, tau_sq)
        innovation, tau = conditional.innovation(self.own), conditional.tau
        log_tau, scale = (tau / base.variance.sqrt()).log(), self.stencils.scale[:, None]
        data = factor, self.around, innovation, log_tau, scale
        return weights, tau, RidgeRegressions.of(*data, self.centered)

    def log_likelihood(self, parts: Parts) -> Tensor:
        """The published one: of the base, together with the regressions if there are any."""
        conditional = self.conditional(*parts.base.regression(self.stencils))
        data = self.own, self.around, self.stencils.scale, self.stencils.present[0]
        return Residuals.of(conditional, *data, self.centered).log_likelihood(parts)
