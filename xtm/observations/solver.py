"""Impose observations on draws, by Matheron's rule: z += Gᵀ Hᵀ (H G Gᵀ Hᵀ + R)⁻¹ (y − H a − ε).

The normal scores are moved to fit the observations, and go through the model itself, which so
supplies the detail. The residuals that its nonlinear parts leave are removed linearly.
"""

from collections.abc import Sequence

import numpy as np

from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.notices import option, warn
from xtm.observations.surrogate import Surrogate, Tables
from xtm.observations.system import System

# Sizes of the residuals, as from `System.size`.
_ROUGH, _FINE, _NOTICEABLE, _DIVERGED = 0.25, 0.03, 1.0, 5.0
_SMALL_ERROR = 0.5
_ROUNDS, _GAIN_A_ROUND, _STALLED = 8, 0.15, 0.7
_FARTHEST = 5.0  # normal scores; what lies beyond passes through the surrogate alone


def conditional_anomalies(
    models: Sequence[Model], system: System, run: Steps, runs: int, generator: np.random.Generator
) -> tuple[Tables, np.ndarray]:
    """Of each quantity, (runs × steps, cells), for so many of the `run`; and which runs are linear.

    Those are left as the surrogate has them, since the model took them far from the observations.
    """
    draws = _Draws(system, run, runs, generator)
    draws.move(fine=False)
    plain = draws.anomalies
    draws.anomalies = _through_model(models, system.surrogate, draws.scores, draws.steps)
    draws.measure()
    if (linear := ~np.array([system.size(x[None]) < _DIVERGED for x in draws.residuals])).any():
        for table, kept in zip(draws.anomalies, plain, strict=True):
            table[linear.repeat(len(run))] = kept[linear.repeat(len(run))]
        draws.measure()
    draws.move(fine=True)
    draws.finish()
    return draws.anomalies, linear


class _Draws:
    """They start unconditional. `errors` is ε, and `imputed` stands in for the censored values."""

    def __init__(
        self, system: System, run: Steps, runs: int, generator: np.random.Generator
    ) -> None:
        self.system, self.runs, self.steps = system, runs, run.repeated(runs)
        self._solve = system.solver()
        self.scores = system.surrogate.noise(generator, len(self.steps))
        self.anomalies = system.surrogate.color(self.scores, self.steps)
        self.errors = system.errors * generator.standard_normal((runs, len(system.errors)))
        targets = system.targets(self.anomalies, found := system.measured(self.anomalies, runs))
        self.imputed = system.impute_censored(targets, generator)
        self.residuals = self._residuals(targets, found)

    def measure(self) -> None:
        """Bring the `residuals` up to date."""
        found = self.system.measured(self.anomalies, self.runs)
        self.residuals = self._residuals(self.system.targets(self.anomalies, found), found)

    def _residuals(self, targets: np.ndarray, found: np.ndarray) -> np.ndarray:
        is_beyond = self.system.sides * (self.imputed - targets) > 0
        return np.where(is_beyond, self.imputed, targets) - found - self.errors

    def move(self, fine: bool) -> None:
        """Iterate, since with nonlinear margins a sum's residual changes as the sum is met."""
        system, before = self.system, np.inf
        for rounds_left in range(_ROUNDS if system.has_sums else 1)[::-1]:
            size = system.size(self.residuals)
            enough = max(_FINE if fine else _ROUGH, _GAIN_A_ROUND * size * system.has_sums)
            last = not (rounds_left and 3 * enough < size < _STALLED * before)
            multipliers, before = self._solve(self.residuals, enough, fine and last), size
            self.errors += system.variances * multipliers
            change = [*map(self._padded, system.scores(multipliers))]
            for k, moved in enumerate(system.surrogate.color(change, self.steps)):
                self.scores[k] += change[k]
                self.anomalies[k] += moved
            if last:
                return
            self.measure()

    def finish(self) -> None:
        """What is left may be large beside a small error. Exact observations are met later."""
        self.measure()
        system, residuals = self.system, self.residuals
        if not system.size(residuals) <= _NOTICEABLE:
            warn(
                "The draws could not be fitted closely to the observations, and may show seams "
                "around them. That happens with very improbable ones, and with precise ones that "
                f"nearly repeat one another; give them a larger {option('error')}."
            )
        small = (system.errors > 0) & (system.errors * system.whitening.diagonal() < _SMALL_ERROR)
        for k, weights in system.weights.items():
            if (noisy := small[system.rows[k]]).any():
                overlap = abs(weights) @ (noisy @ abs(weights)) + ~noisy
                change = (residuals[:, system.rows[k]] * noisy / overlap) @ weights
                self.anomalies[k] += self._padded(change.reshape(-1, self.anomalies[k].shape[1]))
            self._shift_onto_sums(k, residuals[:, system.rows[k]])

    def _shift_onto_sums(self, quantity: int, residuals: np.ndarray) -> None:
        """In the user's units, what a dry month still lacks would come as drizzle on every day."""
        latent = self.system.latent[quantity]
        rows = latent.sums[(latent.of_sums.errors == 0) & (latent.sides[latent.sums] == 0)]
        if len(rows) and latent.margins.warp.bounds is not None:
            signs = self.system.weights[quantity][rows].sign()
            change = residuals[:, rows] @ signs / abs(signs).sum(axis=0).clip(1)
            cells = self.anomalies[quantity].shape[1]
            self.anomalies[quantity] += self._padded(change.reshape(-1, cells))

    def _padded(self, table: np.ndarray) -> np.ndarray:
        """Over all steps, from those of the system."""
        by_run = table.reshape(self.runs, -1, table.shape[1])
        later = len(self.steps) // self.runs - by_run.shape[1]
        return np.pad(by_run, [(0, 0), (0, later), (0, 0)]).reshape(-1, table.shape[1])


def _through_model(
    models: Sequence[Model], surrogate: Surrogate, scores: Tables, steps: Steps
) -> Tables:
    near, found = [z.clip(-_FARTHEST, _FARTHEST) for z in scores], list[np.ndarray]()
    for model, z in zip(models, near, strict=True):
        found.append(inverse((*model.structure, model.map), z, model.driven(found, steps)))
    beyond = [*map(np.subtract, scores, near)]
    if not any(table.any() for table in beyond):
        return found
    return [*map(np.add, found, surrogate.color(beyond, steps))]
