"""A cell's distribution given its neighbours: one formula to train, score, draw and condition."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from xtm.transport.adaptive import tails
from xtm.transport.adaptive.local_model import Shape


class LocalConditional(NamedTuple):
    """y = prediction + τ · [shift + scale · heavy(location + spread · t)], for some cells.

    This is equation 7 of the page on the method, with y for its x and t for its e.

    A step that is absent leaves its argument as it is. Training maximizes the likelihood of the t
    that is left before the regression has been worked out.

    Attributes
    ----------
    prediction : (cells, fields)
        ξᵀy_g.
    tau : (cells, 1)
    shape
        The local model's shift, scale and tails.
    regression
        The location and spread of the regression's predictive t.
    """

    prediction: Tensor
    tau: Tensor
    shape: Shape | None = None
    regression: tuple[Tensor, Tensor] | None = None

    def innovation(self, y: Tensor) -> Tensor:
        """e = (y − ξᵀy_g) / τ."""
        return (y - self.prediction) / self.tau

    def forward(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """t and log dt/dy, each (cells, fields)."""
        t, log_slope = self.innovation(y), -self.tau.log()
        if (shape := self.shape) is not None:
            t, of_tails = tails.light((t - shape.shift) / shape.scale, shape.tail)
            log_slope = log_slope + of_tails - shape.scale.log()
        if self.regression is not None:
            location, spread = self.regression
            t, log_slope = (t - location) / spread, log_slope - spread.log()
        return t, log_slope.expand_as(t)

    def inverse(self, t: Tensor) -> Tensor:
        if self.regression is not None:
            t = torch.addcmul(*self.regression, t)
        if (shape := self.shape) is not None:
            t = torch.addcmul(shape.shift, shape.scale, tails.heavy(t, float(shape.tail)))
        return torch.addcmul(self.prediction, self.tau, t)

    def normal_log_density(self, y: Tensor) -> Tensor:
        """(cells, fields), if t is standard normal."""
        t, log_slope = self.forward(y)
        return log_slope - (t.square() + math.log(2 * math.pi)) / 2
