"""Draw a few fields and compare them with the training fields, which a likelihood never does."""

import math
from dataclasses import dataclass

import numpy as np

from xtm.transport.numerics import student
from xtm.transport.posterior import Posterior
from xtm.transport.training_fields import TrainingFields

_VALUES = 60_000
_MOST_FIELDS = 200
_RUNAWAY = 10


@dataclass(frozen=True)
class PredictiveCheck:
    """Always with the same random numbers, so that fitting stays deterministic."""

    drawn: np.ndarray
    training: TrainingFields

    @classmethod
    def of(cls, posterior: Posterior, training: TrainingFields) -> "PredictiveCheck":
        cells = len(training.graph)
        shape = cells, min(_MOST_FIELDS, -(-_VALUES // cells))
        t = student.draw(np.random.default_rng(0), posterior.dof, shape)
        return cls(posterior.uncompressed(t), training)

    @np.errstate(over="ignore")
    def spread(self) -> float:
        """The RMS of a typical sample, over that of the training fields; or infinite."""
        if not np.isfinite(self.drawn).all():
            return math.inf
        training = self.training
        ratio = np.median((self.drawn**2).mean(1)) / float(
            training.fields.values[:-1].square().mean()
        )
        if training.centered and training.prior.local is None:  # else `size` has seen to this
            ratio *= (training.count - 1) / (training.count + 1)
        return math.sqrt(ratio)

    def runs_away(self) -> bool:
        """Whether a draw is far beyond any training value, as when a kernel feeds on itself."""
        return not abs(self.drawn).max() < _RUNAWAY * float(self.training.fields.values.abs().max())
