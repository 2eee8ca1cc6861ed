"""Everything that a fit produces."""

from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from xtm.coupling.layer import Anomalies, Coupling
from xtm.labels import Forcing
from xtm.labels.attributes import as_emulated
from xtm.labels.frame import Frame
from xtm.labels.place.cells import Cells
from xtm.labels.time.timeline import Period, Timeline
from xtm.layers.bounds import Bounds
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.model.joint import Joint
from xtm.model.kept_fields import KeptFields
from xtm.transport.map import TransportMap
from xtm.version import __version__


@dataclass(frozen=True)
class Record:
    """What a model was fitted on, and how that went.

    Attributes
    ----------
    replicates : dict
        The sizes of the pooled dimensions.
    dropped : int
        Cells left out for being NaN in some fields.
    fixed : tuple
        The names of the hyperparameters that the user held.
    curve : (evaluations, 2)
        The search's number, and its loss in nats a value.
    filled : float
        The share of the values that were missing, and were drawn.
    """

    replicates: dict[str, int]
    dropped: int
    fixed: tuple[str, ...]
    converged: bool
    log_marginal_likelihood: float
    curve: np.ndarray
    filled: float = 0.0


@dataclass(frozen=True)
class Model:
    """DataArray ⇄ grid ⇄ cells ⇄ `layers` ⇄ normal scores. The last layer is a transport map.

    It is of one *quantity*: a variable on one level. Those that are drawn `earlier` may drive it.
    """

    frame: Frame
    cells: Cells
    timeline: Timeline | None
    layers: tuple[Layer, ...]
    record: Record
    examples: KeptFields | None  # format 1 kept none
    earlier: tuple["Model", ...] = ()

    @property
    def map(self) -> TransportMap:
        assert isinstance(self.layers[-1], TransportMap)
        return self.layers[-1]

    @property
    def outer(self) -> tuple[Layer, ...]:
        """The first layers, up to the last that treats each cell of a step on its own."""
        last = max(k for k, layer in enumerate(self.layers) if not layer.mixes_cells)
        return self.layers[: last + 1]

    @property
    def margins(self) -> tuple[Layer, ...]:
        """The first of them, which treat each value on its own. They leave the *anomalies*."""
        return tuple(takewhile(lambda layer: layer.is_margin, self.outer))

    @property
    def coupling(self) -> Coupling | None:
        return next((layer for layer in self.layers if isinstance(layer, Coupling)), None)

    @property
    def drivers(self) -> tuple[int, ...]:
        """Those of `earlier` that it reads."""
        return () if self.coupling is None else self.coupling.drivers

    def driven(self, earlier: Anomalies, steps: Steps) -> Steps:
        """The `steps`, with what the anomalies of the `earlier` quantities foretell."""
        return steps if self.coupling is None else self.coupling.drive(earlier, steps)

    def draw_anomalies(self, generator: np.random.Generator, steps: Steps) -> np.ndarray:
        return self.anomalies_of(self.joint.sample(generator, steps), steps)

    def anomalies_of(self, innovations: np.ndarray, steps: Steps) -> np.ndarray:
        """From what `joint` draws."""
        return inverse(self.outer[len(self.margins) :], innovations, steps)

    @property
    def joint(self) -> Joint:
        """The other layers, which all mix cells."""
        return Joint(self.layers[len(self.outer) : -1], self.map)

    def for_partial_fields(self) -> "Model":
        """Without the outer layers that mix cells, through which no partial field can pass."""
        kept = (layer for layer in self.outer if not layer.mixes_cells)
        return replace(self, layers=(*kept, *self.layers[len(self.outer) :]))

    @property
    def is_format_1(self) -> bool:
        """Whether it was fitted by the release that wrote that format."""
        return self.examples is None

    @property
    def gave_forcing(self) -> bool:
        """Whether the forcing is this quantity's smoothed area mean."""
        return self.timeline is not None and self.timeline.smoothing is not None

    @property
    def bounds(self) -> Bounds | None:
        return self.layers[0].bounds

    def period(self, time: Any, forcing: Forcing | None) -> Period | None:
        """The run to emulate, or None for a model of independent fields."""
        if self.timeline is not None:
            return self.timeline.period(time, forcing)
        if time is not None or forcing is not None:
            raise ValueError("time= and forcing= need a model of runs; fit one with time=.")
        return None

    def attrs(self, **more: Any) -> dict[str, Any]:
        """The attributes of emulated fields: the input's, and where these came from."""
        return {
            **as_emulated(self.frame.attrs, __version__),
            "xtm_version": __version__,
            "xtm_method": self.map.method,
            "xtm_training_fields": np.int32(self.map.fields),
            **{f"xtm_{name}": value for name, value in more.items()},
        }
