"""A Gaussian base with two ranges, a nugget and geometric anisotropy."""

from typing import NamedTuple

import torch
from torch import Tensor

from xtm.transport.numerics.kriging import factorize, solve_among_neighbors, unpack
from xtm.transport.numerics.matern import TablePlaces, matern
from xtm.transport.numerics.stencils import Stencils
from xtm.transport.published.base import kriged


class MixtureBase(NamedTuple):
    """Σ = variance · (1 − nugget) · [w exp(−d / range) + (1 − w) Matérn(d / short_range)].

    w is `long_share`. d is the distance under exp([[stretch, tilt], [tilt, −stretch]]), a metric
    that preserves area.
    """

    variance: Tensor
    range: Tensor
    smoothness: Tensor
    short_range: Tensor
    long_share: Tensor
    nugget: Tensor
    stretch: Tensor
    tilt: Tensor

    def regression(self, stencils: Stencils) -> tuple[Tensor, Tensor]:
        places, table = self._tabulate(stencils)
        return kriged(stencils, places.look_up(table), self.variance)

    def factorized(self, stencils: Stencils) -> tuple[Tensor, Tensor, Tensor]:
        """As `regression`, with the Cholesky factor of the neighbours' covariance; no gradient."""
        places, table = self._tabulate(stencils)
        factor, contrast, tau_sq = factorize(stencils.masked(places.look_up(table)), stencils.size)
        return -contrast[:, :-1], self.variance * tau_sq, self.variance.sqrt() * factor[:, :-1, :-1]

    def sensitivities(self, stencils: Stencils) -> Tensor:
        """How ξ changes as the base is stretched, tilted, roughened or shortened: (cells, 4, m)."""
        places, table = self._tabulate(stencils)
        factor, contrast, _ = factorize(stencils.masked(places.look_up(table)), stencils.size)
        slope = stencils.masked(places.slope(table))
        squared = stencils.squares[0] + stencils.squares[3]
        nearest = stencils.offsets[:, 0].square().sum(0).clamp(min=1e-30)
        log_changes = (
            stencils.squares[1] / (2 * squared),
            stencils.squares[2] / (2 * squared),
            (squared / nearest).log() / 2,
            1.0,
        )
        pulls = [unpack(slope * c, stencils.size, 0.0) @ contrast[..., None] for c in log_changes]
        return solve_among_neighbors(factor, torch.cat(pulls, dim=2))[:, :-1].mT.contiguous()

    def _tabulate(self, stencils: Stencils) -> tuple[TablePlaces, Tensor]:
        size = (self.stretch**2 + self.tilt**2 + 1e-16).sqrt()
        gain = size.sinh() / size
        metric = [size.cosh(), gain * self.stretch, gain * self.tilt, torch.ones_like(size)]
        squares = torch.stack(metric) @ stencils.squares.flatten(1)
        places = TablePlaces.of(squares.view_as(stencils.squares[0]))
        x = places.knots.exp() / self.range
        long = torch.stack([torch.ones_like(x), -x]) * (-x).exp()
        short = matern(places.knots, self.short_range, self.smoothness)
        return places, (1 - self.nugget) * torch.lerp(short, long, self.long_share)
