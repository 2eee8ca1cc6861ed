"""The shift, scale and tails of a cell's innovation e, from features of the same field.

e = shift + scale · heavy(x),  with shift and log scale linear in the features
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from xtm.transport.adaptive.local_features import DEFORMATIONS, Covariates, Features
from xtm.transport.numerics.graph import Rows

CEILING = 2.5  # on the scale, so that rough neighbours cannot start a runaway
_LOG_CEILING = math.log(CEILING)


class LocalParameters(NamedTuple):
    """A trend of log scale in log τ, the coefficients of `Features.terms`, and the tail."""

    scale_constant: Tensor
    scale_depth: Tensor
    scale_depth_sq: Tensor
    scale_roughness: Tensor
    scale_slope: Tensor
    scale_slope_wide: Tensor
    scale_grain: Tensor
    scale_curvature: Tensor
    scale_level: Tensor
    scale_level_sq: Tensor
    shift_stretch: Tensor
    shift_tilt: Tensor
    shift_roughness: Tensor
    shift_range: Tensor
    lean_stretch: Tensor
    lean_tilt: Tensor
    lean_roughness: Tensor
    tail: Tensor

    def at(self, covariates: Covariates) -> "LocalModel":
        trend, of_scale, of_shift = torch.stack(self[:-1]).split([3, 7, 7])
        weights = torch.block_diag(of_scale, pad(of_shift, (0, 1), value=1.0))
        log_tau, effect = covariates.log_tau, covariates.effects[:, :1]
        lasting = trend[0] + log_tau * (trend[1] + log_tau * trend[2] / 4) + effect
        return LocalModel(weights, _LOG_CEILING - lasting * covariates.taper, self.tail, covariates)


class Roughening(NamedTuple):
    """Raises the finest cells' log scale by `boost`, in new fields only. New fits have none."""

    boost: Tensor

    def applied(self, covariates: Covariates) -> Covariates:
        log_tau, effects = covariates.log_tau[:, 0].clamp(max=-1e-9), covariates.effects.clone()
        # About 1 for the finest cells, which are most, and near 0 for the coarse ones.
        effects[:, 0] += self.boost * (log_tau / log_tau.median()).square().clamp(max=1.2)
        return covariates._replace(effects=effects)


class Shape(NamedTuple):
    """Of the innovation. `shift` and `scale` are (cells, fields)."""

    shift: Tensor
    scale: Tensor
    tail: Tensor
    features: Features


class LocalModel(NamedTuple):
    """The parameters as they apply at some cells.

    Attributes
    ----------
    weights : (2, terms)
        Of the features, in the log scale and in the shift.
    headroom : (cells, 1)
        How far the log scale is below its ceiling, apart from the features.
    """

    weights: Tensor
    headroom: Tensor
    tail: Tensor
    covariates: Covariates

    def rows(self, rows: Rows) -> "LocalModel":
        return LocalModel(self.weights, self.headroom[rows], self.tail, self.covariates.rows(rows))

    def linear_shift(self) -> Tensor:
        """(cells, neighbours): the part of the shift that is a weighted sum of their values."""
        covariates = self.covariates
        deformations = self.weights[1, 7 : 7 + DEFORMATIONS] + covariates.effects[:, 1:]
        return (deformations[:, None] @ covariates.sensitivities)[:, 0] * covariates.taper

    def shape(self, features: Features) -> Shape:
        rise, shift = (self.weights @ features.terms * self.covariates.taper[..., None]).unbind(1)
        scale = (_LOG_CEILING - softplus(self.headroom - rise, beta=4)).exp()
        return Shape(shift, scale, self.tail, features)
