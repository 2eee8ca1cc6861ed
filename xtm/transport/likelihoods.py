"""Blocks of training data, each with the likelihood that one search maximizes."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xtm.transport import local
from xtm.transport.base import base_regression, factored_regression
from xtm.transport.chain import Chain, Rows, Stencils
from xtm.transport.kernel import Kernel
from xtm.transport.parameters import Values
from xtm.transport.refine import Refinement
from xtm.transport.regression import Posterior, Regressions, support
from xtm.transport.tails import light


def regression_cost(fields: int) -> int:
    """The entries of one cell's kernel matrix."""
    return fields * len(support(fields))


def cells_per_block(fields: int, neighbors: int = 0, kernel: bool = True) -> int:
    """As many as keep the largest temporary near 4 MB."""
    entries = max(neighbors**2, neighbors * fields, kernel * regression_cost(fields))
    return max(1, min(1024, 2**19 // entries))


def noise_gain(values: Values, tau: Tensor) -> Tensor:
    """How much of τ is left for the noise once the regression has had its share."""
    if "noise" not in values:
        return torch.ones_like(tau)
    relative = tau / values["variance"].sqrt()
    # The first cells, which the base cannot predict, keep the variance of the anomalies.
    explained = (1 - relative**2).clamp(min=0)
    return (explained * (values["noise"] + values["noise_slope"] * relative.log())).exp()


@dataclass(frozen=True)
class Residuals:
    """The regressions alone, given the base and the local model.

    Attributes
    ----------
    around : (cells, m, fields)
    residual, noise : (cells, fields)
        In units of τ.
    tau, scale, linked, weight : (cells,)
    log_slope : (cells,)
        The mean log Jacobian of taking out the heavy tails.
    """

    around: Tensor
    residual: Tensor
    noise: Tensor
    tau: Tensor
    log_slope: Tensor | float
    scale: Tensor
    linked: Tensor
    centered: bool
    weight: Tensor

    def log_likelihood(self, values: Values) -> Tensor:
        regressions, log_jacobian = self._regressions(values)
        return regressions.log_likelihood(values) + log_jacobian

    def of_fields(self, fields: np.ndarray) -> "Residuals":
        around, residual, noise = (x[..., fields] for x in (self.around, self.residual, self.noise))
        return replace(self, around=around, residual=residual, noise=noise)

    def posterior(self, values: Values) -> tuple[Posterior, Tensor]:
        regressions, log_jacobian = self._regressions(values)
        posterior, log_likelihood = regressions.posterior(values)
        return posterior, log_likelihood + log_jacobian

    def _regressions(self, values: Values) -> tuple[Regressions, Tensor]:
        gain = noise_gain(values, self.tau)
        unit = gain * self.tau
        kernel = Kernel.of(values, self.scale, unit**2, self.linked, self.around.shape[1])
        inputs = None if kernel is None else kernel.inputs(self.around)
        residual = self.residual / gain[:, None]
        log_jacobian = (residual.shape[1] - self.centered) * (self.log_slope - unit.log())
        return Regressions(kernel, inputs, residual, self.noise, self.centered), log_jacobian


@dataclass(frozen=True)
class Anomalies:
    """The base together with the regressions, if `values` has any: the published likelihood.

    `around` is (cells, m, fields) and `own` (cells, fields).
    """

    stencils: Stencils
    around: Tensor
    own: Tensor
    centered: bool
    weight: Tensor

    @classmethod
    def of(
        cls,
        chain: Chain,
        values: Tensor,
        rows: Rows,
        centered: bool,
        weight: np.ndarray | None = None,
        neighbors: int | None = None,
    ) -> "Anomalies":
        """`neighbors` limits the base's stencil."""
        around, own = chain.around(values, rows), values[rows].clone()
        return cls(
            chain.stencils(rows, neighbors), around, own, centered, chain.weights(rows, weight)
        )

    def innovations(self, weights: Tensor, tau_sq: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ξ (cells, 1, m), τ (cells, 1) and e (cells, fields), from a base regression."""
        weights, tau = weights[:, None], tau_sq.sqrt()[:, None]
        return weights, tau, (self.own - (weights @ self.around[:, : weights.shape[2]])[:, 0]) / tau

    def refinement(self, values: Values) -> tuple[Tensor, Tensor, Refinement]:
        """ξ, τ and the regressions that refine them."""
        xi, tau_sq, factor = factored_regression(self.stencils, values)
        weights, tau, innovation = self.innovations(xi, tau_sq)
        depth = (tau / values["variance"].sqrt()).log()
        parts = factor, self.around, innovation, depth, self.stencils.scale[:, None]
        return weights, tau, Refinement.of(*parts, self.centered, self.weight)

    def log_likelihood(self, values: Values) -> Tensor:
        _, tau, innovation = self.innovations(*base_regression(self.stencils, values))
        return Residuals(
            around=self.around,
            residual=innovation,
            noise=torch.ones_like(self.own),
            tau=tau[:, 0],
            log_slope=0.0,
            scale=self.stencils.scale,
            linked=self.stencils.present[0],
            centered=self.centered,
            weight=self.weight,
        ).log_likelihood(values)


@dataclass(frozen=True)
class Innovations:
    """The local model alone, given the base."""

    readings: local.Readings
    innovation: Tensor
    weight: Tensor

    def log_likelihood(self, values: Values) -> Tensor:
        coefficients = local.Coefficients.of(values, self.readings.site)
        shift, log_scale = self.readings.shift_and_scale(coefficients)
        return log_density(self.innovation, shift, log_scale, values["tail"]).sum(1)


def log_density(innovation: Tensor, shift: Tensor, log_scale: Tensor, tail: Tensor) -> Tensor:
    normal, log_slope = light((innovation - shift) * (-log_scale).exp(), tail)
    return log_slope - log_scale - (normal.square() + math.log(2 * math.pi)) / 2
