"""What the neighbours say about each cell before the kernel has its say."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from xtm.transport import local
from xtm.transport.chain import Chain, Rows
from xtm.transport.parameters import Values
from xtm.transport.tails import light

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
