"""One Bayesian regression a cell: its marginal likelihood, and its posterior.

Residuals are in units of τ, so d² has prior mean 1. With `centered`, each regression has an
intercept under a flat prior, and the likelihood is that of the n − 1 contrasts.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from xtm.transport.numerics.kriging import cholesky, triangular_inverse
from xtm.transport.published.kernel import Kernel

_EXACT_FIELDS = 100
INDUCING_FIELDS = 64


def support(fields: int) -> np.ndarray:
    """The training fields that new ones are compared with.

    Beyond 100 fields the kernel is of low rank (FITC). All fields still inform the posterior.
    """
    if fields <= _EXACT_FIELDS:
        return np.arange(fields)
    return np.linspace(0, fields - 1, INDUCING_FIELDS).round().astype(int)


def kernel_entries(fields: int) -> int:
    """The size of one cell's kernel matrix."""
    return fields * len(support(fields))


class NoisePrior(NamedTuple):
    """d² is inverse gamma, with mean 1 and sd `c_d`. Without this part, d² is 1."""

    c_d: Tensor

    @property
    def alpha(self) -> Tensor:
        return 2 + self.c_d**-2


class Predictive(NamedTuple):
    """The posterior of some cells' regressions, in the form that prediction needs.

    With k = (K(support, y*), 1), `matrix` (cells, support + 2, support + 1) gives matrix @ k =
    (Bk, location), and kᵀBk is the variance explained. `d_sq` (cells, 1) is β̃ / α̃.
    """

    matrix: Tensor
    d_sq: Tensor

    def rescale(self, factor: Tensor) -> None:
        """Multiply each cell's location and scale by its `factor` (cells, 1), in place."""
        self.matrix[:, -1].mul_(factor)
        self.d_sq.mul_(factor.square())

    def __call__(
        self, rows: slice, noise: Tensor | float, kernel: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, Tensor]:
        """The location and scale of the predictive t. `kernel` is K(support, y*) and K(y*, y*)."""
        matrix, d_sq = self.matrix[rows], self.d_sq[rows]
        if kernel is None:
            return matrix[:, 1], ((noise - matrix[:, 0]) * d_sq).sqrt()
        covariance, variance = kernel
        product = torch.baddbmm(matrix[..., -1:], matrix[..., :-1], covariance)
        explained = covariance.mul_(product[:, :-2]).sum(1).add_(product[:, -2])
        return product[:, -1], variance.sub_(explained).clamp_(min=0).add_(noise).mul_(d_sq).sqrt_()


class Sums(NamedTuple):
    """Over fields, by cell: with features Φ, R = (r, 1) and W = 1 / noise.

    They are ΦWΦᵀ, ΦWR, RᵀWR, the log of the noise, and the log Jacobian that led to r.
    """

    gram: Tensor
    moments: Tensor
    squares: Tensor
    log_noise: Tensor
    log_jacobian: Tensor


