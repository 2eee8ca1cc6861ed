"""Everything that a fit produces."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any, ClassVar

import numpy as np

from xtm.coupling.layer import Anomalies, Coupling
from xtm.geometry.pooling import Pools
from xtm.labels import Forcing
from xtm.labels.attributes import as_emulated
from xtm.labels.frame import Frame
from xtm.labels.place.cells import Cells
from xtm.labels.time.timeline import Period, Timeline
from xtm.layers.bounds import Bounds
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.margins.climatology import Climatology
from xtm.margins.lattice import Lattice
from xtm.model.chains import Chain
from xtm.model.joint import Joint
from xtm.model.kept_fields import KeptFields
from xtm.notices import option
from xtm.system.lanes import WIDTH
from xtm.texture.flow import Texture
from xtm.transport.map import TransportMap
from xtm.version import __version__

_VALUES, _MOST_FIELDS = 2**19, 256  # of a group of draws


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
    priors, borrowed
        Where each prior came from; and by part of the model, the weight of each.
    """

    replicates: dict[str, int]
    dropped: int
    fixed: tuple[str, ...]
    converged: bool
    log_marginal_likelihood: float
    curve: np.ndarray
    filled: float = 0.0
    priors: tuple[str, ...] = ()
    borrowed: dict[str, tuple[float, ...]] = field(default_factory=dict)


def grouped(layers: Sequence[Layer]) -> tuple[tuple[Layer, ...], tuple[Layer, ...], TransportMap]:
    """The margins, the structure and the map, from all in the order in which they score."""
    *before, transport_map = layers
    assert isinstance(transport_map, TransportMap)
    margins = tuple(takewhile(lambda layer: layer.is_margin, before))
    return margins, tuple(before[len(margins) :]), transport_map


@dataclass(frozen=True)
class Model:
    """DataArray ⇄ grid ⇄ cells ⇄ `margins` ⇄ anomalies ⇄ `structure` ⇄ `map` ⇄ normal scores.

    It is of one *quantity*: a variable on one level. Those that are drawn `earlier` may drive it.

    Attributes
    ----------
    margins
        The layers that treat each value on its own.
    structure
        Those that tie values to other quantities, to earlier steps, and to the whole field.
    lattice
        The one to which draws are rounded, as the training values were.
    texture
        What then acts on the anomalies of a draw. The density is that of the model without it.
    chains
        Of ordered variables, among this quantity and the earlier ones.
    """

    frame: Frame
    cells: Cells
    timeline: Timeline | None
    margins: tuple[Layer, ...]
    structure: tuple[Layer, ...]
    map: TransportMap
    record: Record
    examples: KeptFields | None  # format 1 kept none
    lattice: Lattice | None = None
    texture: Texture | None = None
    earlier: tuple["Model", ...] = ()
    chains: tuple[Chain, ...] = ()

    draws_in_segments: ClassVar[bool] = True  # a run that is long

    @property
    def layers(self) -> tuple[Layer, ...]:
        return *self.margins, *self.structure, self.map

    @property
    def links(self) -> tuple[Layer, ...]:
        """The structure, up to its last layer that treats each cell of a step on its own."""
        own = (k + 1 for k, layer in enumerate(self.structure) if not layer.mixes_cells)
        return self.structure[: max(own, default=0)]

    @property
    def outer(self) -> tuple[Layer, ...]:
        """All that come before the `joint` distribution of a field."""
        return *self.margins, *self.links

    @property
    def climatology(self) -> Climatology:
        return next(layer for layer in self.margins if isinstance(layer, Climatology))

    @property
    def coupling(self) -> Coupling | None:
        return next((layer for layer in self.structure if isinstance(layer, Coupling)), None)

    @property
    def drivers(self) -> tuple[int, ...]:
        """Those of `earlier` that it reads."""
        return () if self.coupling is None else self.coupling.drivers

    def driven(self, earlier: Anomalies, steps: Steps) -> Steps:
        """The `steps`, with what the anomalies of the `earlier` quantities predict."""
        return steps if self.coupling is None else self.coupling.drive(earlier, steps)

    def draw_anomalies(self, generator: np.random.Generator, steps: Steps) -> np.ndarray:
        return self.anomalies_of(self.joint.sample(generator, steps), steps)

    def anomalies_of(self, innovations: np.ndarray, steps: Steps) -> np.ndarray:
        """From what `joint` draws."""
        return inverse(self.links, innovations, steps)

    def values_of(self, anomalies: np.ndarray, steps: Steps) -> np.ndarray:
        """In the user's units, and rounded as the training values were."""
        return self.rounded(inverse(self.margins, anomalies, steps))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        if self.lattice is None:
            return values
        return self.lattice.rounded(values, *(self.bounds or ())[:2])

    @property
    def joint(self) -> Joint:
        """The other layers, which all mix cells."""
        return Joint(self.structure[len(self.links) :], self.map)

    def joint_given(self, seen: np.ndarray) -> Joint:
        """Of the other cells, given those in that mask."""
        return self.joint.given(seen)

    def for_partial_fields(self) -> "Model":
        """Without the links that mix cells, through which no partial field can pass."""
        kept = (layer for layer in self.links if not layer.mixes_cells)
        return replace(self, structure=(*kept, *self.joint.above))

    def group_sizes(self, steps: int, sites: int, values: int = _VALUES) -> tuple[int, int]:
        """Of the first group of draws and the largest. They double, so that a few cost little."""
        first = -(-WIDTH // steps)
        room = min(values // sites, _MOST_FIELDS) // (first * steps)
        return first, first << max(room.bit_length() - 1, 0)

    def drawing_given(self, sampler: Any) -> Any:
        """The conditional `sampler`, unless the model's format has another way to draw."""
        return sampler

    def training_fields(self) -> KeptFields:
        assert self.examples is not None
        return self.examples

    @property
    def training_steps(self) -> Steps:
        """One run of each scenario. Independent fields all have the same step."""
        if (timeline := self.timeline) is None:
            return Steps.independent(1)
        present = np.ones((1, len(timeline.axis)), bool)
        if len(timeline.forcing):
            present = ~np.isnan(timeline.predictors.fitted[:, :, 0])
        return timeline.training_period(present).steps

    @property
    def pools(self) -> Pools:
        return Pools(self.cells.points, self.map.ordering.order)

    @property
    def gave_forcing(self) -> bool:
        """Whether the forcing is this quantity's smoothed area mean."""
        return self.timeline is not None and self.timeline.smoothing is not None

    @property
    def bounds(self) -> Bounds | None:
        return self.margins[0].bounds

    def period(self, time: Any, forcing: Forcing | None) -> Period | None:
        """The run to emulate, or None for a model of independent fields."""
        if self.timeline is not None:
            return self.timeline.period(time, forcing)
        if time is not None or forcing is not None:
            raise ValueError(
                f"{option('time')} and {option('forcing')} need a model of runs; fit one with "
                f"{option('time')}."
            )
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
