"""Monotone reshapings of tails, each with its inverse and the log of that inverse's slope."""

import numpy as np
import torch
from torch import Tensor

_EASE = 0.2  # how soon `compress` takes hold, as a share of its limit


def heavy(z: Tensor, tail: float) -> Tensor:
    """Give normal z exponential tails, keeping its variance."""
    return z.square().mul_(tail / (1 + 3 * tail)).add_(1 / (1 + 3 * tail)).sqrt_().mul_(z)


def light(x: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `heavy`."""
    x = x * (1 + 3 * tail).sqrt()
    square = 1 + 4 * tail * x.square()
    half = (1 + square.sqrt()) / 2
    return x * half.rsqrt(), ((1 + 3 * tail) * half / square).log() / 2


def compress(x: np.ndarray, limit: float) -> None:
    """Leave values within ±limit as they are, and let the rest grow only as a square root."""
    if x.size and max(x.max(), -x.min()) > limit:
        far = abs(x) > limit
        ease, excess = _EASE * limit, abs(x[far]) - limit
        x[far] = np.copysign(limit + ease * (np.sqrt(1 + 2 * excess / ease) - 1), x[far])


def expand(y: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """The inverse of `compress`."""
    if not (y.abs() > limit).any():
        return y, torch.zeros_like(y)
    excess = (y.abs() - limit).clamp(min=0) / (_EASE * limit)
    return y + (_EASE * limit * excess.square() / 2).copysign(y), excess.log1p()
