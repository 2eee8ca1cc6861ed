"""Condition each cell on its neighbours under a Gaussian base (Vecchia's approximation).

A cell's stencil is its m neighbours followed by itself. Quantities of pairs are packed as
(pairs, cells), so that building them copies whole rows.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from xtm.notices import option

_JITTER = 1e-10  # keeps very smooth bases positive definite
_RESCUES = (1e-9, 1e-6)


class FactorizationError(ValueError):
    """A covariance was not positive definite to working precision."""


def cholesky(matrices: Tensor) -> Tensor:
    """Matrices that round-off has made singular, as beside a pole, get a little on the diagonal."""
    factor, failed = torch.linalg.cholesky_ex(matrices)
    for rescue in _RESCUES:
        if not failed.any():
            break
        lift = rescue * (failed != 0)[:, None] * matrices.diagonal(dim1=1, dim2=2).detach()
        matrices = matrices + torch.diag_embed(lift)
        factor, failed = torch.linalg.cholesky_ex(matrices)
    if failed.any():
        raise FactorizationError(
            f"{int(failed.count_nonzero())} cells' covariances are singular. Fix fewer values "
            f"with {option('parameters')}, or choose a shorter range or a lower smoothness."
        )
    return factor


def triangular_inverse(factor: Tensor) -> Tensor:
    """Of lower triangles."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


@cache
@torch.inference_mode(False)  # a later fit may use what is cached
def pairs(size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each pair's two members, and the pair at each entry of a flattened matrix."""
    first, second = torch.tril_indices(size, size, -1, device=device)
    entry = torch.zeros((size, size), dtype=torch.long, device=device)
    entry[first, second] = entry[second, first] = torch.arange(len(first), device=device)
    return first, second, entry.view(-1)


def differences(coordinate: Tensor) -> Tensor:
    """(pairs, cells) from (m + 1, cells)."""
    first, second, _ = pairs(len(coordinate), coordinate.device)
    return coordinate.index_select(0, first).sub_(coordinate.index_select(0, second))


def unpack(packed: Tensor, size: int, diagonal: float) -> Tensor:
    """Symmetric matrices (cells, size, size) from (pairs, cells)."""
    full = packed.index_select(0, pairs(size, packed.device)[2])
    full[:: size + 1] = diagonal
    return full.T.contiguous().view(-1, size, size).mT


def factorize(correlation: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The stencils' Cholesky factors, their contrasts (−ξ, 1) and τ² at unit variance."""
    factor = cholesky(unpack(correlation, size, 1 + _JITTER))
    tau = factor[:, -1, -1]
    last = factor.new_zeros((len(factor), size, 1))
    last[:, -1, 0] = tau
    return factor, torch.linalg.solve_triangular(factor.mT, last, upper=True)[..., 0], tau**2


def solve_among_neighbors(factor: Tensor, right: Tensor) -> Tensor:
    """Σ_gg⁻¹ times the first m rows of `right` (cells, m + 1, k); the last row comes back 0."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    half[:, -1] = 0
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def krige(correlation: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Contrasts (cells, m + 1), which turn a stencil's values into its residual, and τ²."""
    return _Krige.apply(correlation, size)


class _Krige(torch.autograd.Function):
    """The gradient in a stencil's covariance has rank two, so no Cholesky backward is needed."""

    @staticmethod
    def forward(ctx: Any, correlation: Tensor, size: int) -> tuple[Tensor, Tensor]:
        factor, contrast, tau_sq = factorize(correlation, size)
        ctx.save_for_backward(factor, contrast)
        return contrast, tau_sq

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        factor, contrast = ctx.saved_tensors
        pull = solve_among_neighbors(factor, grads[0][..., None])[..., 0]
        left, right = (grads[1][:, None] * contrast - pull).T.contiguous(), contrast.T.contiguous()
        first, second, _ = pairs(len(left), left.device)
        gradient = left.index_select(0, first).mul_(right.index_select(0, second))
        return gradient.addcmul_(left.index_select(0, second), right.index_select(0, first)), None
