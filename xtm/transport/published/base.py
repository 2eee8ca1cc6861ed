"""The Gaussian bases that a map shrinks toward. Each gives ξ (cells, m) and τ² (cells,)."""

from typing import NamedTuple

from torch import Tensor

from xtm.transport.numerics.kriging import krige
from xtm.transport.numerics.matern import matern
from xtm.transport.numerics.stencils import Stencils


def kriged(stencils: Stencils, correlation: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """ξ = Σ_gg⁻¹ Σ_gi and τ² = Σ_ii − Σ_ig ξ, from the `correlation` (pairs, cells)."""
    contrast, tau_sq = krige(stencils.masked(correlation), stencils.size)
    return -contrast[:, :-1], variance * tau_sq


class MaternBase(NamedTuple):
    """Σ = variance · Matérn(√(2ν) d / range), with ν the smoothness."""

    variance: Tensor
    range: Tensor
    smoothness: Tensor

    def regression(self, stencils: Stencils) -> tuple[Tensor, Tensor]:
        places = stencils.places
        correlation = places.look_up(matern(places.knots, self.range, self.smoothness))
        return kriged(stencils, correlation, self.variance)


class IndependentBase(NamedTuple):
    """SimpleTM's: ξ = 0 and τ² = e^theta_d1 · ℓ^theta_d2."""

    theta_d1: Tensor
    theta_d2: Tensor

    def regression(self, stencils: Stencils) -> tuple[Tensor, Tensor]:
        weights = stencils.scale.new_zeros((len(stencils.scale), stencils.size - 1))
        return weights, (self.theta_d1 + self.theta_d2 * stencils.scale.log()).exp()
