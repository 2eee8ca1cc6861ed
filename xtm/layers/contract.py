"""The contract that every layer keeps. Scoring runs down a list of them, and drawing back up."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xtm.layers.bounds import Bounds
from xtm.layers.steps import Steps

LogSlope = np.ndarray | float


class Transform(ABC):
    """An invertible map of tables (fields, cells). Neither direction changes its argument."""

    @abstractmethod
    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        """A step toward normal scores, and its log Jacobian, which broadcasts to one a value."""

    @abstractmethod
    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """A step back toward the data."""


class Layer(Transform):
    """One fitted step of a model: a frozen dataclass, whose fields are what is saved.

    An array field is annotated with `Saved`. The others hold numbers, text, tuples and dicts, or
    dataclasses of any of these. `kind` names the layer in files, and so must never change.

    A layer that mixes the cells of one field sets `mixes_cells`. Observations pass through the
    others cell by cell, with NaN in those that are not observed. They are carried to other places
    and times by the layers that are `Linear`.
    """

    kind: ClassVar[str]
    mixes_cells: ClassVar[bool] = False
    is_driven: ClassVar[bool] = False  # by other variables or levels

    @abstractmethod
    def summary(self) -> dict[str, str]:
        """Lines for the model's summary, by heading."""

    def check(self) -> None:
        """`require` what a loaded layer needs beyond its fields' types and dimensions."""

    @property
    def bounds(self) -> Bounds | None:
        """Limits on which its input can sit, if it is the first layer and there are any."""
        return None

    @property
    def is_margin(self) -> bool:
        """Whether it treats each value on its own."""
        return not (self.memory or self.mixes_cells or self.is_driven)

    @property
    def memory(self) -> int:
        """How many earlier steps of a run it reads."""
        return 0

    def resumed(self, values: np.ndarray, steps: Steps, past: Any) -> tuple[np.ndarray, Any]:
        """`inverse` on further steps of one run, and the `past` for the next. The first is None.

        A layer with a memory overrides it.
        """
        return self.inverse(values, steps), None

    def given(self, reordered: Any) -> "Layer | None":
        """If it mixes cells: what it becomes above a map that has the observed cells first.

        With None, the density given those cells does without it.
        """
        return None


class Linear(Layer):
    """A layer whose `inverse` is a matrix, or nearly so."""

    def linearized(self) -> "Linear":
        """The one that is exactly so."""
        return self

    @abstractmethod
    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """The product with that matrix transposed."""


class Saved(NamedTuple):
    """Marks an array field, as in ``Annotated[np.ndarray, Saved(("lag", "cell"))]``."""

    dims: tuple[str, ...]
    dtype: type = np.float64


class NotSaved:
    """Marks a field that has its default again in a loaded model."""


@dataclass(frozen=True)
class Standardize(Transform):
    """(values − mean) / sd."""

    mean: np.ndarray | float
    sd: np.ndarray | float

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, LogSlope]:
        return (values - self.mean) / self.sd, -np.log(self.sd)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        found = self.sd * values
        found += self.mean
        return found


def forward(
    layers: Sequence[Transform], values: np.ndarray, steps: Steps
) -> tuple[np.ndarray, np.ndarray]:
    """Down through `layers`, with the log Jacobian of each value."""
    total: LogSlope = 0.0
    for layer in layers:
        values, log_slope = layer.forward(values, steps)
        total = total + log_slope
    return values, np.broadcast_to(total, values.shape)


def inverse(layers: Sequence[Transform], values: np.ndarray, steps: Steps) -> np.ndarray:
    """Back up through `layers`."""
    for layer in reversed(layers):
        values = layer.inverse(values, steps)
    return values


def require(condition: object, fault: str) -> None:
    """For checks of what was loaded; `fault` completes "the model is damaged: ..."."""
    if not condition:
        raise ValueError(fault)
