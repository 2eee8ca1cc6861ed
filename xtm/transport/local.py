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
from torch.nn.functional import softplus

from xtm.transport.chain import Rows
from xtm.transport.parameters import DIRECTIONS, LEANS, SCALE_TERMS, SHIFTS, Values

STENCIL = 20  # neighbours that the deformations reach
REACH = 14  # neighbours whose traces are read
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
    variance : float
        Of the anomalies.
    """

    directions: Tensor
    tau: Tensor
    depth: Tensor
    fade: Tensor
    habits: Tensor
    variance: float

    def rows(self, rows: Rows) -> "Site":
        parts = self.directions, self.tau, self.depth, self.fade, self.habits
        directions, tau, depth, fade, habits = (part[rows] for part in parts)
        return Site(directions, tau, depth, fade, habits, self.variance)


class Coefficients(NamedTuple):
    """The local parameters as they apply at each cell of a site, with its habits and fade.

    `shifts` is (cells, 1, 4), `leans` (cells, 1, 3) and `terms` (cells, 1, 7). With `headroom`
    (cells, 1, 1), the terms give how far the log scale is below its ceiling.
    """

    shifts: Tensor
    leans: Tensor
    terms: Tensor
    headroom: Tensor

    @classmethod
    def of(cls, values: Values, site: Site) -> "Coefficients":
        groups = SCALE_TERMS[:3], SCALE_TERMS[3:], SHIFTS, LEANS
        trend, terms, shifts, leans = (torch.stack([values[n] for n in names]) for names in groups)
        lasting = trend[0] + site.depth * (trend[1] + site.depth * trend[2] / 4)
        headroom = _LOG_CEILING - (lasting + site.habits[:, :1]) * site.fade
        parts = (
            (shifts + site.habits[:, 1:]) * site.fade,
            leans * site.fade,
            -terms * site.fade,
            headroom,
        )
        return cls(*(part[:, None] for part in parts))

    def rows(self, rows: Rows) -> "Coefficients":
        return Coefficients(*(part[rows] for part in self))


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
        weights = _fading((0.15,), neighbors.shape[1], around.device).expand(cells, 1, -1)
        nearby = traces.index_select(0, neighbors.view(-1)).view(*neighbors.shape, -1)
        nearby = torch.bmm(weights, nearby)
        roughness, votes, weight = nearby.view(cells, TRACES, fields).split(
            [1, len(LEANS), 1], dim=1
        )
        prediction = prediction[:, None]
        rise = (around[:, :_SLOPE_REACH] - prediction).square_()
        slopes = torch.bmm(
            _fading((0.5, 0.1), rise.shape[1], around.device) / site.tau[..., None].square(), rise
        )
        energy = deformed.square().view(cells, 2, 2, fields).sum(2)
        logs = torch.cat([roughness.square(), slopes, energy], dim=1).add_(_FLOOR).log_()
        # The level in sd, eased so that it never passes 3.
        level = prediction * prediction.square().div_(9).add_(site.variance).rsqrt_()
        terms = torch.cat([logs, level, level.square()], dim=1)
        leaning = votes.div_(weight.add_(0.2)).mul_(deformed[:, : len(LEANS)])
        return cls(site, terms, deformed, leaning)

    def shift_and_scale(self, coefficients: Coefficients) -> tuple[Tensor, Tensor]:
        """The shift and the log scale, each (cells, fields)."""
        shift = torch.bmm(coefficients.shifts, self.deformed).baddbmm(
            coefficients.leans, self.leaning
        )
        headroom = coefficients.headroom.baddbmm(coefficients.terms, self.terms)
        return shift[:, 0], _LOG_CEILING - softplus(headroom[:, 0], beta=4)


@cache
def _fading(rates: tuple[float, ...], count: int, device: torch.device) -> Tensor:
    """(rates, count): weights of the nearest neighbours, each row summing to 1."""
    exponents = [[-rate * k for k in range(count)] for rate in rates]
    return torch.tensor(exponents, dtype=torch.float64, device=device).softmax(1)
