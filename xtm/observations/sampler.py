"""Draw all quantities given observations of some."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xtm.layers.contract import forward, inverse
from xtm.layers.steps import Steps
from xtm.model import density
from xtm.model.chains import Members, without_crossings
from xtm.model.continuation import drawn_after, flat
from xtm.model.joint import Joint
from xtm.model.model import Model
from xtm.model.sampler import Sampler
from xtm.notices import option, warn
from xtm.observations.checks import require_met, warn_of_straying
from xtm.observations.exact import Exact
from xtm.observations.holding import Holding
from xtm.observations.linear import LinearObservations
from xtm.observations.observed import Observed
from xtm.observations.shifts import Margins
from xtm.observations.solver import conditional_anomalies
from xtm.observations.system import System

_VALUES, _MOST = 2**18, 100  # in a group of runs
_VALUES_OF_FIELDS, _FEWEST_FIELDS = 2**16, 10
_USUAL_SURPRISE, _OWN_DRAWS = 8.0, 4
_ALTERNATIONS = 200


@dataclass(frozen=True)
class Pinning(Sampler):
    """It lays the exact values of cells over its draws. `observed` is by quantity."""

    observed: Mapping[int, Observed]

    def _least_dtypes(self) -> list[np.dtype]:
        """The model's, unless that would round the observed values."""
        dtypes = super()._least_dtypes()
        for k, own in self.observed.items():
            if not np.array_equal(own.pinned.values.astype(dtypes[k]), own.pinned.values):
                dtypes[k] = np.dtype(np.float64)
        return dtypes

    @property
    def provenance(self) -> dict[str, Any]:
        count = sum(own.count for own in self.observed.values())
        return {**super().provenance, "observed_values": np.int32(count)}

    def on_grid(self, entropy: int, start: int, stop: int) -> np.ndarray:
        draws = super().on_grid(entropy, start, stop)
        for k, own in self.observed.items():
            cells = self.columns[k].start + own.pinned.weights.indices
            draws[:, own.pinned.step, cells] = own.pinned.values
        return draws


