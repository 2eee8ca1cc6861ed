"""The flow's velocity: a small U-Net, whose blocks are normalized and gated."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_CHANNELS, _CONDITIONS = 7, 6  # of its input; what a block is told besides
_OUTPUT = 1.8  # times the curvature: the size of a velocity


def curvature_of(images: Tensor) -> Tensor:
    """Each pixel, less the mean of the nine around it."""
    padded = functional.pad(images, (1, 1, 1, 1), mode="replicate")
    return images - functional.avg_pool2d(padded, 3, 1)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.wide = nn.Conv2d(width, 2 * width, 3, padding=1)
        self.condition = nn.Linear(_CONDITIONS, 2 * width, bias=False)
        self.narrow = nn.Conv2d(width, width, 1)

    def forward(self, features: Tensor, conditions: Tensor) -> Tensor:
        # Pixel by pixel, so that a tile of a large grid gives what the whole would.
        normalized = features * torch.rsqrt(features.square().mean(1, keepdim=True) + 0.1)
        wide = self.wide(normalized) + self.condition(conditions)[:, :, None, None]
        value, gate = wide.chunk(2, 1)
        return features + self.narrow(value * functional.silu(gate))


class Network(nn.Module):
    """Each level has one of the `widths`, and half the resolution of that before.

    `curvature` is the RMS `curvature_of` the anomalies. Make one with `Network.of`.
    """

    def __init__(self, widths: Sequence[int], curvature: float) -> None:
        super().__init__()
        self.widths, self.curvature = tuple(widths), curvature
        self.first = nn.Conv2d(_CHANNELS, widths[0], 3, padding=1)
        self.encoder, self.decoder = (nn.ModuleList(map(_Block, widths)) for _ in range(2))
        self.down = nn.ModuleList(nn.Conv2d(a, b, 1) for a, b in pairwise(widths))
        self.up = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(widths))
        self.last = nn.Conv2d(widths[0], 1, 3, padding=1)

    @classmethod
    def of(
        cls, widths: Sequence[int], curvature: float, weights: np.ndarray, device: torch.device
    ) -> "Network":
        network = _empty(widths, curvature).to_empty(device=device)
        nn.utils.vector_to_parameters(torch.tensor(weights, device=device), network.parameters())
        for parameter in network.parameters():
            layout = torch.channels_last if parameter.dim() == 4 else torch.contiguous_format
            parameter.data = parameter.data.clone(memory_format=layout)
        return network

    @property
    def weights(self) -> np.ndarray:
        return torch.cat([x.detach().flatten() for x in self.parameters()]).cpu().numpy()

    def forward(self, state: Tensor, context: Tensor, time: Tensor, turned: Tensor) -> Tensor:
        """The velocity of the anomalies `state` (images, 1, rows, columns), at each one's `time`.

        `context` has three channels: the cells' mean, their sd, and 1 unless they are masked.
        `turned` (images, 2) is 1 for one that was transposed, and for one that was negated.
        """
        mean, sd, is_modelled = context.split(1, 1)
        values = mean + sd * state
        details = curvature_of(torch.cat([values, mean], 1)) / (sd * self.curvature)
        inputs = [state / 2, curvature_of(state) / self.curvature, sd.log(), is_modelled - 1]
        # A coast or a mountain can be many sds high.
        inputs.append(3 * torch.asinh(torch.cat([values / 2, details], 1) / 3))
        angles = torch.stack([2 * time, 4 * time], 1)
        conditions = torch.cat([angles.cos(), angles.sin(), turned], 1)
        features = self.first(torch.cat(inputs, 1).contiguous(memory_format=torch.channels_last))
        skipped = []
        for level, block in enumerate(self.encoder):
            if level:
                features = self.down[level - 1](functional.avg_pool2d(features, 2, ceil_mode=True))
            skipped.append(features := block(features, conditions))
        for level in reversed(range(len(skipped))):
            if level < len(self.up):
                finer = functional.interpolate(self.up[level](features), None, 2, "bilinear")
                rows, columns = skipped[level].shape[2:]
                features = skipped[level] + finer[..., :rows, :columns]
            features = self.decoder[level](features, conditions)
        # The true velocity vanishes at both ends of the flow.
        size = _OUTPUT * self.curvature * (0.3 + 0.7 * torch.sin(2 * time))
        return self.last(features) * size[:, None, None, None]


def _empty(widths: Sequence[int], curvature: float = 1.0) -> Network:
    """Without values, so that torch's global random numbers are left alone."""
    with torch.device("meta"):
        return Network(widths, curvature).float()


def count_of_weights(widths: Sequence[int]) -> int:
    return sum(x.numel() for x in _empty(widths).parameters())


def first_weights(widths: Sequence[int], generator: np.random.Generator) -> np.ndarray:
    """Those of a network whose velocity is 0, but that can learn."""
    parts = []
    for name, parameter in _empty(widths).named_parameters():
        is_random = parameter.dim() == 4 and not name.startswith("last")
        limit = parameter[0].numel() ** -0.5 * is_random
        parts.append(generator.uniform(-limit, limit, parameter.numel()))
    return np.concatenate(parts).astype(np.float32)