@dataclass(frozen=True)
class Regressions:
    """The data of some cells' regressions.

    Attributes
    ----------
    inputs : (cells, m′, fields), or None without a kernel
    residual, noise : (cells, fields)
        G = K + diag(noise).
    inducing : (cells, m′, support), optional
        The inputs of a low-rank kernel's support, if that is not among these fields.
    """

    kernel: Kernel | None
    inputs: Tensor | None
    residual: Tensor
    noise: Tensor
    noise_prior: NoisePrior | None
    centered: bool
    inducing: Tensor | None = None

    def log_likelihood(self) -> Tensor:
        """(cells,), for the residuals in units of τ."""
        return self._summary(*self._solver().terms(), self.residual.shape[1])[0]

    def sums(self) -> Sums:
        solver = self._solver()
        assert isinstance(solver, _LowRank)
        return solver.sums

    def posterior(
        self, sums: Sums | None = None, fields: int | None = None
    ) -> tuple[Predictive, Tensor]:
        """The posterior and the log likelihood: of these fields, or of the `sums` of so many."""
        solver = self._solver()
        if sums is not None:
            assert isinstance(solver, _LowRank)
            solver = _LowRank(solver.whiten, sums)
        log_det, squares = solver.terms()
        log_likelihood, d_sq = self._summary(log_det, squares, fields or self.residual.shape[1])
        solved, explained = solver.weights()
        explained, mean = pad(explained, (0, 1, 0, 1)), pad(solved[..., 0], (0, 1))
        if self.centered:
            lever = pad(-solved[..., 1], (0, 1), value=1.0)
            explained -= lever[:, :, None] * (lever / squares[:, 1, 1:])[:, None, :]
            mean += lever * squares[:, 0, 1:] / squares[:, 1, 1:]
        return Predictive(torch.cat([explained, mean[:, None]], 1), d_sq[:, None]), log_likelihood

    def _solver(self) -> "_Exact | _LowRank":
        right = torch.stack([self.residual, torch.ones_like(self.residual)], dim=2)
        cells, fields = self.residual.shape
        if self.kernel is None or self.inputs is None:
            empty = right.new_zeros((cells, 0, fields))
            return _LowRank.of(empty[..., :0], empty, self.noise, right)
        if fields <= _EXACT_FIELDS and self.inducing is None:
            covariance = self.kernel.between(self.inputs, self.inputs)
            # The jitter matters only where the kernel outweighs the noise a billionfold.
            noise = self.noise + 1e-12 * self.kernel.diagonal(self.inputs).detach()
            return _Exact(covariance + torch.diag_embed(noise), right)
        inducing = self.inputs[..., support(fields)] if self.inducing is None else self.inducing
        jitter = torch.diag_embed(1e-7 * self.kernel.diagonal(inducing) + 1e-14)
        factor = cholesky(self.kernel.between(inducing, inducing) + jitter)
        whiten = triangular_inverse(factor)
        features = whiten @ self.kernel.between(inducing, self.inputs)
        missed = (self.kernel.diagonal(self.inputs) - features.square().sum(1)).clamp(min=0)
        floor = 1e-10 * self.kernel.diagonal(self.inputs).detach()
        return _LowRank.of(whiten, features, self.noise + missed + floor, right)

    def _summary(self, log_det: Tensor, squares: Tensor, fields: int) -> tuple[Tensor, Tensor]:
        square = squares[:, 0, 0]
        if self.centered:
            log_det = log_det + (squares[:, 1, 1] / fields).log()
            square = square - squares[:, 0, 1] ** 2 / squares[:, 1, 1]
        half = (fields - self.centered) / 2
        common = -0.5 * log_det - half * math.log(2 * math.pi)
        if self.noise_prior is None:
            return common - square / 2, torch.ones_like(square)
        alpha = self.noise_prior.alpha
        growth = torch.log1p(square / (2 * alpha - 2))
        gammas = torch.lgamma(alpha + half) - torch.lgamma(alpha) - half * (alpha - 1).log()
        d_sq = (alpha - 1 + square / 2) / (alpha + half)
        return common + gammas - (alpha + half) * growth, d_sq


@dataclass(frozen=True)
class _Exact:
    covariance: Tensor  # G
    right: Tensor  # R = (r, 1), (cells, fields, 2)

    def terms(self) -> tuple[Tensor, Tensor]:
        """log|G| and RᵀG⁻¹R."""
        return _GaussianTerms.apply(self.covariance, self.right)

    def weights(self) -> tuple[Tensor, Tensor]:
        """The weights of k* in predicting R, and in the variance explained."""
        half = triangular_inverse(cholesky(self.covariance))
        return half.mT @ (half @ self.right), half.mT @ half


class _LowRank:
    """As `_Exact`, for G = ΦᵀΦ + diag(noise) with features Φ = whiten @ K(support, fields)."""

    def __init__(self, whiten: Tensor, sums: Sums) -> None:
        self.whiten, self.sums = whiten, sums
        self.identity = torch.eye(whiten.shape[1], dtype=whiten.dtype, device=whiten.device)
        self.inner = _Exact(sums.gram + self.identity, sums.moments)

    @classmethod
    def of(cls, whiten: Tensor, features: Tensor, noise: Tensor, right: Tensor) -> "_LowRank":
        weighted, squares = features / noise[:, None], right.mT @ (right / noise[..., None])
        logs = noise.log().sum(1), noise.new_zeros(len(noise))
        return cls(whiten, Sums(weighted @ features.mT, weighted @ right, squares, *logs))

    def terms(self) -> tuple[Tensor, Tensor]:
        log_det, squares = self.inner.terms()
        return log_det + self.sums.log_noise, self.sums.squares - squares

    def weights(self) -> tuple[Tensor, Tensor]:
        solved, inverse = self.inner.weights()
        return self.whiten.mT @ solved, self.whiten.mT @ (self.identity - inverse) @ self.whiten


class _GaussianTerms(torch.autograd.Function):
    """log|G| and RᵀG⁻¹R, with a backward that needs G⁻¹ and no Cholesky backward."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        factor = cholesky(covariance.mT)
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        ctx.save_for_backward(factor, half)
        return 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1), half.mT @ half

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor]:
        factor, half = ctx.saved_tensors
        root = triangular_inverse(factor)
        solved = root.mT @ half
        pull = solved @ (grads[1] + grads[1].mT)
        inverse = (root.mT @ root).mul_(grads[0][:, None, None])
        return inverse.baddbmm_(pull, solved.mT, alpha=-0.5), pull
