"""The prior covariance of a cell's regression, as a function of its neighbours' values."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

_SMALLEST_WEIGHT = 0.01


def active_neighbors(theta_q: float, available: int) -> int:
    """m′: how many neighbours have q_k ≥ 0.01."""
    decay = math.exp(max(min(theta_q, 50.0), -50.0))
    return max(1, min(available, int(-math.log(_SMALLEST_WEIGHT) / decay)))


class KernelParameters(NamedTuple):
    """q_k = exp(−k e^theta_q), σ² = e^theta_sigma1 · ℓ^theta_sigma2 and γ = e^theta_gamma."""

    theta_q: Tensor
    theta_sigma1: Tensor
    theta_sigma2: Tensor
    theta_gamma: Tensor
    sigma0_sq: Tensor

    def at(self, scale: Tensor, unit: Tensor, has_neighbors: Tensor, available: int) -> "Kernel":
        """The kernel of cells at ℓ / ℓ₀ = `scale`, whose residuals are measured in `unit`."""
        count = active_neighbors(float(self.theta_q.detach()), available)
        k = torch.arange(1, count + 1, dtype=scale.dtype, device=scale.device)
        gamma = self.theta_gamma.exp()
        sigma_sq = (self.theta_sigma1 + self.theta_sigma2 * scale.log()).exp()
        amplitude = has_neighbors / unit**2
        return Kernel(
            (-self.theta_q.exp() * k).exp()[:, None] / gamma,
            (self.sigma0_sq * gamma**2 * amplitude)[:, None, None],
            (sigma_sq * amplitude)[:, None, None],
        )


@dataclass(frozen=True)
class Kernel:
    """K(y, y′) = linear · uᵀu′ + nonlinear · (1 + h) e^−h, with u = relevance · y and h = |u − u′|.

    Attributes
    ----------
    relevance : (m′, 1)
    linear, nonlinear : (cells, 1, 1)
    """

    relevance: Tensor
    linear: Tensor
    nonlinear: Tensor

    def __getitem__(self, rows: slice) -> "Kernel":
        return Kernel(self.relevance, self.linear[rows], self.nonlinear[rows])

    def inputs(self, around: Tensor) -> Tensor:
        """u (cells, m′, fields), from the neighbours' values."""
        return around[:, : len(self.relevance)] * self.relevance

    def between(self, u: Tensor, other: Tensor) -> Tensor:
        """(cells, fields of u, fields of other)."""
        norms = u.square().sum(1)[:, :, None], other.square().sum(1)[:, None, :]
        return _Covariance.apply(u.mT @ other, *norms, self.linear, self.nonlinear)

    def diagonal(self, u: Tensor) -> Tensor:
        """K(y, y), (cells, fields)."""
        return torch.addcmul(self.nonlinear[:, 0], self.linear[:, 0], u.square().sum(1))


class _Covariance(torch.autograd.Function):
    """In h², the nonlinear part has slope −e^−h / 2, which stays finite at h = 0."""

    @staticmethod
    def forward(
        ctx: Any, inner: Tensor, rows: Tensor, columns: Tensor, linear: Tensor, nonlinear: Tensor
    ) -> Tensor:
        h = torch.add(rows, inner, alpha=-2).add_(columns).clamp_(min=0).sqrt_()
        decay = h.neg().exp_()
        shape = torch.addcmul(decay, h, decay, out=h)
        if not any(ctx.needs_input_grad):
            return shape.mul_(nonlinear).addcmul_(inner, linear)
        ctx.save_for_backward(inner, decay, shape, linear, nonlinear)
        return (shape * nonlinear).addcmul_(inner, linear)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, ...]:
        inner, decay, shape, linear, nonlinear = ctx.saved_tensors
        grad = grads[0].contiguous()
        pull = (grad * decay).mul_(nonlinear)
        rows, columns = -0.5 * pull.sum(2, keepdim=True), -0.5 * pull.sum(1, keepdim=True)
        totals = [(grad * part).sum((1, 2), keepdim=True) for part in (inner, shape)]
        return pull.addcmul_(grad, linear), rows, columns, *totals
