"""What the neighbours say about each cell before the kernel has its say."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xtm.transport import local
from xtm.transport.base import base_regression, directions
from xtm.transport.chain import Chain, Rows
from xtm.transport.likelihoods import Anomalies, Innovations, Residuals, cells_per_block
from xtm.transport.parameters import DIRECTIONS, OFF, Values
from xtm.transport.refine import FEWEST_FIELDS
from xtm.transport.tails import light
from xtm.transport.workers import Workers

_BLOCK_VALUES = 2**14  # cells × fields


def block_size(fields: int) -> int:
    """How many cells to work on at once, so that the temporaries stay in cache."""
    return max(1, _BLOCK_VALUES // max(fields, 8))


class Fields(NamedTuple):
    """Some fields by row: values and e = (y − ξᵀy_g) / τ, each (rows + 1, fields), and traces."""

    values: Tensor
    innovations: Tensor
    traces: Tensor | None


class Whitened(NamedTuple):
    """Innovations with the local shift and the heavy tails taken out; each is (cells, fields)."""

    residual: Tensor
    noise: Tensor
    log_slope: Tensor


@dataclass(frozen=True)
class Neighborhood:
    """The linear regression of every row on its neighbours.

    Attributes
    ----------
    weights : (rows, 1, m)
        ξ.
    tau : (rows, 1)
    site : local.Site or None
        None unless the method is adaptive.
    """

    chain: Chain
    weights: Tensor
    tau: Tensor
    site: local.Site | None

    def with_habits(self, habits: Tensor) -> "Neighborhood":
        assert self.site is not None
        return replace(self, site=self.site._replace(habits=habits))

    def whitening(self, stop: int | None = None) -> sparse.csc_array:
        """The matrix (rows, cells) that turns anomalies into e, for the rows before `stop`."""
        chain, rows = self.chain, slice(stop)
        weights, tau = self.weights[rows, 0].cpu().numpy(), self.tau[rows].cpu().numpy()
        entries = np.column_stack([-weights, np.ones(len(tau))]) / tau
        columns = np.column_stack([chain.neighbors[rows], np.arange(len(tau))])
        present = columns < len(chain)
        places = np.nonzero(present)[0], chain.cells[columns[present]]
        return sparse.csc_array((entries[present], places), shape=(len(tau), len(chain)))

    def known(
        self, values: Tensor, stop: int | None = None, innovations: Tensor | None = None
    ) -> Fields:
        """Fields whose values are known, in the rows before `stop` or in all."""
        shape = len(values), local.TRACES, values.shape[1]
        traces = None if self.site is None else values.new_zeros(shape)
        fields = Fields(
            values, torch.empty_like(values) if innovations is None else innovations, traces
        )
        for rows in self.chain.blocks(block_size(values.shape[1]), stop=stop):
            around = self.chain.around(values, rows)
            if innovations is None:
                prediction = (self.weights[rows] @ around)[:, 0]
                fields.innovations[rows] = (values[rows] - prediction) / self.tau[rows]
            if self.site is not None and traces is not None:
                deformed = local.deformations(self.site.rows(rows), around)
                traces[rows] = local.traces(fields.innovations[rows], deformed)
        return fields

    def read(
        self, fields: Fields, rows: Rows, around: Tensor, prediction: Tensor | None = None
    ) -> local.Readings:
        """`around` is the neighbours' values; `prediction` is needed until the rows' are known."""
        assert self.site is not None
        assert fields.traces is not None
        if prediction is None:
            prediction = fields.values[rows] - fields.innovations[rows] * self.tau[rows]
        neighbors = self.chain.tensor(self.chain.neighbors[rows, : local.REACH])
        return local.Readings.of(self.site.rows(rows), around, prediction, fields.traces, neighbors)

    def whiten(self, fields: Fields, rows: Rows, around: Tensor, values: Values) -> Whitened:
        innovation = fields.innovations[rows]
        if self.site is None:
            return Whitened(innovation, torch.ones_like(innovation), torch.zeros_like(innovation))
        readings = self.read(fields, rows, around)
        shift, log_scale = readings.shift_and_scale(local.Coefficients.of(values, readings.site))
        scale = log_scale.exp()
        normal, log_slope = light((innovation - shift) / scale, values["tail"])
        return Whitened(normal * scale, scale.square(), log_slope)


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
