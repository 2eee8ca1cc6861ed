"""Draw all quantities given observations of some.

Each is drawn given its own observations and the quantities before it. What a later one shows is
carried back by Matheron's rule: an earlier draw moves by its regression on the *surprise*, the gap
between what is observed and what that draw would have led to.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from xtm.coupling.estimate import Driver, fit_coupling
from xtm.coupling.layer import Coupling
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.model.sampler import Sampler
from xtm.observations.stepwise import Seen, innovations
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_vecchia

_VALUES, _FIELDS = 2**21, (60, 600)  # of the draws from which the regressions are learned


@dataclass(frozen=True)
class ConditionalSampler(Sampler):
    """`seen` is by quantity."""

    seen: Mapping[int, Seen]

    values_in_group = 2**23  # observed steps are drawn one by one, so more runs share the work

    @property
    def dtypes(self) -> list[np.dtype]:
        """The model's, unless that would round the observed values."""
        dtypes = super().dtypes
        for k, (observations, _) in self.seen.items():
            observed = observations.on_grid
            if not np.array_equal(observed.astype(dtypes[k]), observed, equal_nan=True):
                dtypes[k] = np.dtype(np.float64)
        return dtypes

    @property
    def provenance(self) -> dict[str, Any]:
        return {"observed_values": np.int32(sum(x.observations.count for x in self.seen.values()))}

    def prepare(self) -> None:
        for k, model in enumerate(self.models):
            if k not in self.seen or len(self.seen[k].at) < len(self.steps):
                _ = model.map.posterior
        _ = self._regressions

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        """The observed values are put back, since the layers return them only to round-off."""
        draws = super().on_grid(entropy, start, stop)
        for k, (observations, at) in self.seen.items():
            rows, cells = np.nonzero(~np.isnan(observations.on_grid))
            draws[:, at[rows], self.columns[k].start + cells] = observations.on_grid[rows, cells]
        return draws

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        steps, drawn = self.steps.repeated(runs), list[np.ndarray]()
        if self._regressions:
            drawn, expected = self._forward(generator, steps, runs)
            surprises = {
                k: self.seen[k].interpolated(drawn[k], runs) - x for k, x in expected.items()
            }
            for k, regression in self._regressions.items():
                change = regression.drive(surprises, steps).driven
                assert change is not None
                drawn[k] += change - (k in self.seen and self.seen[k].interpolated(change, runs))
            drawn.pop()
        for k in range(len(drawn), len(self.models)):
            drawn.append(self._next(k, drawn, generator, steps, runs))
        return drawn

    @cached_property
    def informed(self) -> dict[int, list[int]]:
        """The quantities that later observations bear on, each with all such observed ones."""
        open_: list[set[int]] = []  # of each quantity: those that it owes a part of its draw to
        for k, model in enumerate(self.models):
            whole = k in self.seen and self.seen[k].is_whole(len(self.steps))
            open_.append(set() if whole else {k}.union(*(open_[j] for j in model.drivers)))
        owed = {k: set[int]().union(*(open_[j] for j in self.models[k].drivers)) for k in self.seen}
        last = max((k for k in owed if owed[k]), default=0)
        found = {j: [k for k in sorted(owed) if owed[k] & open_[j]] for j in range(last)}
        return {j: observed for j, observed in found.items() if observed}

    def _next(
        self,
        k: int,
        drawn: list[np.ndarray],
        generator: np.random.Generator,
        steps: Steps,
        runs: int,
    ) -> np.ndarray:
        model = self.models[k]
        steps = model.driven(drawn, steps)
        if k not in self.seen:
            return model.draw_anomalies(generator, steps)
        return model.anomalies_of(innovations(model, self.seen[k], generator, steps, runs), steps)

    def _forward(
        self, generator: np.random.Generator, steps: Steps, runs: int
    ) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
        """Draws up to the last quantity that informs another, and what they lead one to observe."""
        informing = sorted({k for each in self.informed.values() for k in each})
        drawn, expected = list[np.ndarray](), {}
        for k, model in enumerate(self.models[: informing[-1] + 1]):
            if k in informing:
                free = model.draw_anomalies(generator, model.driven(drawn, steps))
                expected[k] = self.seen[k].interpolated(free, runs)
            drawn.append(self._next(k, drawn, generator, steps, runs))
        return drawn, expected

    @cached_property
    def _regressions(self) -> dict[int, Coupling]:
        """Learned from draws about their mean. The random numbers are always the same."""
        if not self.informed:
            return {}
        widest = max(len(model.cells.points) for model in self.models)
        runs = max(int(np.clip(_VALUES // widest, *_FIELDS)) // len(self.steps), 2)
        steps = self.steps.repeated(runs)
        drawn, expected = self._forward(np.random.default_rng(0), steps, runs)
        pools = [Pools(model.cells.points, model.map.order) for model in self.models]

        def centered(values: np.ndarray) -> np.ndarray:
            by_run = values.reshape(runs, len(self.steps), -1)
            return (by_run - by_run.mean(axis=0)).reshape(values.shape)

        drivers, found = {k: Driver(centered(x), pools[k]) for k, x in expected.items()}, {}
        for j, observed in self.informed.items():
            fitted = self.models[j].map
            target = Training(centered(drawn[j]), steps, fitted.ordering, pools[j])
            options = Options("adaptive", {}, fitted.device)
            spatial = partial(fit_vecchia, fitted.points, fitted.ordering, options=options)
            if regression := fit_coupling(target, {k: drivers[k] for k in observed}, spatial):
                found[j] = regression
        return found
