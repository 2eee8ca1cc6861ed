"""Impose observations on draws, by Matheron's rule: z += Gᵀ Hᵀ (H G Gᵀ Hᵀ + R)⁻¹ (y − H a − ε).

G is the `Surrogate`, and H holds the weights. Arrays of observations are (runs, rows).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.notices import warn
from xtm.observations.imputation import impute
from xtm.observations.latent import Latent
from xtm.observations.propagation import propagated
from xtm.observations.seen import Seen
from xtm.observations.surrogate import Surrogate, Tables
from xtm.observations.whitening import NUGGET, Ensemble, whitening

# What may be left of the misses, in sd of an observation given its neighbours.
_ROUGH, _FINE, _NOTICEABLE = 0.25, 0.03, 1.0
_BROAD = 4  # times as much, of the misses themselves
_ROUNDS, _GAIN_A_ROUND, _STALLED, _ITERATIONS = 8, 0.15, 0.7, 300
_OUTLYING, _SWEEPS = 10, 150
_FARTHEST = 5.0  # normal scores; what lies beyond passes through the surrogate alone


@dataclass(frozen=True)
class Solver:
    """For runs over `steps`. Only the `head` of them, up to the last observed, enters the solve."""

    models: Sequence[Model]
    steps: Steps
    head: Steps
    surrogate: Surrogate
    latent: Mapping[int, Latent]
    whitening: sparse.csc_array

    @classmethod
    def of(cls, models: Sequence[Model], seen: Mapping[int, Seen], steps: Steps) -> "Solver":
        # A quantity may read its drivers a step ahead.
        head = steps[: max(own.step.max() for own in seen.values()) + len(models)]
        latent = {k: Latent.of(models[k], seen[k], head) for k in sorted(seen)}
        surrogate, first = Surrogate.of(models), 0
        ensemble = Ensemble.of(surrogate, {k: x.seen for k, x in latent.items()}, head)
        for k, own in latent.items():
            latent[k], first = _with_normal_errors(own, ensemble, k, first), first + len(own.seen)
        errors = np.concatenate([own.seen.errors for own in latent.values()])
        return cls(models, steps, head, surrogate, latent, whitening(ensemble, errors))

    def anomalies(self, generator: np.random.Generator, runs: int) -> Tables:
        """Of each quantity, (runs × steps, cells).

        The normal scores are moved to fit the observations, and go through the model itself, which
        so supplies the detail. What its nonlinear parts then miss is put right linearly.
        """
        steps = self.steps.repeated(runs)
        scores = self.surrogate.noise(generator, len(steps))
        drawn = self.surrogate.color(scores, steps)
        errors = self.errors * generator.standard_normal((runs, len(self.errors)))
        hidden = self.beyond_limits(self._wanted(drawn), generator)
        for fine in (False, True):
            before = np.inf
            for rounds_left in range(_ROUNDS)[::-1]:
                misses = self._wanted(drawn, hidden) - self._measured(drawn) - errors
                size, enough = self._size(misses), _FINE if fine else _ROUGH
                # Where the margins bend, the miss of a sum changes as it is met.
                enough = max(enough, _GAIN_A_ROUND * size * self._has_sums)
                last = not (
                    self._has_sums and rounds_left and 3 * enough < size < _STALLED * before
                )
                pulls, before = self._solve(misses, enough, fine and last), size
                errors += (self.errors**2 + NUGGET) * pulls
                change = [self._padded(x) for x in self._scores(pulls)]
                for k, moved in enumerate(self.surrogate.color(change, steps)):
                    scores[k] += change[k]
                    drawn[k] += moved
                if last:
                    break
            drawn = drawn if fine else self._through_model(scores, steps)
        self._warn_if_unmet(misses := self._wanted(drawn, hidden) - self._measured(drawn) - errors)
        # What is left may be large beside a small error. Exact observations are met later.
        for k, weights in self._weights.items():
            if (noisy := self.errors[self.rows[k]] > 0).any():
                overlap = abs(weights) @ (noisy @ abs(weights)) + ~noisy
                change = (misses[:, self.rows[k]] * noisy / overlap) @ weights
                drawn[k] += self._padded(change.reshape(-1, drawn[k].shape[1]))
        return drawn

    def surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows,) each: how many sd out an observation lies alone, and given those before it."""
        generator, steps, alone = np.random.default_rng(0), self.steps, []
        drawn = self.surrogate.color(self.surrogate.noise(generator, len(steps)), steps)
        for k, own in self.latent.items():
            alone.append(own.levels / np.hypot(_spread(self.models[k]), own.seen.errors))
        wanted = self.beyond_limits(self._wanted(drawn), generator)
        return np.concatenate(alone) * (self.sides * self.values >= 0), self.whitening @ wanted[0]

    def beyond_limits(self, limits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The observations, with those that are censored drawn given the others."""
        if not self.sides.any():
            return limits
        sides = np.tile(self.sides, (len(limits), 1))
        return impute(limits, limits, sides, self.whitening, generator, _SWEEPS)

    @cached_property
    def values(self) -> np.ndarray:
        return np.concatenate([own.seen.values for own in self.latent.values()])

    @cached_property
    def errors(self) -> np.ndarray:
        return np.concatenate([own.seen.errors for own in self.latent.values()])

    @cached_property
    def sides(self) -> np.ndarray:
        return np.concatenate([own.sides for own in self.latent.values()])

    @cached_property
    def rows(self) -> dict[int, slice]:
        """Where each quantity's observations lie among all."""
        ends = np.cumsum([0, *(len(own.seen) for own in self.latent.values())]).tolist()
        return {k: slice(*ends[j : j + 2]) for j, k in enumerate(self.latent)}

    @cached_property
    def _weights(self) -> dict[int, sparse.csr_array]:
        return {k: own.seen.over(len(self.head)) for k, own in self.latent.items()}

    def _through_model(self, scores: Tables, steps: Steps) -> Tables:
        near, found = [z.clip(-_FARTHEST, _FARTHEST) for z in scores], list[np.ndarray]()
        for model, z in zip(self.models, near, strict=True):
            layers = model.layers[len(model.margins) :]
            found.append(inverse(layers, z, model.driven(found, steps)))
        beyond = self.surrogate.color([*map(np.subtract, scores, near)], steps)
        return [*map(np.add, found, beyond)]

    def _in_head(self, table: np.ndarray, steps: int) -> np.ndarray:
        """(runs, the head's sites), from runs of so many `steps`."""
        return table.reshape(len(table) // steps, -1)[:, : len(self.head) * table.shape[1]]

    def _padded(self, table: np.ndarray) -> np.ndarray:
        """Runs over all steps, from their heads."""
        by_run = table.reshape(-1, len(self.head), table.shape[1])
        later = len(self.steps) - len(self.head)
        return np.pad(by_run, [(0, 0), (0, later), (0, 0)]).reshape(-1, table.shape[1])

    def _measured(self, tables: Tables, steps: int | None = None) -> np.ndarray:
        """H a."""
        steps = steps or len(self.steps)
        return np.hstack([self._in_head(tables[k], steps) @ h.T for k, h in self._weights.items()])

    def _wanted(self, drawn: Tables, hidden: np.ndarray | None = None) -> np.ndarray:
        """y. Censored ones are as `hidden`, unless their limits have moved past that."""
        found = self._measured(drawn)
        for k, rows in self.rows.items():
            anomalies = self._in_head(drawn[k], len(self.steps))
            found[:, rows] = self.latent[k].wanted(anomalies, found[:, rows])
        return (
            found if hidden is None else np.where(self.sides * (hidden - found) > 0, hidden, found)
        )

    def _scores(self, pulls: np.ndarray) -> Tables:
        """Gᵀ Hᵀ λ, over the head."""
        steps = self.head.repeated(len(pulls))
        tables = [
            (pulls[:, self.rows[k]] @ self._weights[k]).reshape(len(steps), cells)
            if k in self.rows
            else np.zeros((len(steps), cells))
            for k, cells in enumerate(self.surrogate.cells)
        ]
        return self.surrogate.transposed(tables, steps)

    def _solve(self, misses: np.ndarray, tolerance: float, thorough: bool) -> np.ndarray:
        """λ, by preconditioned conjugate gradients."""
        steps, whitened = self.head.repeated(len(misses)), misses @ self.whitening.T
        pulls, direction = np.zeros(misses.shape), whitened @ self.whitening
        squares = _dot(whitened, whitened)
        for _ in range(_ITERATIONS):
            # Whitening hides a broad miss in a smooth field, which would still leave a seam.
            broad = thorough and _rms(misses * self._precisions) / _BROAD
            if max(_rms(whitened), broad) <= tolerance:
                break
            moved = self.surrogate.color(self._scores(direction), steps)
            effect = self._measured(moved, len(self.head)) + (self.errors**2 + NUGGET) * direction
            length = squares / _dot(direction, effect)
            pulls += length * direction
            misses = misses - length * effect
            whitened, before = misses @ self.whitening.T, squares
            squares = _dot(whitened, whitened)
            direction = whitened @ self.whitening + squares / before * direction
        return pulls

    def _warn_if_unmet(self, misses: np.ndarray) -> None:
        if not self._size(misses) <= _NOTICEABLE:
            warn(
                "The draws could not be fitted closely to the observations, and may show seams "
                "around them. That happens when exact observations nearly repeat one another; give "
                "them a small error=."
            )

    def _size(self, misses: np.ndarray) -> float:
        """A few sums that hardly respond, as at a floor, must not speak for all."""
        whitened = abs(misses @ self.whitening.T)
        return _rms(np.minimum(whitened, _OUTLYING * whitened.mean()))

    @property
    def _has_sums(self) -> bool:
        return any(len(own.sums) for own in self.latent.values())

    @cached_property
    def _precisions(self) -> np.ndarray:
        return self.whitening.diagonal()


def _with_normal_errors(latent: Latent, ensemble: Ensemble, quantity: int, first: int) -> Latent:
    """Its rows start at `first` among all."""
    if latent.bent is None:
        return latent
    seen, found = latent.seen, []
    for block in (block for block in ensemble.blocks if block.quantity == quantity):
        rows = block.rows - first
        if len((bent := latent.bent.among(rows)).rows):
            given = seen.values[rows], seen.errors[rows], bent, block.places, ensemble.drawn(block)
            found.append((rows[bent.rows], *propagated(*given)))
    return latent.with_errors(*map(np.concatenate, zip(*found, strict=True)))


def _spread(model: Model) -> float:
    """Of its anomalies. It is 1, unless the user has said how to standardize."""
    return max(1.0, float(np.std(model.map.anomalies[:100])))


def _rms(values: np.ndarray) -> float:
    """Of the worst run."""
    return float(np.sqrt(np.mean(values**2, axis=1).max()))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(runs, 1), and never zero."""
    return np.einsum("ij,ij->i", one, other)[:, None] + 1e-300
