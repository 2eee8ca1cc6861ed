"""The training fields on a chain, as the later stages of the map see them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from xtm.transport import local
from xtm.transport.base import base_regression, directions
from xtm.transport.chain import Chain, Rows
from xtm.transport.likelihoods import Anomalies, Innovations, Residuals, cells_per_block
from xtm.transport.neighborhood import Fields, Neighborhood
from xtm.transport.parameters import DIRECTIONS, OFF, Values
from xtm.transport.refine import FEWEST_FIELDS
from xtm.transport.workers import Workers


@dataclass(frozen=True)
class Training:
    """The training fields on a chain.

    About an estimated mean, training anomalies are too small by √(1 − 1/n) and new ones too
    large by √(1 + 1/n). The local model reads both with that factor, `size`, divided out.
    """

    neighborhood: Neighborhood
    fields: Fields
    centered: bool
    size: float

    @classmethod
    def of(
        cls,
        chain: Chain,
        anomalies: np.ndarray,
        centered: bool,
        values: Values,
        fade: float | None,
        workers: Workers,
    ) -> "Training":
        """`fade` is the ℓ / ℓ₀ at which the local model is half on; None leaves that out."""
        size = math.sqrt(1 - (centered and fade is not None) / len(anomalies))
        known = chain.to_rows(anomalies).div_(size)
        count = chain.neighbors.shape[1]
        shapes = [(1, count), (1,), (len(anomalies),), (len(DIRECTIONS), min(count, local.STENCIL))]
        parts = [known.new_empty((len(chain), *s)) for s in shapes[: 3 if fade is None else 4]]
        blocks = list(chain.blocks(cells_per_block(len(anomalies), count, kernel=False)))
        data = (Anomalies.of(chain, known, rows, centered) for rows in blocks)
        for rows, result in zip(blocks, workers.once(_regress, data, values), strict=True):
            for whole, part in zip(parts, result, strict=True):
                whole[rows] = part
        weights, tau, innovations = parts[:3]
        site = None
        if fade is not None:
            unexplained = tau**2 / values["variance"]
            fading = (1 - unexplained).clamp(min=0) / (
                1 + (chain.tensor(chain.scale)[:, None] / fade) ** 4
            )
            habits = tau.new_zeros((1, local.HABITS)).expand(len(chain), -1)
            site = local.Site(
                parts[3], tau, unexplained.log() / 2, fading, habits, float(values["variance"])
            )
        neighborhood = Neighborhood(chain, weights, tau, site)
        return cls(neighborhood, neighborhood.known(known, innovations=innovations), centered, size)

    @property
    def count(self) -> int:
        return self.fields.values.shape[1]

    def with_habits(self, habits: np.ndarray | None) -> "Training":
        """`habits` is by cell."""
        if habits is None:
            return self
        chain = self.neighborhood.chain
        return replace(
            self, neighborhood=self.neighborhood.with_habits(chain.tensor(habits[chain.cells]))
        )

    def innovations(self, rows: Rows, weight: np.ndarray | None = None) -> Innovations:
        chain = self.neighborhood.chain
        readings = self.neighborhood.read(self.fields, rows, chain.around(self.fields.values, rows))
        return Innovations(readings, self.fields.innovations[rows], chain.weights(rows, weight))

    def residuals(self, rows: Rows, values: Values, weight: np.ndarray | None = None) -> Residuals:
        chain = self.neighborhood.chain
        around = chain.around(self.fields.values, rows)
        whitened = self.neighborhood.whiten(self.fields, rows, around, values)
        return Residuals(
            around=around.mul_(self.size),
            residual=whitened.residual * self.size,
            noise=whitened.noise,
            tau=self.neighborhood.tau[rows, 0],
            log_slope=whitened.log_slope.mean(1),
            scale=chain.tensor(chain.scale[rows]),
            linked=chain.tensor(chain.neighbors[rows, 0] < len(chain)),
            centered=self.centered,
            weight=chain.weights(rows, weight),
        )


def _regress(block: Anomalies, values: Values) -> list[Tensor]:
    """ξ, τ, the innovations and, for the adaptive method, the directions."""
    if values.get("refine", OFF) > OFF and block.own.shape[1] >= FEWEST_FIELDS:
        weights, tau, refinement = block.refinement(values)
        change, innovation = refinement.result(values)
        weights = weights + change * tau[..., None]
    else:
        weights, tau, innovation = block.innovations(*base_regression(block.stencils, values))
    if "tail" not in values:
        return [weights, tau, innovation]
    deformed = directions(block.stencils.nearest(local.STENCIL), values)
    return [weights, tau, innovation, deformed / tau[..., None]]
