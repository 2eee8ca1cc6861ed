"""Draw a few fields and compare them with the training fields, which a likelihood never does."""

from dataclasses import dataclass

import numpy as np

from xtm.transport import student
from xtm.transport.links import Links
from xtm.transport.training import Training

_VALUES = 60_000
_MOST_FIELDS = 200
_FEEDBACK = 1.8  # rough cells make their neighbours rough, so a boost goes further than it says


@dataclass(frozen=True)
class Rehearsal:
    """Samples over training fields: in mean |e|, and in the typical field's RMS."""

    roughness: float
    spread: float


def rehearse(links: Links, training: Training) -> Rehearsal:
    """Always with the same random numbers, so that fitting stays deterministic."""
    cells = len(links.trained.chain)
    shape = cells, min(_MOST_FIELDS, -(-_VALUES // cells))
    drawn = links.unfold(student.draw(np.random.default_rng(0), links.dof, shape))
    known = training.fields
    roughness = drawn.innovations[:cells].abs().mean() / known.innovations[:cells].abs().mean()
    spread = drawn.values.square().mean(0).median() / known.values.square().mean()
    if links.size == 1 and training.centered:
        spread *= (training.count - 1) / (training.count + 1)
    return Rehearsal(float(roughness), float(spread.sqrt()))


def choose_boost(rehearsal: Rehearsal, highest: float) -> float:
    """The boost that makes samples about as rough as the training fields.

    Real fields have sharper fronts than samples do. The local model reads fronts as a sign of
    roughness, so on its own samples it would settle at too smooth a level.
    """
    return float(np.clip(-np.log(rehearsal.roughness) / _FEEDBACK, 0, highest))
