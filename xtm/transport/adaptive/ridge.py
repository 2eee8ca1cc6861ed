"""Correct each cell's ξ by a ridge regression on its own training fields.

The regressors are the neighbours, whitened under the base, so the prior has the same variance in
every direction in which they can vary. Fields that are locally rough count for less.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from xtm.transport.numerics.kriging import cholesky, triangular_inverse

_COARSE = 0.15  # ℓ / ℓ₀
_FLAT = 1e-7  # the precision that stands for a flat prior


class RidgePrior(NamedTuple):
    """Neighbour k's slope has the log variance refine + refine_depth log τ − refine_decay log k."""

    refine: Tensor
    refine_depth: Tensor
    refine_decay: Tensor

    def precision(self, log_tau: Tensor, scale: Tensor, neighbors: int) -> Tensor:
        k = torch.arange(1, neighbors + 1, dtype=scale.dtype, device=scale.device)
        log_variance = self.refine + self.refine_depth * log_tau - self.refine_decay * k.log()
        # Noise in the first cells' weights gains no score, and widens whole fields.
        return ((scale / _COARSE).pow(4).log1p() - log_variance).exp()


@dataclass(frozen=True)
class RidgeRegressions:
    """Of some cells' innovations on their neighbours.

    Attributes
    ----------
    factor : (cells, m, m)
        The Cholesky factor of the neighbours' covariance.
    regressors : (cells, m + 1, fields)
        The last is the intercept's, or zero.
    innovation, weight : (cells, fields)
    log_tau, scale : (cells, 1)
        Of τ relative to the anomalies' sd, and ℓ / ℓ₀.
    """

    factor: Tensor
    regressors: Tensor
    innovation: Tensor
    weight: Tensor
    log_tau: Tensor
    scale: Tensor
    centered: bool

    @classmethod
    def of(
        cls,
        factor: Tensor,
        around: Tensor,
        innovation: Tensor,
        log_tau: Tensor,
        scale: Tensor,
        centered: bool,
    ) -> "RidgeRegressions":
        white = torch.linalg.solve_triangular(factor, around, upper=False)
        roughness = white.square().mean(1)
        typical = roughness.mean(1, keepdim=True) + 1e-6
        regressors = torch.cat([white, torch.full_like(white[:, :1], centered)], dim=1)
        weight = 1 / (roughness + typical / 2)
        return cls(factor, regressors, innovation, weight, log_tau, scale, centered)

    def log_likelihood(self, prior: RidgePrior | None) -> Tensor:
        """That of Laplace errors for fields left out; without a prior, of the intercept alone.

        A marginal likelihood would favour a wide prior, as a way to mimic uneven roughness.
        """
        errors = self._solve(prior)[1] * self.weight.sqrt()
        size = (errors.square() + 1e-3).sqrt().mean(1)
        return -(errors.shape[1] - self.centered) * size.log()

    def result(self, prior: RidgePrior) -> tuple[Tensor, Tensor]:
        """The change in ξ / τ, (cells, 1, m), and each field's innovation when it is left out."""
        slopes, left_out = self._solve(prior)
        change = torch.linalg.solve_triangular(self.factor.mT, slopes[:, :-1], upper=True)
        return change.mT, left_out

    def _solve(self, prior: RidgePrior | None) -> tuple[Tensor, Tensor]:
        x, precision = self.regressors[:, -1:], torch.full_like(self.scale, not self.centered)
        if prior is not None:
            of_slopes = prior.precision(self.log_tau, self.scale, self.factor.shape[1])
            x, precision = self.regressors, torch.cat([of_slopes, precision], 1)
        return _LeftOut.apply(precision, x, self.weight, self.innovation)


class _LeftOut(torch.autograd.Function):
    """The slopes; and each field's error when left out, with its gradient in their precisions.

    The last regressor is the intercept's, whose precision is constant.
    """

    @staticmethod
    def forward(
        ctx: Any, precision: Tensor, x: Tensor, weight: Tensor, innovation: Tensor
    ) -> tuple[Tensor, Tensor]:
        gains = _gains(x, weight, precision)
        slopes, rest = gains @ innovation[..., None], 1 - (gains * x).sum(1)
        error = (innovation - (slopes.mT @ x)[:, 0]) / rest
        ctx.mark_non_differentiable(slopes)
        ctx.save_for_backward(precision, x, weight, gains, slopes, rest, error)
        # The intercept is put back: the regression that follows has its own.
        return slopes, error + slopes[:, -1] - gains[:, -1] * error

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None, None]:
        precision, x, weight, gains, slopes, rest, error = ctx.saved_tensors
        grad, last = grads[1], gains[:, -1]
        of_residual = grad * (1 - last) / (rest * weight)
        along = gains @ torch.stack([of_residual, grad * error], dim=2)
        direct = slopes * along[..., :1] - gains.square() @ (of_residual * error)[..., None]
        # The intercept's row of (X W Xᵀ + Λ)⁻¹, from gains Xᵀ = I − that Λ.
        inverse = -(x @ last[..., None]) / (precision + _FLAT)[..., None]
        found = direct + inverse * (along[..., 1:] - slopes * grad.sum(1)[:, None, None])
        return pad(found[:, :-1, 0], (0, 1)), None, None, None


def _gains(x: Tensor, weight: Tensor, precision: Tensor) -> Tensor:
    """(X W Xᵀ + Λ)⁻¹ X W, which turns innovations into slopes; by the smaller of its two forms."""
    if x.shape[2] < x.shape[1]:
        spread = x / (precision + _FLAT)[..., None]
        factor = cholesky(x.mT @ spread + torch.diag_embed(1 / weight))
        root = triangular_inverse(factor)  # twice as fast as a solve with so many columns
        return spread @ root.mT @ root
    weighted = x * weight[:, None]
    factor = cholesky(weighted @ x.mT + torch.diag_embed(precision))
    return torch.cholesky_inverse(factor) @ weighted


def whitened_features(factor: Tensor, weights: Tensor, tau: Tensor) -> Tensor:
    """(cells, terms): the lower triangle that turns the neighbours, then the cell, into regressors
    and an innovation. `weights` (cells, m) is ξ.
    """
    size = factor.shape[1] + 1
    matrix = factor.new_zeros((len(factor), size, size))
    matrix[:, :-1, :-1] = triangular_inverse(factor)
    matrix[:, -1, :-1], matrix[:, -1, -1:] = -weights / tau, 1 / tau
    return matrix[:, *torch.tril_indices(size, size, device=factor.device)]


def from_products(features: Tensor, products: Tensor, precision: Tensor) -> tuple[Tensor, Tensor]:
    """As from `RidgeRegressions.result`, the change; and how many terms it fits, (cells, 1).

    The `products` are those of the `whitened_features`, summed over a long record.
    """
    size = precision.shape[1] + 1
    first, second = torch.tril_indices(size, size, device=precision.device)
    whitening, gram = precision.new_zeros((2, len(precision), size, size))
    whitening[:, first, second] = features
    gram[:, first, second] = gram[:, second, first] = products
    inverse = torch.cholesky_inverse(cholesky(gram[:, :-1, :-1] + torch.diag_embed(precision)))
    terms = (1 - inverse.diagonal(dim1=1, dim2=2) * precision).sum(1, keepdim=True)
    return gram[:, -1:, :-1] @ inverse @ whitening[:, :-1, :-1], terms
