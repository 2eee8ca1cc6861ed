"""Beyond the forcing that the data have seen, the mean changes as the priors' does."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, LogSlope, Saved, require
from xtm.layers.steps import Steps
from xtm.margins.design import Design
from xtm.system.products import product


@dataclass(frozen=True)
class BorrowedResponse(Layer):
    """Adds `response` × (the terms of the `design` at the forcing, less those at the nearest seen).

    Attributes
    ----------
    design
        Over the range of the data and the priors together.
    low, high : (predictors,)
        The range of the data.
    share
        Of the change out there that is the priors'. The rest is the data's own extrapolation.
    errors
        Maps whose squares add up to the variance of the `response`: how far the priors disagree.
    """

    kind = "borrowed_response"

    design: Design
    low: tuple[float, ...]
    high: tuple[float, ...]
    share: float
    response: Annotated[np.ndarray, Saved(("term", "cell"))]
    errors: Annotated[np.ndarray, Saved(("error", "term", "cell"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return values - self._change(steps), 0.0

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values + self._change(steps)

    def summary(self) -> dict[str, str]:
        return {"forcing": f"beyond the data's range, {self.share:.0%} of the change is borrowed"}

    def check(self) -> None:
        self.design.check()
        count = len(self.design.center)
        require(len(self.low) == len(self.high) == count, "its borrowed response has no range")
        terms = self.design.response(Steps.independent(1, count)).shape[1]
        require(terms == len(self.response), "its borrowed response has the wrong terms")
        require(terms == self.errors.shape[1], "its borrowed response has the wrong errors")

    def _change(self, steps: Steps) -> np.ndarray | float:
        terms = beyond(self.design, steps, held(steps, self.low, self.high))
        return product(terms, self.response) if terms.any() else 0.0


def held(steps: Steps, low: tuple[float, ...], high: tuple[float, ...]) -> Steps:
    """With the predictors held to that range."""
    forcing = steps.forcing.copy()
    forcing[:, : len(low)] = forcing[:, : len(low)].clip(low, high)
    return replace(steps, forcing=forcing)


def beyond(design: Design, steps: Steps, edge: Steps) -> np.ndarray:
    """(steps, terms)."""
    return design.response(steps) - design.response(edge)
