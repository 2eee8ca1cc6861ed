"""Real fields beside an ensemble, reduced to what the measures read."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xtm.evaluation.regions import MODES, Regions
from xtm.layers.contract import inverse
from xtm.model.inputs import Inputs

_VALUES = 100_000  # of a set of fields, for the measures of single cells
_FEWEST_CELLS = 12
_SUBSET = 0.3  # a resample that is a larger share of the ensemble is drawn with replacement


class Sample(NamedTuple):
    """Fields laid out as the real ones, less the ensemble's mean at their step.

    Attributes
    ----------
    sums : (fields, regions + 2 × modes)
        Area means, then the amplitudes of the EOFs of each half of the real fields.
    z : (fields, some cells)
        In units of the ensemble's sd in each cell.
    on_bound : (fields,)
        The share of those cells that are on a bound, or on the real fields' floor.
    """

    sums: np.ndarray
    z: np.ndarray
    on_bound: np.ndarray


@dataclass(frozen=True)
class Design:
    """Which summaries are taken of each field. They are chosen before any field is drawn.

    Attributes
    ----------
    weights : (sums, probes)
    second_half : (fields,)
        Each half's EOFs are measured on the other half, to avoid in-sample bias.
    floor
        Without bounds, a value on which real ones pile up; else NaN.
    """

    inputs: Inputs
    regions: Regions
    weights: np.ndarray
    second_half: np.ndarray
    floor: float

    @classmethod
    def of(cls, inputs: Inputs) -> "Design":
        model, values, regions = inputs.model, inputs.values(), Regions.of(inputs.model)
        median = inverse(model.margins, np.zeros(values.shape), inputs.steps)
        anomalies = (values - median)[:, regions.probes]
        second = np.arange(len(values)) >= len(values) / 2
        count, weights = min(MODES, len(values) // 2 - 1, len(regions.probes)), [regions.weights]
        if count > 0:
            halves = anomalies[~second], anomalies[second]
            weights += [regions.eofs(half - half.mean(axis=0), count) for half in halves]
        piled = model.bounds is None and np.mean(values == values.min()) > 0.02 + 1 / values.size
        return cls(inputs, regions, np.vstack(weights), second, values.min() if piled else np.nan)

    @property
    def modes(self) -> int:
        return (len(self.weights) - len(self.regions.weights)) // 2

    def sums(self, fields: np.ndarray) -> np.ndarray:
        return fields[..., self.regions.probes] @ self.weights.T

    def on_bound(self, fields: np.ndarray) -> np.ndarray:
        bounds = self.inputs.model.bounds
        return (fields == self.floor if bounds is None else bounds.sides(fields) != 0).mean(axis=-1)


@dataclass(frozen=True)
class SideBySide:
    """`drawn` has one more axis than `real`: (draws, steps, …)."""

    inputs: Inputs
    real: Sample
    drawn: Sample

    @property
    def share(self) -> float:
        """How many real fields or runs there are for each draw."""
        return (self.inputs.run[-1] + 1) / len(self.drawn.sums)

    @property
    def inflation(self) -> float:
        """The factor that corrects the spread of `resamples` for the finite size of the ensemble.

        They are part of the ensemble, and so differ less from it than independent sets would.
        """
        return np.sqrt((1 + self.share) / (1 if self.share > _SUBSET else 1 - self.share))

    def resamples(self, count: int, generator: np.random.Generator) -> Iterator[Sample]:
        """Sets of draws in the shape of the real fields, which give the null distribution."""
        run, step = self.inputs.run, self.inputs.one_of_each[1]
        for _ in range(count):
            draws = generator.choice(len(self.drawn.sums), run[-1] + 1, self.share > _SUBSET)[run]
            yield Sample(*(part[draws, step] for part in self.drawn))


@dataclass(frozen=True)
class Comparison(SideBySide):
    """The real fields and the ensemble of one quantity, whose mean is `expected` of those."""

    design: Design
    expected: Sample

    @classmethod
    def of(
        cls, design: Design, sums: np.ndarray, ensemble: np.ndarray, cells: np.ndarray
    ) -> "Comparison":
        """From the `sums` of each draw and step, and their values `ensemble` at some `cells`."""
        values, step, size = design.inputs.values(), design.inputs.one_of_each[1], len(ensemble)
        wanted = max(_VALUES // max(len(values), size), _FEWEST_CELLS)
        some = np.arange(0, len(cells), -(-len(cells) // wanted))
        ensemble, real = ensemble[..., some], values[:, cells[some]]
        # Draws are closer to their own mean than real fields are, by its standard error.
        mean, sum_mean, inflation = ensemble.mean(axis=0), sums.mean(axis=0), 1 + 1 / size
        anomalies = (ensemble - mean) * inflation
        sd = np.sqrt(np.mean(anomalies**2, axis=(0, 1)))
        sd[sd == 0] = np.inf
        return cls(
            design.inputs,
            Sample(
                design.sums(values) - sum_mean[step],
                (real - mean[step]) / sd,
                design.on_bound(real),
            ),
            Sample((sums - sum_mean) * inflation, anomalies / sd, design.on_bound(ensemble)),
            design,
            Sample(sum_mean[step], mean[step] / sd, design.on_bound(ensemble).mean(axis=0)[step]),
        )
