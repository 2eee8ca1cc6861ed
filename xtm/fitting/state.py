"""One quantity on its way through the stages of a fit."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from xtm.coupling.estimate import Driver
from xtm.coupling.layer import Coupling
from xtm.fitting.forced import Plan
from xtm.fitting.priors.changes import Responses
from xtm.fitting.priors.lenders import Lender
from xtm.fitting.priors.loans import Loan
from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.layers.contract import Layer
from xtm.layers.covariates import Covariates
from xtm.layers.projection import Tiled
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology
from xtm.margins.warp import Warp
from xtm.model.model import Model
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import Outcome


@dataclass(frozen=True)
class Fit:
    """Each stage adds its layer to `training`, and is fitted to what the layers before it leave.

    Attributes
    ----------
    training
        The layers so far, and the training values after them.
    latent, anomalies
        As `training` was after the warp, and after all the margins.
    limits
        The bounds, or else the ends on which the values pile up.
    earlier, models
        The anomalies of the quantities that are drawn before this one, and their models.
    patterns, evolving
        In runs, the weights of the leading amplitudes; and (modes, cells), of those with a memory.
    loans, earlier_loans, responses
        What priors lend to this quantity and to the earlier ones, and their forced responses.
    lent
        The loans' fields, as the map would see them.
    borrowed
        By part of the model, the weight of each prior by its number.
    """

    data: Data
    plan: Plan
    request: Request
    options: Options
    training: Training
    latent: Training
    anomalies: Training
    limits: tuple[float, float] = (-math.inf, math.inf)
    earlier: tuple[Training, ...] = ()
    models: tuple[Model, ...] = ()
    patterns: Tiled | None = None
    evolving: np.ndarray | None = None
    outcome: Outcome | None = None
    loans: tuple[Loan, ...] = ()
    earlier_loans: tuple[tuple[Loan, ...], ...] = ()
    responses: Responses | None = None
    lent: tuple[np.ndarray, ...] = ()
    borrowed: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    def borrowing(self, part: str, lenders: Iterable[Lender], weights: np.ndarray) -> "Fit":
        own = {x.number: float(weight) for x, weight in zip(lenders, weights, strict=True)}
        return replace(self, borrowed={**self.borrowed, part: own}) if own else self

    def weights(self, part: str, lenders: Iterable[Lender]) -> np.ndarray:
        return np.array([self.borrowed.get(part, {}).get(x.number, 0.0) for x in lenders])

    @property
    def lenders(self) -> list[Lender]:
        return [loan.lender for loan in self.loans]

    def then(self, layer: Layer | None, values: Table | None = None) -> "Fit":
        """As `Training.then`."""
        return replace(self, training=self.training.then(layer, values))

    def with_layers(self, *layers: Layer) -> "Fit":
        """For the stages after the map, which change the layers and pass no values on."""
        return replace(self, training=replace(self.training, layers=layers))

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.training.layers

    @property
    def warp(self) -> Warp | None:
        return next((layer for layer in self.layers if isinstance(layer, Warp)), None)

    @property
    def climatology(self) -> Climatology:
        return next(layer for layer in self.layers if isinstance(layer, Climatology))

    @property
    def coupling(self) -> Coupling | None:
        return next((layer for layer in self.layers if isinstance(layer, Coupling)), None)

    @property
    def covariates(self) -> Covariates:
        """The plan's, or else the constant alone."""
        return self.plan.covariates or Covariates.seasons(None)

    @property
    def drivers(self) -> dict[int, Driver]:
        return {k: Driver(x.values, x.pools) for k, x in enumerate(self.earlier)}

    @property
    def has_pile(self) -> bool:
        """Without bounds. Only a steep warp holds it, so a later small change would undo it."""
        return self.request.bounds is None and bool(np.isfinite(self.limits).any())

    @property
    def is_censored(self) -> bool:
        """Whether some values sit on a bound, and so had their latent ones drawn."""
        (low, high), (least, most) = self.limits, self.data.values.survey.ends
        return self.request.bounds is not None and bool(least <= low or most >= high)

    @property
    def is_adaptive(self) -> bool:
        return self.request.method == "adaptive"
