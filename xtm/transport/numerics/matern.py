"""Correlations of any smoothness, differentiable in their parameters and in distance.

torch has no K_ν, so scipy fills a table over log distance and cubic pieces join its entries.
A table (2, knots) holds values and their slopes; the table of a mixture is the mixture of tables.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

_STEP = 1 / 64  # in log distance; the pieces are then good to about 1e-10
_NU_STEP = 1e-4
_FAR = 300.0  # beyond this the correlation is zero, and its factors would overflow


@dataclass(frozen=True)
class TablePlaces:
    """Where some distances fall in the table."""

    knots: Tensor  # log distances
    piece: Tensor
    fraction: Tensor

    @classmethod
    def of(cls, squared_distance: Tensor) -> "TablePlaces":
        place = squared_distance.log().mul_(0.5 / _STEP)
        floor = place.detach().floor()
        low, high = (int(end) for end in floor.aminmax())
        knots = _STEP * torch.arange(low, high + 2, dtype=place.dtype, device=place.device)
        fraction = place.sub_(floor)
        return cls(knots, floor.sub_(low).int(), fraction)

    def look_up(self, table: Tensor) -> Tensor:
        return _Interpolate.apply(_pieces(table), self.fraction, self.piece)

    def slope(self, table: Tensor) -> Tensor:
        """The derivative in log distance."""
        return _horner(_derivative(_pieces(table)) / _STEP, self.fraction, self.piece)


def matern(knots: Tensor, range_: Tensor, smoothness: Tensor) -> Tensor:
    """The table of 2^(1−ν) / Γ(ν) · x^ν K_ν(x) at x = √(2ν) d / range."""
    return _Matern.apply(knots - (range_ / (2 * smoothness).sqrt()).log(), smoothness)


@np.errstate(all="ignore")  # a search may try values at which this is NaN, and then turns back
def _table(log_x: np.ndarray, nu: float) -> np.ndarray:
    x = np.minimum(np.exp(log_x), _FAR)
    factor = (x < _FAR) * np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x)
    return factor * np.stack([special.kve(nu, x), -x * special.kve(nu - 1, x)])


def _pieces(table: Tensor) -> Tensor:
    """Hermite coefficients (4, pieces), constant term first."""
    value, slope = table
    rise, left, right = value.diff(), _STEP * slope[:-1], _STEP * slope[1:]
    return torch.stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _derivative(pieces: Tensor) -> Tensor:
    return pieces[1:] * pieces.new_tensor([[1], [2], [3]])


def _horner(pieces: Tensor, fraction: Tensor, piece: Tensor) -> Tensor:
    flat, along = piece.view(-1), fraction.view(-1)
    result = pieces[-1].index_select(0, flat)
    for coefficient in reversed(pieces[:-1]):
        result = coefficient.index_select(0, flat).addcmul_(result, along)
    return result.view_as(fraction)


class _Matern(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_x: Tensor, smoothness: Tensor) -> Tensor:
        ctx.log_x, ctx.nu = log_x.detach().cpu().numpy(), float(smoothness.detach())
        ctx.table = _table(ctx.log_x, ctx.nu)
        return log_x.new_tensor(ctx.table)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor | None]:
        (value, slope), grad = ctx.table, grads[0]
        curvature = 2 * ctx.nu * slope + np.exp(2 * ctx.log_x) * value  # Bessel's equation
        along_x = (grad * grad.new_tensor(np.stack([slope, curvature]))).sum(0)
        if not ctx.needs_input_grad[1]:
            return along_x, None
        along_nu = (_table(ctx.log_x, ctx.nu + _NU_STEP) - ctx.table) / _NU_STEP
        return along_x, (grad * grad.new_tensor(along_nu)).sum()


class _Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pieces: Tensor, fraction: Tensor, piece: Tensor) -> Tensor:
        ctx.save_for_backward(pieces, fraction, piece)
        return _horner(pieces, fraction, piece)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor | None, None]:
        pieces, fraction, piece = ctx.saved_tensors
        weight, sums = grads[0].reshape(-1), []
        for power in range(4):
            weight = weight * fraction.view(-1) if power else weight
            sums.append(torch.bincount(piece.view(-1), weight, minlength=pieces.shape[1]))
        along = None
        if ctx.needs_input_grad[1]:
            along = _horner(_derivative(pieces), fraction, piece).mul_(grads[0])
        return torch.stack(sums), along, None
