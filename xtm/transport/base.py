"""The Gaussian base that the map shrinks toward."""

import torch
from torch import Tensor

from xtm.transport.chain import Stencils
from xtm.transport.kriging import factorize, krige, solve_among_neighbors, unpack
from xtm.transport.matern import TablePlaces, matern
from xtm.transport.parameters import Values


def base_regression(stencils: Stencils, values: Values) -> tuple[Tensor, Tensor]:
    """ξ (cells, m) and τ² (cells,), under the base whose parameters `values` holds."""
    if "theta_d1" in values:
        weights = stencils.scale.new_zeros((len(stencils.scale), stencils.size - 1))
        return weights, (values["theta_d1"] + values["theta_d2"] * stencils.scale.log()).exp()
    places = _places(stencils, values)
    correlation = _masked(stencils, places.look_up(_table(places, values)))
    contrast, tau_sq = krige(correlation, stencils.size)
    return -contrast[:, :-1], values["variance"] * tau_sq


def factored_regression(stencils: Stencils, values: Values) -> tuple[Tensor, Tensor, Tensor]:
    """As `base_regression`, with the Cholesky factor of the neighbours' covariance; no gradient."""
    places = _places(stencils, values)
    correlation = _masked(stencils, places.look_up(_table(places, values)))
    factor, contrast, tau_sq = factorize(correlation, stencils.size)
    variance = values["variance"]
    return -contrast[:, :-1], variance * tau_sq, variance.sqrt() * factor[:, :-1, :-1]


def directions(stencils: Stencils, values: Values) -> Tensor:
    """How ξ changes as the base is stretched, tilted, roughened or shortened: (cells, 4, m)."""
    places = _places(stencils, values)
    table = _table(places, values)
    factor, contrast, _ = factorize(_masked(stencils, places.look_up(table)), stencils.size)
    slope = _masked(stencils, places.slope(table))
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


def _masked(stencils: Stencils, of_pairs: Tensor) -> Tensor:
    return of_pairs if stencils.paired is None else of_pairs * stencils.paired


def _places(stencils: Stencils, values: Values) -> TablePlaces:
    if "stretch" not in values:
        return stencils.places
    # Distance under exp([[stretch, tilt], [tilt, −stretch]]), which preserves area.
    stretch, tilt = values["stretch"], values["tilt"]
    size = (stretch**2 + tilt**2 + 1e-16).sqrt()
    gain = size.sinh() / size
    metric = torch.stack([size.cosh(), gain * stretch, gain * tilt, torch.ones_like(size)])
    return TablePlaces.of((metric @ stencils.squares.flatten(1)).view_as(stencils.squares[0]))


def _table(places: TablePlaces, values: Values) -> Tensor:
    if "nugget" not in values:
        return matern(places.knots, values["range"], values["smoothness"])
    x = places.knots.exp() / values["range"]
    long = torch.stack([torch.ones_like(x), -x]) * (-x).exp()
    short = matern(places.knots, values["short_range"], values["smoothness"])
    return (1 - values["nugget"]) * torch.lerp(short, long, values["long_share"])
