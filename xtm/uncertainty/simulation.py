"""The sampling errors of a training record, by a block bootstrap of a longer, simulated one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.model.sampler import Sampler
from xtm.seeds import stream
from xtm.system.products import product

_VALUES, _FIELDS = 2**20, {False: (200, 1000), True: (400, 10_000)}  # by whether they are of runs
_BLOCKS, _SEGMENTS = 50, 20
_FIELDS_OF_A_MAP = 16


@dataclass(frozen=True)
class Simulation:
    """Records that the model draws at the steps of its training, always the same.

    Attributes
    ----------
    training, rows
        The steps of training, and which of those each simulated field has.
    anomalies
        Of each quantity, (fields, cells).
    block : (fields,)
        Fields of different blocks are nearly independent.
    count
        How many training fields there were, less their share of gaps.
    """

    training: Steps
    rows: np.ndarray
    steps: Steps
    anomalies: list[np.ndarray]
    block: np.ndarray
    count: float

    @classmethod
    def of(cls, last: Model) -> "Simulation":
        """Of the `last` quantity and those before it."""
        models, training = (*last.earlier, last), last.training_steps
        sites = sum(len(model.cells.points) for model in models)
        fields = int(np.clip(_VALUES // sites, *_FIELDS[last.timeline is not None]))
        rows = training.segments(fields, _SEGMENTS)
        sampler, records = Sampler(last, training.picked(rows)), -(-fields // len(rows))
        steps = sampler.steps.repeated(records)
        length = -(-len(steps) // _BLOCKS)
        block = np.cumsum(steps.history % length == 0) - 1
        count = last.map.fields * (1 - max(model.record.filled for model in models))
        anomalies = sampler.anomalies(stream(0), records)
        return cls(training, np.tile(rows, records), steps, anomalies, block, max(count, 2))

    def multipliers(self, generator: np.random.Generator) -> np.ndarray:
        """(fields,): w, such that w @ ψ is the error of the mean of ψ over the training record.

        ψ (fields, any) is to have a mean of 0 (Shao 2010).
        """
        of_blocks = generator.standard_normal(self.block[-1] + 1)
        return of_blocks[self.block] / np.sqrt(len(self.block) * self.count)

    def variance(self, influence: np.ndarray) -> np.ndarray:
        """(any,): of such an error."""
        sums = np.add.reduceat(influence, np.flatnonzero(np.diff(self.block, prepend=-1)))
        return np.sum(sums**2, axis=0) / (len(self.block) * self.count)


@dataclass(frozen=True)
class Scores:
    """Some simulated `values` (fields, cells), standardized; and the errors of their products."""

    values: np.ndarray
    sd: np.ndarray
    simulation: Simulation

    @classmethod
    def of(cls, values: np.ndarray, simulation: Simulation) -> "Scores":
        sd = values.std(axis=0) + 1e-300
        return cls((values - values.mean(axis=0)) / sd, sd, simulation)

    @cached_property
    def squares(self) -> np.ndarray:
        """Each value's influence on the log of its cell's sd."""
        squares = self.values**2
        return (squares - squares.mean(axis=0)) / 2

    @cached_property
    def independent_fields(self) -> float:
        """How many the training record counts as, for a product in a typical cell."""
        plain = np.mean(self.squares**2) / self.simulation.count
        ratio = plain / (self.simulation.variance(self.squares).mean() + 1e-300)
        return self.simulation.count * min(ratio, 1)

    @cached_property
    def independent_cells(self) -> float:
        """How many the map counts as, for such a product."""
        return float(np.mean(self.squares**2) / (np.mean(self.squares.mean(axis=1) ** 2) + 1e-300))

    def local_errors(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """(count, cells), of variance 1, and as alike from cell to cell as products are."""
        first, second = generator.integers(len(self.values), size=(2, _FIELDS_OF_A_MAP))
        products = self.values[first] * self.values[second - (first == second)]
        weights = generator.standard_normal((count, _FIELDS_OF_A_MAP))
        return product(weights, products) / np.sqrt(_FIELDS_OF_A_MAP)

    def errors(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """As `local_errors`, but the whole map's has a variance of 1, as that of an area mean."""
        local = self.local_errors(generator, count)
        return generator.standard_normal((count, 1)) + (local - local.mean(axis=1)[:, None]) / 2


def posterior_sd(information: np.ndarray | float, prior_sd: np.ndarray | float) -> np.ndarray:
    """The `information` is one over the sampling variance."""
    return 1 / np.sqrt(information + 1 / np.square(prior_sd))


def kept(variance: np.ndarray | float, prior_sd: np.ndarray | float) -> np.ndarray:
    """The factor that gives an error of this sampling `variance` its posterior variance."""
    return prior_sd / np.sqrt(variance + np.square(prior_sd))
