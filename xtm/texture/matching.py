"""Flow matching (Lipman et al. 2023; Albergo and Vanden-Eijnden 2023).

With x₀ drawn and x₁ real, the network learns dx/dt from x = cos(t) x₀ + sin(t) x₁ by least squares.
That velocity is 0 if both are the same Gaussian, so it learns only what the draws lack.
"""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn import functional

from xtm.system import progress
from xtm.texture.flow import Texture
from xtm.texture.muon import Muon
from xtm.texture.network import Network, curvature_of
from xtm.texture.patches import Patches, Split

_RATE = 3e-3  # of learning
_WARM_UP, _AVERAGED = 50, 150  # steps; those whose weights are averaged
_ROUND, _ROUNDS, _PATIENCE = 250, 11, 4  # steps between validations; the most; without a clear gain
_OF_VALUES = 0.1  # their weight in the loss, beside that of differences
_WINDOW, _CALMEST = 7, 0.3  # of the local roughness, in pixels; added to it, as a share of its mean
_FALSE_ALARMS, _LEAST_GAIN = 0.005, 0.01
_AT_ONCE = 16  # patches


class Gain(NamedTuple):
    """The mean share of a held-out tile's loss that a network removes, and its standard error."""

    share: float
    error: float
    tiles: int

    @property
    def is_clear(self) -> bool:
        least = -special.stdtrit(self.tiles - 1, _FALSE_ALARMS) * self.error
        return bool(self.share > max(least, _LEAST_GAIN))


@dataclass(frozen=True)
class Pairs:
    """Tables (fields, cells) of anomalies, on the pixels of a `texture`."""

    texture: Texture
    drawn: np.ndarray
    real: np.ndarray
    step: float  # the RMS difference of adjacent pixels

    def velocities(
        self, network: Network, patches: Patches, backward: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The network's, the true one, and the state. `backward` goes from real to drawn."""
        cells = self.texture.raster.nearest.ravel()[patches.pixels]
        signs = np.where(patches.turned[:, 1, None, None], -1, 1)
        ends = [
            signs * table[rows[:, None, None], cells]
            for table, rows in ((self.drawn, patches.drawn), (self.real, patches.real))
        ]
        context = self.texture.context_of_pixels.reshape(3, -1)[:, patches.pixels]
        context[0] *= signs
        start, end = (self.tensor(x)[:, None] for x in ends[:: -1 if backward else 1])
        time, turned = self.tensor(patches.time), self.tensor(patches.turned)
        cos, sin = (f(time)[:, None, None, None] for f in (torch.cos, torch.sin))
        state = cos * start + sin * end
        found = network(state, self.tensor(context.swapaxes(0, 1)), time, turned)
        return found, cos * end - sin * start, state

    def weights(self, state: Tensor) -> Tensor:
        """Low where it is rough, and the velocity noisy. Reading only it, they add no bias."""
        squares = (curvature_of(state) / self.texture.curvature) ** 2
        local = functional.avg_pool2d(squares, _WINDOW, 1, _WINDOW // 2, count_include_pad=False)
        return 1 / (_CALMEST + local)

    def losses(self, errors: Tensor, patches: Patches, weights: Tensor | float = 1.0) -> Tensor:
        """(patches,). Texture lies in differences, so those of the errors count most."""
        down = functional.pad(errors.diff(dim=2), (0, 0, 0, 1))
        along = functional.pad(errors.diff(dim=3), (0, 1))
        squares = _OF_VALUES * errors**2 + (down**2 + along**2) / (4 * self.step**2)
        squares = squares + (curvature_of(errors) / self.texture.curvature) ** 2 / 2
        return ((squares * weights)[:, 0] * self.tensor(patches.counts)).mean((1, 2))

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, np.float32)).to(self.texture.device)


@dataclass(frozen=True)
class Validation:
    """On patches that each score one held-out `tile`."""

    pairs: Pairs
    patches: Patches
    tile: np.ndarray

    def gain(self, network: Network) -> Gain:
        before, after = (np.bincount(self.tile, x) for x in self._losses(network, (0, 1)))
        shares, tiles = 1 - after / before, len(before)
        return Gain(float(shares.mean()), float(shares.std(ddof=1) / np.sqrt(tiles)), tiles)

    def contrast(self, network: Network) -> float:
        """How far the `network` tells the real from the drawn; 0 if they are alike.

        It is the product of its velocity with the true one, less that with the two exchanged.
        """
        forward, backward = (self._losses(network, (-1, 1), x).sum(axis=1) for x in (False, True))
        return float(np.diff(backward - forward)[0])

    @torch.no_grad()
    def _losses(self, network: Network, factors: Sequence[int], back: bool = False) -> np.ndarray:
        """(factors, patches), with its velocity times each."""
        found = []
        for patches in self._batches:
            ours, true, _ = self.pairs.velocities(network, patches, back)
            found.append([self.pairs.losses(x * ours - true, patches).tolist() for x in factors])
        return np.hstack(found)

    @cached_property
    def _batches(self) -> list[Patches]:
        starts = range(0, len(self.tile), _AT_ONCE)
        return [Patches(*(x[k : k + _AT_ONCE] for x in self.patches)) for k in starts]


def trained(
    network: Network, best: Gain, split: Split, validation: Validation, shows_progress: bool
) -> tuple[np.ndarray, Gain]:
    """The last weights whose held-out gain is within a standard error of the best; and that best.

    They may be those that it starts with, whose gain is the `best` so far.
    """
    weights = network.weights
    with progress.bar(shows_progress, total=_ROUND * _ROUNDS, desc="Learning texture") as bar:
        for step, averaged in enumerate(_descent(deepcopy(network), split, validation.pairs), 1):
            bar.update()
            if step % _ROUND:
                continue
            best = max(best, gain := validation.gain(averaged))
            if is_good := gain.share >= best.share - best.error:
                weights = averaged.weights
            if step >= _ROUND * _PATIENCE and not (is_good and best.is_clear):
                break
    return weights, best


def _descent(network: Network, split: Split, pairs: Pairs) -> Iterator[Network]:
    """A moving average of the `network`, after each step of Muon and AdamW."""
    averaged, own = deepcopy(network), [*network.parameters()]
    kernels = dict.fromkeys(x for x in own if x.dim() == 4 and len(x) > 1)
    others = [x for x in own if x not in kernels]
    muon, adam = Muon(kernels), torch.optim.AdamW(others, _RATE, betas=(0.9, 0.99), foreach=True)
    for step in range(1, _ROUND * _ROUNDS + 1):
        adam.param_groups[0]["lr"] = rate = _RATE * min(step / _WARM_UP, 1)
        network.zero_grad()
        with torch.enable_grad():
            ours, true, state = pairs.velocities(network, patches := split.batch())
            pairs.losses(ours - true, patches, pairs.weights(state)).mean().backward()
        torch.nn.utils.clip_grad_norm_(own, 1.0, foreach=True)
        adam.step()
        muon.step(rate)
        for mean, new in zip(averaged.parameters(), own, strict=True):
            mean.data.lerp_(new.data, max(1 / _AVERAGED, 5 / (step + 4)))
        yield averaged