@dataclass(frozen=True)
class ConditionalSampler(Pinning):
    working_bytes = 120

    @property
    def group_sizes(self) -> tuple[int, int]:
        size = int(np.clip(_VALUES // (len(self.steps) * self.sites), 1, _MOST))
        if len(self.steps) == 1:
            size = int(np.clip(_VALUES_OF_FIELDS // self.sites, _FEWEST_FIELDS, _MOST))
        return size, size

    @cached_property
    def equalities(self) -> dict[int, LinearObservations]:
        """Of the quantities of which some modelled cell is observed."""
        each = ((k, own.seen) for k, own in sorted(self.observed.items()))
        return {k: seen.reduced(self.models[k].bounds) for k, seen in each if len(seen)}

    @cached_property
    def seen(self) -> dict[int, LinearObservations]:
        """All that the solver is to meet."""
        return self.equalities

    @cached_property
    def system(self) -> System:
        return System.of(self.models, self.seen, self.steps, {})

    @cached_property
    def known_past(self) -> list[np.ndarray] | None:
        """Each quantity's anomalies (steps, cells), if all that is seen is the first steps, whole.

        A value on a bound hides its anomaly.
        """
        if len(self.seen) < len(self.models) or any(x.has_limits for x in self.observed.values()):
            return None
        found, steps = [], self.steps[: max(x.step.max() for x in self.seen.values()) + 1]
        for model, seen in zip(self.models, self.seen.values(), strict=True):
            is_whole = seen.are_exact_cells and len(seen) == len(steps) * seen.cells
            if not is_whole or density.censored(model, seen.values):
                return None
            found.append(forward(model.margins, seen.table(len(steps)), steps)[0])
        return found

    @cached_property
    def _only_continues(self) -> bool:
        """Whether the later steps depend on the observed ones through the dynamics alone."""
        known = self.known_past
        if known is None or len(known[0]) == len(self.steps):
            return False
        return not any(x.lattice or (x.coupling and x.coupling.reads_ahead) for x in self.models)

    def prepare(self) -> None:
        super().prepare()
        _ = self.seen and (self._only_continues or self.system.inverse_root), self._exact

    def anomalies(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        if not self.seen:
            return super().anomalies(generator, runs)
        if self._only_continues:
            past = [np.tile(table, (runs, 1, 1)) for table in self.known_past or ()]
            later = drawn_after(self.models, self.steps, past, generator)
            return [flat(np.concatenate(pair, axis=1)) for pair in zip(past, later, strict=True)]
        drawn, linear = conditional_anomalies(self.models, self.system, self.steps, runs, generator)
        if linear.any() and len(self.models) == len(self.steps) == 1 and self._has_free_cells:
            joint, steps = self._reordered, self.steps.repeated(int(linear.sum()))
            drawn[0][linear] = inverse(
                joint.above, joint.map.sample(generator, len(steps), drawn[0][linear]), steps
            )
        elif linear.mean() > 0.5:
            warn(
                "The model is too far from Gaussian to be steered by these observations, so the "
                "detail between them is drawn as if it were Gaussian. Check the draws' spread. If "
                "the field has sharp edges, as at a coast or a bound, mask them or give "
                f"{option('bounds')}."
            )
        return drawn

    def surprises(self) -> np.ndarray:
        """As `System.surprises`, but smaller if the model's own draws would give large ones."""
        system, generator = self.system, np.random.default_rng(0)
        if abs(found := system.surprises()).max() < _USUAL_SURPRISE:
            return found
        own = system.measured(super().anomalies(generator, _OWN_DRAWS), _OWN_DRAWS)
        own = (own + system.errors * generator.standard_normal(own.shape)) @ system.whitening.T
        return found / max(1, abs(own).max() / _USUAL_SURPRISE)

    @property
    def _has_free_cells(self) -> bool:
        return len(np.unique(self.seen[0].weights.indices)) < self.sites

    @cached_property
    def _reordered(self) -> Joint:
        """Of the cells that enter no observation, given the others."""
        cells = np.arange(len(self.model.cells.points))
        return self.model.joint.given(np.isin(cells, self.seen[0].weights.indices), afresh=True)

    def values(self, generator: np.random.Generator, runs: int) -> list[np.ndarray]:
        """The solver meets exact observations to a small part of their sd. The rest is made up."""
        drawn, steps = super().values(generator, runs), len(self.steps)
        if self.model.chains:  # one run shows a contradiction as well as all, and far sooner
            self._met([table[:steps].copy() for table in drawn], 1)
        drawn = self._met(drawn, runs)
        for k in self._exact:
            require_met(self.models[k], self.observed[k].seen, drawn[k].reshape(runs, -1))
            warn_of_straying(self.models[k], self.seen[k], drawn[k].reshape(runs, -1))
        return drawn

    def textured(self, quantity: int, anomalies: np.ndarray) -> np.ndarray:
        model = self.models[quantity]
        if model.texture is None or quantity not in self.seen:
            return super().textured(quantity, anomalies)
        margins, seen = Margins.of(model, self.steps), self.seen[quantity]
        equalities = len(self.equalities.get(quantity, ()))
        holding = Holding(model.texture, margins, seen, equalities, anomalies)
        return model.texture(anomalies, holding)

    def _met(self, drawn: list[np.ndarray], runs: int) -> list[np.ndarray]:
        """Meeting a sum can cross ordered variables, and the reverse."""
        chains = [Members.of(chain.quantities, self.models) for chain in self.model.chains]
        pins = {k: exact.pinned for k, (exact, _) in self._exact.items()}
        pinned = self._masks(pins, runs * len(self.steps))
        for _ in range(_ALTERNATIONS):
            for k in self.seen:
                drawn[k] = np.ascontiguousarray(drawn[k])
                self.impose(k, drawn[k].reshape(runs, -1))
            drawn, crossed = without_crossings(chains, drawn, pinned)
            if not crossed:
                return drawn
        raise ValueError(
            f"No draws meet these exact observations or limits and keep {option('ordered')}. They "
            "contradict the order, or leave it next to no room. Check which variable is which, or "
            f"give observations an {option('error')}."
        )

    def impose(self, quantity: int, table: np.ndarray) -> None:
        """Its exact observations, in place, on `table` (runs, steps × cells)."""
        if quantity in self._exact:
            exact, slopes = self._exact[quantity]
            exact.impose(table, slopes)

    def known(self, fields: int) -> dict[int, np.ndarray]:
        return self._masks({k: seen.sites for k, seen in self.seen.items()}, fields)

    def _masks(self, sites: Mapping[int, np.ndarray], fields: int) -> dict[int, np.ndarray]:
        """(fields, cells), of those `sites` of each run; only the chains need them."""
        found, steps = {}, len(self.steps)
        for k, own in sites.items() if self.model.chains else ():
            mask = np.zeros((steps, len(self.models[k].cells.points)), bool)
            mask.flat[own] = True
            found[k] = np.tile(mask, (fields // steps, 1))
        return found

    @cached_property
    def _exact(self) -> dict[int, tuple[Exact, np.ndarray]]:
        found, steps = {}, len(self.steps)
        for k, seen in self.equalities.items():
            exact, sites = Exact.of(seen, self.models[k].bounds, steps), steps * seen.cells
            margins = Margins.of(self.models[k], self.steps)
            found[k] = exact, margins.slopes(sites) if len(exact.sites) else np.empty(0)
        return found


def completions(
    model: Model, tables: Sequence[np.ndarray], steps: Steps, count: int
) -> list[np.ndarray]:
    """Of each quantity's table (fields, cells), so many with the NaN drawn; always the same."""
    seen = map(LinearObservations.of_cells, tables)
    observed = {
        k: Observed.of_equalities(own, own[np.empty(0, int)], len(own))
        for k, own in enumerate(seen)
    }
    drawn = ConditionalSampler(model, steps, observed).values(np.random.default_rng(0), count)
    return [values.reshape(count, len(steps), -1) for values in drawn]
