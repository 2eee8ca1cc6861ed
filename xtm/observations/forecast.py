"""Draw the steps that follow some observed ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.model import density
from xtm.model.continuation import continued, flat
from xtm.model.sampler import Sampler
from xtm.observations.sampler import ConditionalSampler


@dataclass(frozen=True)
class ForecastSampler(Sampler):
    """Of the `steps` that follow those of `recent`. `whole` holds both."""

    recent: ConditionalSampler
    whole: Steps

    shares_groups = False

    @property
    def group_sizes(self) -> tuple[int, int]:
        size = ConditionalSampler(self.model, self.whole, {}).group_sizes[1]
        return size, size

    @property
    def provenance(self) -> dict[str, Any]:
        return self.recent.provenance

    @cached_property
    def known_past(self) -> list[np.ndarray] | None:
        """Each quantity's anomalies (steps, cells), unless a gap or a bound hides some."""
        found, steps = [], self.recent.steps
        for k, model in enumerate(self.models):
            seen = self.recent.seen.get(k)
            if seen is None or len(seen) < len(steps) * seen.cells:
                return None
            if density.censored(model, seen.values):
                return None
            found.append(forward(model.margins, seen.table(len(steps)), steps)[0])
        return found

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        if self.known_past is None:
            drawn = self.recent.anomalies(generator, runs)
            past = [table.reshape(runs, -1, table.shape[1]) for table in drawn]
        else:
            past = [np.tile(table, (runs, 1, 1)) for table in self.known_past]
        steps = self.steps.repeated(runs)
        fresh = [model.joint.sample(generator, steps) for model in self.models]
        fresh = [table.reshape(runs, len(self.steps), -1) for table in fresh]
        return [*map(flat, continued(self.models, self.whole, past, fresh))]
