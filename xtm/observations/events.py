"""Draw given inequalities: what a rare event looks like.

The linear solver draws each limited sum from a truncated normal, and imposes it. But a model's
extremes are not a normal's: heavy rain over a region comes more often from a rough field than from
one that is wet all over. So those draws start a Markov chain through the model itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xtm.layers.contract import forward, inverse
from xtm.model.continuation import continued, flat, memory_of
from xtm.model.model import Model
from xtm.notices import counted, option
from xtm.observations.limits import Limits
from xtm.observations.linear import LinearObservations
from xtm.observations.observed import described
from xtm.observations.sampler import ConditionalSampler
from xtm.observations.shifts import Margins
from xtm.observations.system import System

_MOVES, _ACCEPTED, _LEAD = 60, 0.35, 10  # a chain's; the share aimed at; steps before a limit
_FARTHEST = 10.0  # in sd


@dataclass(frozen=True)
class EventSampler(ConditionalSampler):
    @cached_property
    def limits(self) -> dict[int, Limits]:
        each = ((k, own) for k, own in sorted(self.observed.items()) if own.has_limits)
        return {k: Limits.of(self.models[k], own) for k, own in each}

    @cached_property
    def seen(self) -> dict[int, LinearObservations]:
        """The limited sums follow the others."""
        found = dict(self.equalities)
        for k, own in self.limits.items():
            found[k] = LinearObservations.joined([found[k], own.rows] if k in found else [own.rows])
        return dict(sorted(found.items()))

    @cached_property
    def system(self) -> System:
        for k, own in self.limits.items():
            own.require_possible(self.models[k], self.observed[k].seen)
        system = System.of(self.models, self.seen, self.steps, self.limits)
        for k, own in self.limits.items():
            sizes = abs(system.latent[k].marginal_z[-len(own.rows) :])
            if (rows := np.flatnonzero(~(sizes <= _FARTHEST))).size:
                raise ValueError(
                    f"The model all but never passes {counted(len(rows), 'limit')}: "
                    f"{described(self.models[k], own.rows, rows)}. That is up to {sizes.max():.0f} "
                    f"sd from its mean. Check the units, and that the weights in {option('over')} "
                    "add to 1 for a mean."
                )
        return system

    @property
    def provenance(self) -> dict[str, Any]:
        return {**super().provenance, "limits": np.int32(sum(map(len, self._limited)))}

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        drawn = super().anomalies(generator, runs)
        if self.equalities:  # a move would break those
            return drawn
        by_run = [table.reshape(runs, len(self.steps), -1) for table in drawn]
        return [*map(flat, _Chain(self, by_run).run(generator))]

    def impose(self, quantity: int, table: np.ndarray) -> None:
        super().impose(quantity, table)
        if quantity in self.limits:
            model, seen = self.models[quantity], self.observed[quantity].seen
            self.limits[quantity].impose(model, seen, table, self._slopes[quantity])

    @property
    def _limited(self) -> list[LinearObservations]:
        return [own.rows for own in self.limits.values()]

    @cached_property
    def _slopes(self) -> dict[int, np.ndarray]:
        return {
            k: Margins.of(self.models[k], self.steps).slopes(len(self.steps) * own.rows.cells)
            for k, own in self.limits.items()
        }

    @cached_property
    def window(self) -> tuple[int, int, int]:
        """The steps that a chain holds fixed, from the first; those that it moves; and its end."""
        first = min(int(rows.sites.min()) // rows.cells for rows in self._limited)
        moved = max(first - _LEAD, 0)
        return max(moved - memory_of(self.models), 0), moved, len(self.system.steps)

    @cached_property
    def direction(self) -> np.ndarray:
        """The unit vector, among the scores that a chain moves, in which the limits push them."""
        system, (_, start, stop) = self.system, self.window
        levels = system.sides * np.maximum(system.sides * system.values, 0.1)
        scores = system.scores(system.solver()(levels[None], 0.01, False))
        found = np.concatenate([table[start:stop].ravel() for table in scores])
        return found / np.linalg.norm(found)


class _Chain:
    """Preconditioned Crank-Nicolson moves (Cotter et al. 2013) of the normal scores near an event.

    A move keeps their normal distribution, and is accepted if it keeps the limits. Moves along the
    direction of the limits take turns with moves across it, which can be far longer.
    """

    def __init__(self, sampler: EventSampler, anomalies: list[np.ndarray]) -> None:
        self.sampler, self.anomalies, self.models = sampler, anomalies, sampler.models
        first, start, stop = sampler.window
        self.runs, self.moved = len(anomalies[0]), slice(start, stop)
        self.past = [table[:, first:start] for table in anomalies]
        self.steps = sampler.steps.picked(np.arange(first, stop))
        self.own_steps = sampler.steps[self.moved].repeated(self.runs)
        self.limits: Mapping[int, Limits] = {
            k: replace(own, rows=replace(own.rows, step=own.rows.step - start))
            for k, own in sampler.limits.items()
        }

    def run(self, generator: np.random.Generator) -> list[np.ndarray]:
        every, innovations = self.sampler.steps.repeated(self.runs), []
        tables = [*map(flat, self.anomalies)]
        for model, table in zip(self.models, self.anomalies, strict=True):
            found = forward(model.links, flat(table), model.driven(tables, every))[0]
            innovations.append(found.reshape(table.shape))
        scores = np.hstack([*map(self._scores, self.models, innovations)])
        direction, lengths = self.sampler.direction, [0.3, 0.7]
        for move in range(_MOVES):
            across = move % 3 > 0
            length, noise = lengths[across], generator.standard_normal(scores.shape)
            change = (np.sqrt(1 - length**2) - 1) * scores + length * noise
            along = np.outer(change @ direction, direction)
            proposed = scores + (change - along if across else along)
            fresh = self._innovations(proposed)
            accepted = self._meets(fresh)
            scores[accepted] = proposed[accepted]
            for table, new in zip(innovations, fresh, strict=True):
                table[accepted, self.moved] = new[accepted]
            lengths[across] = min(length * np.exp(accepted.mean() - _ACCEPTED), 1.0)
        none = [table[:, :0] for table in innovations]
        return continued(self.models, self.sampler.steps, none, innovations)

    def _scores(self, model: Model, innovations: np.ndarray) -> np.ndarray:
        layers = *model.joint.above, model.map
        found = forward(layers, flat(innovations[:, self.moved]), self.own_steps)[0]
        return np.nan_to_num(found).clip(-8, 8).reshape(self.runs, -1)

    def _innovations(self, scores: np.ndarray) -> list[np.ndarray]:
        count, found = len(self.own_steps) // self.runs, []
        ends = np.cumsum([count * len(model.cells.points) for model in self.models])
        for model, own in zip(self.models, np.hsplit(scores, ends[:-1]), strict=True):
            layers, fields = (*model.joint.above, model.map), own.reshape(len(self.own_steps), -1)
            found.append(inverse(layers, fields, self.own_steps).reshape(self.runs, count, -1))
        return found

    def _meets(self, innovations: list[np.ndarray]) -> np.ndarray:
        """(runs,)."""
        anomalies = continued(self.models, self.steps, self.past, innovations)
        values = (
            (own, self.models[k].values_of(flat(anomalies[k]), self.own_steps))
            for k, own in self.limits.items()
        )
        met = np.hstack([own.are_met(x.reshape(self.runs, -1)) for own, x in values])
        return np.asarray(met.all(axis=1))
