"""The linear system (H G Gᵀ Hᵀ + R) λ = residuals, of all observations at once.

G is the `Surrogate`, and H holds the weights. Arrays of observations are (runs, rows).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.observations.imputation import impute
from xtm.observations.krylov import Krylov
from xtm.observations.latent import Latent
from xtm.observations.limits import Limits
from xtm.observations.linear import LinearObservations
from xtm.observations.propagation import propagated
from xtm.observations.shifts import Margins
from xtm.observations.surrogate import Surrogate, Tables
from xtm.observations.whitening import NUGGET, Ensemble, whitening
from xtm.system import threads
from xtm.system.products import product

_SWEEPS, _UNCONDITIONAL_RUNS = 150, 4
_DIRECT_VALUES, _AT_ONCE = (2**19, 2**21), 2**16  # the most in the matrix and in Gᵀ Hᵀ; in a batch
_BROAD = 4  # times the tolerance, for the residuals before they are whitened
_OUTLYING = 10  # times the mean residual


@dataclass(frozen=True)
class System:
    """Its `steps` end soon after the last that is observed. `latent` is by quantity."""

    steps: Steps
    surrogate: Surrogate
    latent: Mapping[int, Latent]
    whitening: sparse.csc_array

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        observations: Mapping[int, LinearObservations],
        steps: Steps,
        limits: Mapping[int, Limits],
    ) -> "System":
        """The `limits` are as for `Latent.of`."""
        # A quantity may read its drivers a step ahead.
        steps = steps[: max(own.step.max() for own in observations.values()) + len(models)]
        surrogate, first, runs = Surrogate.of(models), 0, steps.repeated(_UNCONDITIONAL_RUNS)
        unconditional = surrogate.color(surrogate.noise(np.random.default_rng(1), len(runs)), runs)
        latent = {
            k: Latent.of(
                Margins.of(models[k], steps),
                observations[k],
                unconditional[k].reshape(_UNCONDITIONAL_RUNS, -1),
                limits.get(k),
            )
            for k in sorted(observations)
        }
        ensemble = Ensemble.of(surrogate, {k: x.observations for k, x in latent.items()}, steps)
        for k, own in latent.items():
            latent[k], first = (
                _with_normal_errors(own, ensemble, k, first),
                first + len(own.observations),
            )
        errors = np.concatenate(
            [np.hypot(own.observations.errors, own.damping) for own in latent.values()]
        )
        return cls(steps, surrogate, latent, whitening(ensemble, errors))

    @cached_property
    def values(self) -> np.ndarray:
        return np.concatenate([own.observations.values for own in self.latent.values()])

    @cached_property
    def errors(self) -> np.ndarray:
        return np.concatenate([own.observations.errors for own in self.latent.values()])

    @property
    def variances(self) -> np.ndarray:
        """R."""
        return self.errors**2 + NUGGET

    @cached_property
    def sides(self) -> np.ndarray:
        return np.concatenate([own.sides for own in self.latent.values()])

    @cached_property
    def rows(self) -> dict[int, slice]:
        """Where each quantity's observations lie among all."""
        ends = np.cumsum([0, *(len(own.observations) for own in self.latent.values())]).tolist()
        return {k: slice(*ends[j : j + 2]) for j, k in enumerate(self.latent)}

    @cached_property
    def weights(self) -> dict[int, sparse.csr_array]:
        """H, by quantity."""
        return {k: own.observations.over(len(self.steps)) for k, own in self.latent.items()}

    @property
    def has_sums(self) -> bool:
        return any(len(own.sums) for own in self.latent.values())

    def measured(self, tables: Tables, runs: int) -> np.ndarray:
        """H a. The runs may go on beyond `steps`."""
        return np.hstack([self._sites(tables[k], runs) @ h.T for k, h in self.weights.items()])

    def targets(self, tables: Tables, measured: np.ndarray) -> np.ndarray:
        """y. That of a sum depends on the rest of the draw, and on what it has `measured`."""
        found, runs = measured.copy(), len(measured)
        for k, rows in self.rows.items():
            found[:, rows] = self.latent[k].targets(self._sites(tables[k], runs), found[:, rows])
        return found

    def impute_censored(self, limits: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The observations, with those that are censored drawn given the others."""
        if not self.sides.any():
            return limits
        sides = np.tile(self.sides, (len(limits), 1))
        widths = np.concatenate([own.widths for own in self.latent.values()])
        start = limits + sides * np.where(np.isfinite(widths), widths / 2, 0)
        return impute(start, limits, sides, self.whitening, generator, _SWEEPS, widths=widths)

    def scores(self, multipliers: np.ndarray) -> Tables:
        """Gᵀ Hᵀ λ."""
        steps = self.steps.repeated(len(multipliers))
        tables = [
            (multipliers[:, self.rows[k]] @ self.weights[k]).reshape(len(steps), cells)
            if k in self.rows
            else np.zeros((len(steps), cells))
            for k, cells in enumerate(self.surrogate.cells)
        ]
        return self.surrogate.transposed(tables, steps)

    def solver(self) -> Callable[[np.ndarray, float, bool], np.ndarray]:
        """For one group of runs: λ, of residuals, a tolerance as from `size`, and `thorough`."""
        krylov, precisions = Krylov(self._times, self.whitening), self.whitening.diagonal()

        def solve(residuals: np.ndarray, tolerance: float, thorough: bool) -> np.ndarray:
            def is_small(left: np.ndarray, whitened: np.ndarray) -> bool:
                # Whitening hides a broad residual in a smooth field, which would leave a seam.
                broad = thorough and _rms(left * precisions) / _BROAD
                return not max(_rms(whitened), broad) > tolerance

            if self.inverse_root is None:
                return krylov.solve(residuals, is_small)
            return product(product(residuals, self.inverse_root.T), self.inverse_root)

        return solve

    @cached_property
    def inverse_root(self) -> np.ndarray | None:
        """L⁻¹, where L Lᵀ is the matrix, if that is small. One factor then serves all draws."""
        rows, sites = len(self.errors), len(self.steps) * sum(self.surrogate.cells)
        if rows**2 > _DIRECT_VALUES[0] or rows * sites > _DIRECT_VALUES[1]:
            return None
        batches = np.array_split(np.eye(rows), min(-(-rows * sites // _AT_ONCE), rows))
        matrix = np.vstack(threads.shared(self._times, batches))
        return linalg.solve_triangular(np.linalg.cholesky(matrix), np.eye(rows), lower=True)

    def _times(self, multipliers: np.ndarray) -> np.ndarray:
        """The matrix times each, with the damping of the sums."""
        moved = self.surrogate.color(
            self.scores(multipliers), self.steps.repeated(len(multipliers))
        )
        return self.measured(moved, len(multipliers)) + self._diagonal * multipliers

    @cached_property
    def _diagonal(self) -> np.ndarray:
        return self.variances + np.concatenate([own.damping for own in self.latent.values()]) ** 2

    def size(self, residuals: np.ndarray) -> float:
        """The RMS of the whitened residuals, winsorized so that a few outliers count for little."""
        whitened = abs(residuals @ self.whitening.T)
        return _rms(np.minimum(whitened, _OUTLYING * whitened.mean()))

    def surprises(self) -> np.ndarray:
        """(rows,): each observation's z-score, given those before it."""
        generator = np.random.default_rng(0)
        drawn = self.surrogate.color(self.surrogate.noise(generator, len(self.steps)), self.steps)
        targets = self.targets(drawn, self.measured(drawn, 1))
        return self.whitening @ self.impute_censored(targets, generator)[0]

    def _sites(self, table: np.ndarray, runs: int) -> np.ndarray:
        return table.reshape(runs, -1)[:, : len(self.steps) * table.shape[1]]


def _with_normal_errors(latent: Latent, ensemble: Ensemble, quantity: int, first: int) -> Latent:
    """Its rows start at `first` among all."""
    if latent.non_gaussian is None:
        return latent
    observations, found = latent.observations, []
    for block in (block for block in ensemble.blocks if block.quantity == quantity):
        rows = block.rows - first
        if len((non_gaussian := latent.non_gaussian.among(rows)).rows):
            given = (
                observations.values[rows],
                observations.errors[rows],
                non_gaussian,
                block.places,
                ensemble.drawn(block),
            )
            found.append((rows[non_gaussian.rows], *propagated(*given)))
    return latent.with_errors(*map(np.concatenate, zip(*found, strict=True)))


def _rms(values: np.ndarray) -> float:
    """The largest RMS of any run."""
    return float(np.sqrt(np.mean(values**2, axis=1).max()))
