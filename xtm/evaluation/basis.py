"""How many real fields a verdict rests on, and whether the model was trained on them."""

from typing import NamedTuple

import numpy as np

from xtm.model.inputs import Inputs
from xtm.notices import counted


class Basis(NamedTuple):
    """`trained_on` of the `fields` were among the `training` fields.

    `drawn` is the share of their values that were gaps, and were imputed. They `gave_forcing` if
    it is their own area mean.
    """

    fields: int
    trained_on: int
    training: int
    drawn: float = 0.0
    gave_forcing: bool = False

    @classmethod
    def of(cls, inputs: Inputs) -> "Basis":
        examples, fields = inputs.model.examples, len(inputs.on_grid)
        trained_on, training = fields * inputs.is_training, inputs.model.map.fields
        if not trained_on and examples is not None:
            trained_on = int(examples.include(inputs.values()).sum())
            if 0 < trained_on == np.count_nonzero(examples.digests):  # then so were the plain ones
                trained_on = min(fields, training)
        return cls(fields, trained_on, training, inputs.drawn, inputs.gave_forcing)

    @property
    def in_sample(self) -> bool:
        return self.trained_on > self.fields / 2

    @property
    def training_inflation(self) -> float:
        """A factor on standard errors: the training fields have sampling error too."""
        return 1.0 if self.in_sample else np.sqrt(1 + self.fields / self.training)

    @property
    def in_words(self) -> str:
        gaps = f" {100 * self.drawn:.2g}% of their values were gaps, which the model drew itself."
        return self._of_fields + gaps * bool(self.drawn)

    @property
    def _of_fields(self) -> str:
        fields, trained_on = self.fields, self.trained_on
        if not trained_on:
            return f"Judged on {counted(fields, 'held-out field')}."
        if trained_on < fields / 2:
            return f"Judged on {fields:,} fields, of which the model was trained on {trained_on:,}."
        count = f"{trained_on:,}" if trained_on == fields else f"{trained_on:,} of {fields:,}"
        if fields == trained_on < self.training:
            count = f"{trained_on:,} of {self.training:,}"
        return (
            f"Judged on the training fields ({count}), which flatter the model: a fault found here "
            "is real, but one that they share cannot be seen. Held-out fields give a stricter test."
        )
