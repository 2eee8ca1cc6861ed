"""Muon (Jordan et al. 2024): momentum, with each layer's update made orthogonal.

It reaches AdamW's held-out loss in half the steps. torch's own takes no convolutions.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _DECAY, _RMS = 0.95, 0.01, 0.2  # the last is that of an update, as Adam's tends to be
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5


class Muon:
    """Of weights (outputs, ...), which must have gradients at each step."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self._momenta = {x: torch.zeros_like(x) for x in weights}

    @torch.no_grad()
    def step(self, rate: float) -> None:
        for weights, momentum in self._momenta.items():
            assert weights.grad is not None
            momentum.lerp_(weights.grad, 1 - _MOMENTUM)
            update = orthogonalized(weights.grad.lerp(momentum, _MOMENTUM).flatten(1))
            size = _RMS * max(update.shape) ** 0.5
            weights.mul_(1 - rate * _DECAY).sub_(update.reshape(weights.shape), alpha=rate * size)


def orthogonalized(matrix: Tensor) -> Tensor:
    """With its singular values near 1, by a Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    (a, b, c), matrix = _QUINTIC, matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix
