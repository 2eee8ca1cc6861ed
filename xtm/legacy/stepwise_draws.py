"""Draws given exact values of cells, as models of format 1 make them for a seed.

The map is ordered afresh with those cells first, and each step is given only the past.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.geometry.ordering import maximin
from xtm.layers.contract import forward
from xtm.legacy.stepwise import Stepwise
from xtm.observations.density import patterns_of
from xtm.observations.imputation import impute
from xtm.observations.sampler import Pinning
from xtm.transport.map import TransportMap
from xtm.transport.training.estimator import Options
from xtm.transport.training.rough import fit_whitening

_NEIGHBORS, _SWEEPS = 30, 150
_VALUES = 2**23  # of a group: observed steps are drawn one by one, so more runs share the work


class _Pattern(NamedTuple):
    """`whitening` is a Gaussian model of the `observed` cells, if any is ever on a bound."""

    observed: np.ndarray
    map: TransportMap
    whitening: sparse.csc_array | None

    @classmethod
    def of(cls, fitted: TransportMap, observed: np.ndarray, censored: bool) -> "_Pattern":
        reordered, whitening = fitted.given(observed, afresh=True), None
        if censored:
            points, options = fitted.points[observed], Options("adaptive", {}, fitted.device)
            ordering = maximin(points, _NEIGHBORS)
            whitening, _ = fit_whitening(points, ordering, fitted.anomalies[:, observed], options)
        _ = reordered.posterior  # now, so that lazy tasks share it
        return cls(observed, reordered, whitening)

    def draw(
        self, innovations: np.ndarray, sides: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        """(runs, cells), given the `innovations` of the observed cells."""
        if self.whitening is not None and sides.any():
            limits = innovations[:, self.observed]
            sides = np.tile(sides[self.observed], (len(limits), 1))
            innovations[:, self.observed] = impute(
                limits, limits, sides, self.whitening, generator, _SWEEPS
            )
        return self.map.sample(generator, len(innovations), innovations)


class _Step(NamedTuple):
    anomalies: np.ndarray
    sides: np.ndarray
    pattern: _Pattern


@dataclass(frozen=True)
class StepwiseSampler(Pinning):
    @property
    def group_sizes(self) -> tuple[int, int]:
        return self.model.group_sizes(len(self.steps), self.sites, _VALUES)

    def prepare(self) -> None:
        if len(self._observed) < len(self.steps):
            super().prepare()

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        model, steps = self.model, self.steps.repeated(runs)
        rows = np.arange(len(steps)).reshape(runs, -1)
        drawn = np.empty((len(steps), len(model.cells.points)))
        if (free := np.delete(rows, [*self._observed], axis=1).ravel()).size:
            drawn[free] = model.map.sample(generator, len(free))
        layers = [layer for layer in model.structure if isinstance(layer, Stepwise)]
        pasts: list[deque[np.ndarray]] = [deque(maxlen=layer.memory) for layer in layers]
        for step in range(max(self._observed) + 1):
            now, history = steps[rows[:, step]], steps.history[step]
            current = [x.after([*p][:history], now) for x, p in zip(layers, pasts, strict=True)]
            if known := self._observed.get(step):
                wanted = forward(current, np.tile(known.anomalies, (runs, 1)), now)[0]
                drawn[rows[:, step]] = known.pattern.draw(wanted, known.sides, generator)
            values = drawn[rows[:, step]]
            for transform, past in [*zip(current, pasts, strict=True)][::-1]:
                past.appendleft(values := transform.inverse(values, now))
        return [model.anomalies_of(drawn, steps)]

    @cached_property
    def _observed(self) -> dict[int, _Step]:
        model, observations = self.model, self.observed[0].seen
        at = np.unique(observations.step)
        values, steps = observations.table(at[-1] + 1)[at], self.steps[at]
        sides = (
            np.zeros(values.shape, np.int8) if model.bounds is None else model.bounds.sides(values)
        )
        anomalies, found = forward(model.margins, values, steps)[0], dict[int, _Step]()
        for mask, rows in patterns_of(~np.isnan(values)):
            pattern = _Pattern.of(model.map, mask, sides[rows].any())
            found |= {int(at[row]): _Step(anomalies[row], sides[row], pattern) for row in rows}
        return found
