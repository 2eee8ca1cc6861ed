"""Draw the steps that follow some observed ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xtm.layers.steps import Steps
from xtm.model.continuation import drawn_after, flat
from xtm.model.sampler import Sampler
from xtm.observations.sampler import ConditionalSampler


@dataclass(frozen=True)
class ForecastSampler(Sampler):
    """Of the `steps` that follow those of `recent`. `whole` holds both."""

    recent: ConditionalSampler
    whole: Steps

    @property
    def group_sizes(self) -> tuple[int, int]:
        size = ConditionalSampler(self.model, self.whole, {}).group_sizes[1]
        return size, size

    def prepare(self) -> None:
        super().prepare()
        if self.recent.known_past is None:
            self.recent.prepare()

    @property
    def provenance(self) -> dict[str, Any]:
        return self.recent.provenance

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        known = self.recent.known_past
        if known is not None and len(known[0]) == len(self.recent.steps):
            past = [np.tile(table, (runs, 1, 1)) for table in known]
        else:
            drawn = self.recent.anomalies(generator, runs)
            past = [table.reshape(runs, -1, table.shape[1]) for table in drawn]
        return [*map(flat, drawn_after(self.models, self.whole, past, generator))]
