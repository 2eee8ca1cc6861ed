"""What a field's own neighbourhood says about the next cell: how rough, and along which grain.

Everything is in units of the base's τ. A cell's base innovation e has a shift and a scale s,
both read from its neighbours in the same field, and (e − shift) / s has heavy tails.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, softplus

from xtm.transport.chain import Rows
from xtm.transport.parameters import DIRECTIONS, LEANS, SCALE_TERMS, SHIFTS, Values

STENCIL = 20  # neighbours that the deformations reach
REACH = 16  # neighbours whose traces are read
TRACES = 1 + len(LEANS) + 1
HABITS = 1 + len(DIRECTIONS)
_SLOPE_REACH = 12
_FLOOR = 0.02  # keeps the logarithms of squares finite where a field is flat
_LOG_CEILING = math.log(2.5)


class Site(NamedTuple):
    """What does not depend on the field, for some cells.

    Attributes
    ----------
    directions : (cells, 4, stencil)
        The change in ξ / τ under each deformation of the base.
    tau, depth : (cells, 1)
        τ, and its logarithm relative to the anomalies' sd.
    fade : (cells, 1)
        Rises from 0 for the first cells, which would otherwise set the whole field's amplitude.
    habits : (cells, HABITS)
        The place's own lasting log scale and deformations.
    """

    directions: Tensor
    tau: Tensor
    depth: Tensor
    fade: Tensor
    habits: Tensor

    def rows(self, rows: Rows) -> "Site":
        return Site(*(part[rows] for part in self))


class Coefficients(NamedTuple):
    """The local parameters as vectors."""

    trend: Tensor
    terms: Tensor
    shifts: Tensor
    leans: Tensor
    tail: Tensor

    @classmethod
    def of(cls, values: Values) -> "Coefficients":
        groups = SCALE_TERMS[:3], SCALE_TERMS[3:], SHIFTS, LEANS
        trend, terms, shifts, leans = (torch.stack([values[n] for n in names]) for names in groups)
        return cls(trend, terms, shifts, leans, values["tail"])


def deformations(site: Site, around: Tensor) -> Tensor:
    """(cells, 4, fields): how each deformation of the base would move the prediction."""
    return site.directions @ around[:, : site.directions.shape[2]]


def traces(innovation: Tensor, deformed: Tensor) -> Tensor:
    """What a cell leaves for later ones to read, (cells, TRACES, fields).

    These are its roughness, its vote for each deformation, and the weight of those votes.
    """
    voting, innovation = deformed[:, : len(LEANS)], innovation[:, None]
    signal = voting.square().sum(1, keepdim=True)
    total = torch.addcmul(signal, innovation, innovation).add_(_FLOOR)
    return torch.cat([innovation.abs(), voting * (innovation / total), signal.div_(total)], dim=1)


@dataclass(frozen=True)
class Readings:
    """The predictors of shift and scale, which do not depend on the local parameters.

    Attributes
    ----------
    terms : (cells, 7, fields)
        In the order of `SCALE_TERMS`, after its three trend terms.
    deformed : (cells, 4, fields)
    leaning : (cells, 3, fields)
        The deformations, each times the neighbours' vote for it.
    """

    site: Site
    terms: Tensor
    deformed: Tensor
    leaning: Tensor

    @classmethod
    def of(
        cls, site: Site, around: Tensor, prediction: Tensor, traces: Tensor, neighbors: Tensor
    ) -> "Readings":
        """`around` holds the neighbours' values, and `neighbors` their rows in `traces`."""
        deformed = deformations(site, around)
        cells, _, fields = deformed.shape
        weights = _fading((0.15,), neighbors.shape[1], around.device).expand(cells, -1)
        nearby = embedding_bag(neighbors, traces.flatten(1), mode="sum", per_sample_weights=weights)
        nearby = nearby.view(cells, TRACES, fields)
        rise = (around[:, :_SLOPE_REACH] - prediction[:, None]).div_(site.tau[:, None]).square_()
        slopes = _fading((0.5, 0.1), rise.shape[1], around.device).expand(cells, -1, -1) @ rise
        energy = deformed.square()
        squares = [nearby[:, :1].square(), slopes, energy[:, ::2] + energy[:, 1::2]]
        level = (prediction * (site.depth.exp() / (3 * site.tau)))[:, None].tanh_().mul_(3)
        terms = torch.cat([*squares, level, level.square()], dim=1)
        terms[:, :-2].add_(_FLOOR).log_()
        leaning = (nearby[:, 1:-1] / (nearby[:, -1:] + 0.2)).mul_(deformed[:, : len(LEANS)])
        return cls(site, terms, deformed, leaning)

    def shift_and_scale(self, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
        """The shift and the log scale, each (cells, fields)."""
        site, cells = self.site, len(self.terms)
        constant, slope, bend = coefficients.trend
        lasting = constant + site.depth * (slope + site.depth * bend / 4) + site.habits[:, :1]
        shift = (coefficients.shifts + site.habits[:, 1:])[:, None] @ self.deformed
        shift = shift.baddbmm(coefficients.leans.expand(cells, 1, -1), self.leaning)
        free = lasting[..., None].baddbmm(coefficients.terms.expand(cells, 1, -1), self.terms)
        headroom = softplus(_LOG_CEILING - free[:, 0] * site.fade, beta=4)
        return shift[:, 0] * site.fade, _LOG_CEILING - headroom


@cache
def _fading(rates: tuple[float, ...], count: int, device: torch.device) -> Tensor:
    """(rates, count): weights of the nearest neighbours, each row summing to 1."""
    exponents = [[-rate * k for k in range(count)] for rate in rates]
    return torch.tensor(exponents, dtype=torch.float64, device=device).softmax(1)
