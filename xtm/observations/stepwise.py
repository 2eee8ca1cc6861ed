"""Draw one quantity's runs, in which each step is given the past and its own observations."""

from collections import deque
from typing import NamedTuple

import numpy as np

from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.observations.imputation import impute
from xtm.observations.observations import Observations, Pattern

_SWEEPS = 150


class Seen(NamedTuple):
    """`at` holds the step of each row of the observations."""

    observations: Observations
    at: np.ndarray

    def is_whole(self, steps: int) -> bool:
        """Whether every cell is observed at each of so many."""
        return len(self.at) == steps and all(x.seen.all() for x in self.observations.patterns)

    def interpolated(self, values: np.ndarray, runs: int) -> np.ndarray:
        """As `Joint.interpolated`, of (runs × steps, cells). It is 0 at steps that are not seen."""
        cells, observations = values.shape[1], self.observations
        by_run = values.reshape(runs, -1, cells)
        found = np.zeros(by_run.shape)
        for number, pattern in enumerate(observations.patterns):
            at = self.at[observations.which == number]
            spread = pattern.joint.interpolated(by_run[:, at].reshape(-1, cells))
            found[:, at] = spread.reshape(runs, -1, cells)
        return found.reshape(values.shape)


def innovations(
    model: Model, seen: Seen, generator: np.random.Generator, steps: Steps, runs: int
) -> np.ndarray:
    """(runs × steps, cells), over the `steps` of all runs."""
    layers, (observations, at) = model.outer, seen
    rows = np.arange(len(steps)).reshape(runs, -1)
    drawn, whole = np.empty((len(steps), len(model.cells.points))), seen.is_whole(rows.shape[1])
    if (free := np.delete(rows, at, axis=1).ravel()).size:
        drawn[free] = model.joint.sample(generator, steps[free])
    # Down to the anomalies, an observation is the same in every run.
    observed, _ = forward(model.margins, observations.values, steps[at])
    layers, row_at = layers[len(model.margins) :], {step: row for row, step in enumerate(at)}
    pasts: list[deque[np.ndarray]] = [deque(maxlen=layer.memory) for layer in layers]
    for step in range(at.max() + 1):
        now, history = steps[rows[:, step]], steps.history[step]
        current = [x.after([*past][:history], now) for x, past in zip(layers, pasts, strict=True)]
        if (row := row_at.get(step)) is not None:
            wanted, _ = forward(current, np.tile(observed[row], (runs, 1)), now)
            pattern = observations.patterns[observations.which[row]]
            wanted = _uncensored(wanted, pattern, observations.sides[row], generator)
            drawn[rows[:, step]] = wanted if whole else pattern.joint.sample(generator, now, wanted)
        values = drawn[rows[:, step]]
        for layer, transform, past in [*zip(layers, current, pasts, strict=True)][::-1]:
            past.appendleft(layer.remembered(values := transform.inverse(values, now)))
    return drawn


def _uncensored(
    observed: np.ndarray, pattern: Pattern, sides: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Innovations (runs, cells), with those of values on a bound drawn beyond it."""
    if pattern.whitening is not None and sides.any():
        limits, sides = observed[:, pattern.seen], np.tile(sides[pattern.seen], (len(observed), 1))
        observed[:, pattern.seen] = impute(
            limits, limits, sides, pattern.whitening, generator, _SWEEPS
        )
    return observed
