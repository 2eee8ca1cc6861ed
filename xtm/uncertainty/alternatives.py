"""Draw whole models."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.uncertainty.dependence import Dependence
from xtm.uncertainty.margins import Margins
from xtm.uncertainty.simulation import Simulation


@dataclass(frozen=True)
class Alternatives:
    """To the `whole` model. They share its maps, and so take little memory."""

    whole: Multivariate
    simulation: Simulation
    errors: list[tuple[Margins, Dependence]]

    @classmethod
    def to(cls, whole: Multivariate) -> "Alternatives":
        if cause := next(filter(None, map(why_unknown, whole.models)), None):
            raise ValueError(f"{cause}, to get intervals and alternatives.")
        simulation = Simulation.of(whole.last)
        each = map(whole.up_to, range(len(whole.models)))
        errors = [(Margins(x, simulation), Dependence(x, simulation)) for x in each]
        return cls(whole, simulation, errors)

    def draw(self, generator: np.random.Generator) -> Multivariate:
        """All errors come from one resample, so that those of linked quantities go together."""
        multipliers, models = self.simulation.multipliers(generator), []
        anomalies: list[np.ndarray] = []
        for model, (margins, dependence) in zip(self.whole.models, self.errors, strict=True):
            structure, own = dependence.changed(generator, multipliers, anomalies)
            changed = margins.changed(generator, multipliers, own)
            models.append(replace(model, margins=changed, structure=structure))
            anomalies.append(own)
        return replace(self.whole, models=tuple(models))


def why_unknown(model: Model) -> str | None:
    """If it can have no alternatives, the cause and the remedy."""
    climatology = model.climatology
    if model.examples is None or (climatology.design.center and not climatology.gains):
        return "This model was saved by a release that did not record its uncertainty. Fit it again"
    if model.map.fields < 2:
        return "One training field cannot show how uncertain the model is. Fit two or more"
    return None
