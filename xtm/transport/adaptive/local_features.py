"""What a field's own neighbourhood says of the next cell: how rough, and in which direction.

Everything is in units of the base's τ, and nothing depends on the local model's parameters.
"""

from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from xtm.transport.numerics.graph import Rows

DEFORMATIONS = 4  # of the base: stretch, tilt, roughness and range
EFFECTS = 1 + DEFORMATIONS
STATISTICS = 5
SENSITIVE_NEIGHBORS = 20  # those whose weights the deformations change
READ_NEIGHBORS = 14  # those whose statistics are read
SLOPE_NEIGHBORS = 12
_ESTIMATED = 3  # the deformations that neighbours estimate; not the range
FLOOR = 0.02  # keeps the logarithms of squares finite where a field is flat
DAMPING = 0.2  # of the estimates of deformations


class Covariates(NamedTuple):
    """What does not depend on the field, for some cells.

    Attributes
    ----------
    sensitivities : (cells, DEFORMATIONS, neighbours)
        The change in ξ / τ under each deformation of the base.
    tau, log_tau : (cells, 1)
        τ, and its logarithm relative to the anomalies' sd.
    taper : (cells, 1)
        Rises from 0 for the first cells, which would otherwise set the whole field's amplitude.
    effects : (cells, EFFECTS)
        The place's own lasting log scale and deformations.
    variance : float
        Of the anomalies.
    """

    sensitivities: Tensor
    tau: Tensor
    log_tau: Tensor
    taper: Tensor
    effects: Tensor
    variance: float

    def rows(self, rows: Rows) -> "Covariates":
        by_row = self.sensitivities, self.tau, self.log_tau, self.taper, self.effects
        return Covariates._make([*(part[rows] for part in by_row), self.variance])

    def responses(self, around: Tensor) -> Tensor:
        """(cells, DEFORMATIONS, fields): how each deformation would move the prediction."""
        return self.sensitivities @ around[:, : self.sensitivities.shape[2]]


def statistics(innovation: Tensor, responses: Tensor) -> Tensor:
    """What later cells read of these ones, (cells, STATISTICS, fields).

    First |e|; then the numerators of a regression of e on three responses, and their denominator.
    """
    responses, innovation = responses[:, :_ESTIMATED], innovation[:, None]
    signal = responses.square().sum(1, keepdim=True)
    total = torch.addcmul(signal, innovation, innovation).add_(FLOOR)
    return torch.cat([innovation.abs(), responses * (innovation / total), signal.div_(total)], 1)


class Features(NamedTuple):
    """The predictors of a cell's shift and scale.

    Attributes
    ----------
    terms : (cells, 15, fields)
        Seven for the scale: the logs of the neighbours' squared |e|, of the field's squared slope
        near and wide, and of the squared responses in two pairs; the field's level and its square.
        Eight for the shift: the responses; three of them, each times the neighbours' estimate of
        its deformation; and the response to the place's spatial effects.
    responses : (cells, DEFORMATIONS, fields)
    """

    terms: Tensor
    responses: Tensor

    @classmethod
    def of(
        cls, covariates: Covariates, around: Tensor, prediction: Tensor, nearby: Tensor
    ) -> "Features":
        """`around` holds the neighbours' values, and `nearby` their flattened `statistics`."""
        responses = covariates.responses(around)
        cells, _, fields = responses.shape
        counts = nearby.shape[1], min(around.shape[1], SLOPE_NEIGHBORS)
        of_statistics, of_slopes = averaging(*counts, around.device)
        averages = torch.bmm(of_statistics.expand(cells, 1, -1), nearby).view(
            cells, STATISTICS, fields
        )
        roughness, numerators, denominator = averages.split([1, _ESTIMATED, 1], dim=1)
        prediction = prediction[:, None]
        rise = (around[:, :SLOPE_NEIGHBORS] - prediction).square_()
        slopes = torch.bmm(of_slopes / covariates.tau[..., None].square(), rise)
        energy = responses.square().view(cells, 2, 2, fields).sum(2)
        # The level in sd, eased so that it never passes 3.
        level = prediction * prediction.square().div_(9).add_(covariates.variance).rsqrt_()
        anisotropy = numerators.div_(denominator.add_(DAMPING)).mul_(responses[:, :_ESTIMATED])
        lasting = torch.bmm(covariates.effects[:, None, 1:], responses)
        of_scale = roughness.square(), slopes, energy, level, level.square()
        terms = torch.cat([*of_scale, responses, anisotropy, lasting], dim=1)
        terms[:, :5].add_(FLOOR).log_()
        return cls(terms, responses)


def averaging(read: int, sloping: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The weights of so many neighbours: in their statistics, and in the two slopes."""
    return _decaying((0.15,), read, device), _decaying((0.5, 0.1), sloping, device)


@cache
@torch.inference_mode(False)  # a later fit may use what is cached
def _decaying(rates: tuple[float, ...], count: int, device: torch.device) -> Tensor:
    """(rates, count): weights of the nearest neighbours, each row summing to 1."""
    exponents = [[-rate * k for k in range(count)] for rate in rates]
    return torch.tensor(exponents, dtype=torch.float64, device=device).softmax(1)
