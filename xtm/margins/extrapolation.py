"""Beyond the fitted range of a forcing, the mean goes on straight in the user's units.

It is fitted under the warp, where a straight response would follow the warp's far tail: it would
grow as a power for rain, and come to a halt for a temperature whose upper tail is short.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from xtm.layers.contract import Layer, LogSlope, Saved, require
from xtm.layers.steps import Steps
from xtm.margins.design import Design
from xtm.margins.warp import Warp
from xtm.system.products import product

_CHANGE_OF_SLOPE = 0.2  # its prior sd beyond the fitted range, as a share of the fitted slope


@dataclass(frozen=True)
class Beyond:
    """`response` (terms, cells) holds the climatology's coefficients of `Design.response`."""

    design: Design
    response: Annotated[np.ndarray, Saved(("term", "cell"))]

    def summary(self) -> dict[str, str]:
        return {"forcing": "beyond its range, the mean goes on straight"}

    def check(self) -> None:
        self.design.check()
        terms = self.design.response(Steps.independent(1, self.design.columns)).shape[1]
        require(terms == len(self.response), "its extrapolation has the wrong terms")

    def _change(self, steps: Steps) -> np.ndarray | None:
        """δ (fields, cells), which the climatology adds beyond the range; None if within it."""
        if (edge := self.design.within_range(steps)) is steps:
            return None
        return product(self.design.response(steps) - self.design.response(edge), self.response)


@dataclass(frozen=True)
class SlopeBeyond(Beyond, Layer):
    """Adds its own δ to the climatology's. In an alternative, the slopes may change out there."""

    kind = "slope_beyond"

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return values if (change := self._change(steps)) is None else values - change, 0.0

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values if (change := self._change(steps)) is None else values + change

    def summary(self) -> dict[str, str]:
        return {"forcing": "beyond its range, the slopes are this alternative's own"}


@dataclass(frozen=True)
class Extrapolation(Beyond, Layer):
    """Takes δ back from the latent values, and adds `slopes` × δ to the values themselves.

    So the distribution keeps the shape that it has at the edge of the range. `values` and `latent`
    are the knots of the warp.
    """

    kind = "extrapolation"

    slopes: Annotated[np.ndarray, Saved(("cell",))]
    values: Annotated[np.ndarray, Saved(("knot",))]
    latent: Annotated[np.ndarray, Saved(("knot",))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        if (change := self._change(steps)) is None:
            return values, 0.0
        shifted = self._warp.inverse(values, steps)
        at_edge, log_slope = self._warp.forward(shifted - self.slopes * change, steps)
        return np.where(change, at_edge + change, values), log_slope - self._warp.log_slope(shifted)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        if (change := self._change(steps)) is None:
            return values
        shifted = self._warp.inverse(values - change, steps) + self.slopes * change
        return np.where(change, self._warp.to_latent(shifted), values)

    def check(self) -> None:
        super().check()
        self._warp.check()

    @property
    def _warp(self) -> Warp:
        return Warp(-np.inf, np.inf, self.values, self.latent)


@dataclass(frozen=True)
class BoundedExtrapolation(Beyond, Layer):
    """Away from the one bound, δ gives way to the latent shift that moves the mean as a line would.

    Toward the bound δ stays, so that more and more values come to sit on it.

    Attributes
    ----------
    side
        1 if the bound is a floor, and −1 if it is a ceiling.
    changes, shifts : (knots, cells)
        The shift for each size of δ. Both start at 0, and go on straight beyond the last knot.
    """

    kind = "bounded_extrapolation"

    side: int
    changes: Annotated[np.ndarray, Saved(("knot", "cell"))]
    shifts: Annotated[np.ndarray, Saved(("knot", "cell"))]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return values + self._excess(steps), 0.0

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return values - self._excess(steps)

    def check(self) -> None:
        super().check()
        rises = np.diff(self.changes, axis=0)
        require(abs(self.side) == 1 and rises.size and (rises > 0).all(), "its shifts are invalid")

    def _excess(self, steps: Steps) -> np.ndarray | float:
        if (change := self._change(steps)) is None:
            return 0.0
        away = np.maximum(self.side * change, 0)
        slopes = np.diff(self.shifts, axis=0) / np.diff(self.changes, axis=0)
        bends = zip(np.diff(slopes, axis=0, prepend=0), self.changes, strict=False)
        return self.side * (away - sum(bend * np.maximum(away - knot, 0) for bend, knot in bends))


def changes_of_slope(slopes: np.ndarray) -> np.ndarray:
    """The prior sd by which `slopes` (..., cells) change beyond the fitted range."""
    squares = slopes**2
    return _CHANGE_OF_SLOPE * np.sqrt((squares + squares.mean(axis=-1, keepdims=True)) / 2)
