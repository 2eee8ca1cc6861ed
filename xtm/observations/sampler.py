"""Draw runs in which each step is given the past and its own observations."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.model.sampler import Sampler
from xtm.observations.imputation import impute
from xtm.observations.observations import Observations

_SWEEPS = 150


@dataclass(frozen=True)
class ConditionalSampler(Sampler):
    """`at` holds the step of each row of the observations."""

    observations: Observations
    at: np.ndarray

    values_in_group = 2**23  # observed steps are drawn one by one, so more runs share the work

    @property
    def dtype(self) -> np.dtype:
        """The model's, unless that would round the observed values."""
        dtype, observed = self.model.frame.dtype, self.observations.on_grid
        exact = np.array_equal(observed.astype(dtype), observed, equal_nan=True)
        return dtype if exact else np.dtype(np.float64)

    @property
    def provenance(self) -> dict[str, Any]:
        return {"observed_values": np.int32(self.observations.count)}

    def prepare(self) -> None:
        if len(self.at) < len(self.steps):
            super().prepare()

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        """The observed values are put back, since the layers return them only to round-off."""
        draws, observed = super().on_grid(entropy, start, stop), self.observations.on_grid
        rows, cells = np.nonzero(~np.isnan(observed))
        draws[:, self.at[rows], cells] = observed[rows, cells]
        return draws

    def innovations(self, generator: np.random.Generator, runs: int) -> np.ndarray:
        steps, layers, cells = self.steps, self.model.outer, len(self.model.cells.points)
        drawn = np.empty((runs, len(steps), cells))
        if len(free := np.setdiff1d(np.arange(len(steps)), self.at)):
            drawn[:, free] = self.model.joint.sample(generator, steps[free].repeated(runs)).reshape(
                runs, len(free), cells
            )
        # Down to the first layer with a memory, an observation is the same in every run.
        first = next((k for k, layer in enumerate(layers) if layer.memory), len(layers))
        observed, _ = forward(layers[:first], self.observations.values, steps[self.at])
        layers, row_at = layers[first:], {step: row for row, step in enumerate(self.at)}
        pasts: list[deque[np.ndarray]] = [deque(maxlen=layer.memory) for layer in layers]
        for step in range(self.at.max() + 1):
            now, history = steps[np.full(runs, step)], steps.history[step]
            current = [
                x.after([*past][:history], now) for x, past in zip(layers, pasts, strict=True)
            ]
            if (row := row_at.get(step)) is not None:
                wanted, _ = forward(current, np.tile(observed[row], (runs, 1)), now)
                drawn[:, step] = self._given(row, wanted, now, generator)
            values = drawn[:, step]
            for layer, transform, past in [*zip(layers, current, pasts, strict=True)][::-1]:
                past.appendleft(layer.remembered(values := transform.inverse(values, now)))
        return drawn.reshape(-1, cells)

    def _given(
        self, row: int, observed: np.ndarray, steps: Steps, generator: np.random.Generator
    ) -> np.ndarray:
        """Innovations (runs, cells), given their values at the cells seen in `row`."""
        pattern = self.observations.patterns[self.observations.which[row]]
        sides = self.observations.sides[row, pattern.seen]
        if pattern.whitening is not None and sides.any():
            limits, sides = observed[:, pattern.seen], np.tile(sides, (len(observed), 1))
            observed[:, pattern.seen] = impute(
                limits, limits, sides, pattern.whitening, generator, _SWEEPS
            )
        return pattern.joint.sample(generator, steps, observed)
