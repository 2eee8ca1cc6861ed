"""A model that was fitted by the release of format 1, which keeps its draws for a seed."""

from typing import Any

import numpy as np

from xtm.layers.steps import Steps
from xtm.legacy.stepwise_draws import StepwiseSampler
from xtm.model.joint import Joint
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model
from xtm.observations.sampler import ConditionalSampler
from xtm.tables.table import Table

_VALUES_OF_RUNS = 2**20  # in a group
_FIELDS = ((300, 1000), (30_000, 100), (100_000, 50), (300_000, 20))  # up to cells, in a group


class Format1Model(Model):
    draws_in_segments = False

    def group_sizes(self, steps: int, sites: int, values: int = _VALUES_OF_RUNS) -> tuple[int, int]:
        size = int(np.clip(values // (steps * sites), 1, 50))
        if self.timeline is None:
            size = next((size for most, size in _FIELDS if sites <= most), 10)
        return size, size

    def joint_given(self, seen: np.ndarray) -> Joint:
        return self.joint.given(seen, afresh=True)

    def drawing_given(self, sampler: ConditionalSampler) -> Any:
        if sampler.seen and sampler.seen[0].are_exact_cells:
            return StepwiseSampler(self, sampler.steps, sampler.observed)
        return sampler

    def training_fields(self) -> KeptFields:
        """It kept none, but its anomalies give them back if nothing else was done."""
        if len(self.outer) > 1 or self.timeline is not None:
            raise ValueError(
                "This model was saved by a release that kept no training fields of runs or of "
                "bounded data. Give the fields to compare with, or fit it again."
            )
        steps = Steps.independent(len(self.map.anomalies))
        values = self.climatology.at(steps).inverse(self.map.anomalies, steps)
        return KeptFields.of(Table.of(values), steps, None)
