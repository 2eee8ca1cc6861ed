"""Observed values, and draws and densities of the rest given them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xtm.emulator.inputs import in_cells
from xtm.emulator.stages import Stages
from xtm.geometry.ordering import maximin
from xtm.margins.imputation import impute
from xtm.margins.persistence import Persistence
from xtm.margins.steps import Steps
from xtm.memory import require_memory
from xtm.notices import counted
from xtm.transport.learn import Options, learn_base
from xtm.transport.map import TransportMap, memory_needed
from xtm.transport.workers import Workers

_SWEEPS = 150


@dataclass(frozen=True)
class Pattern:
    """A set of observed cells, with the map that puts them first.

    `whitening` is a Gaussian model of those cells, for the latent values of any on a bound.
    """

    seen: np.ndarray
    map: TransportMap
    whitening: sparse.csc_array | None

    @classmethod
    def of(cls, fitted: TransportMap, seen: np.ndarray, censored: bool) -> "Pattern":
        whitening = None
        if censored:
            points = fitted.points[seen]
            options = Options(fitted.method, {}, fitted.device, Workers(), lambda: None)
            whitening = learn_base(points, maximin(points, 30), fitted.anomalies[:, seen], options)
        reordered = fitted.given(seen)
        _ = reordered.links  # now, so that lazy tasks share it
        return cls(seen, reordered, whitening)


Patterns = dict[tuple[bytes, bool], Pattern]


@dataclass(frozen=True)
class Evidence:
    """Observations at some steps of a run. An independent field is a run of one step.

    Attributes
    ----------
    at : (observed steps,)
    on_grid : (observed steps, grid)
    values, anomalies, sides : (observed steps, cells)
    patterns : one for each observed step
    """

    stages: Stages
    steps: Steps
    at: np.ndarray
    on_grid: np.ndarray
    values: np.ndarray
    anomalies: np.ndarray
    sides: np.ndarray
    patterns: list[Pattern]

    @classmethod
    def of(
        cls, stages: Stages, steps: Steps, at: np.ndarray, on_grid: np.ndarray, known: Patterns
    ) -> "Evidence":
        """`known` holds the patterns already worked out, and gains the new ones."""
        values, warp, fitted = in_cells(stages, on_grid), stages.margins.warp, stages.map
        seen = ~np.isnan(values)
        sides = np.zeros(values.shape, dtype=np.int8) if warp is None else warp.sides(values)
        keys = [(mask.tobytes(), bool(sides.any())) for mask in seen]
        fields, cells = fitted.anomalies.shape
        require_memory(
            len(set(keys))
            * memory_needed(fitted.method, fields, cells, fitted.ordering.neighbors.shape[1]),
            f"Conditioning on {counted(len(set(keys)), 'different set')} of cells",
            "Observe the same cells at each time.",
        )
        for key, mask in zip(keys, seen, strict=True):
            if key not in known:
                known[key] = Pattern.of(fitted, mask, key[1] and mask.any())
        anomalies = stages.margins.to_anomalies(values, steps[at])
        return cls(
            stages, steps, at, on_grid, values, anomalies, sides, [known[key] for key in keys]
        )

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.on_grid)))

    @property
    def dtype(self) -> np.dtype:
        """The model's, unless that would round the observed values."""
        dtype = self.stages.frame.dtype
        exact = np.array_equal(self.on_grid.astype(dtype), self.on_grid, equal_nan=True)
        return dtype if exact else np.dtype(np.float64)

    def overlay(self, draws: np.ndarray) -> np.ndarray:
        """Put the observed values, exactly, into (draws, steps, grid)."""
        rows, cells = np.nonzero(~np.isnan(self.on_grid))
        draws[:, self.at[rows], cells] = self.on_grid[rows, cells]
        return draws

    def sample(self, generator: np.random.Generator, runs: int) -> np.ndarray:
        """Anomalies (runs × steps, cells); each step is given the past and its own observations."""
        fitted, persistence = self.stages.map, self.stages.margins.persistence
        anomalies = np.empty((runs, len(self.steps), len(fitted.points)))
        free = np.setdiff1d(np.arange(len(self.steps)), self.at)
        if len(free):
            anomalies[:, free] = fitted.sample(generator, runs * len(free)).reshape(
                runs, len(free), -1
            )
        row_at = {step: row for row, step in enumerate(self.at)}
        swing, area_means = self.stages.margins.swing, np.zeros(anomalies.shape[:2])
        for step, history in enumerate(self.steps.history):
            mean, sd = persistence.expect(anomalies[:, :step], history)
            lean = 0.0 if swing is None else swing.expect(area_means[:, :step], history)
            if (row := row_at.get(step)) is not None:
                observed = (self.anomalies[row] - mean) / sd - lean
                anomalies[:, step] = self._innovations(row, observed, generator)
            fields = anomalies[:, step] + lean
            if swing is not None:
                area_means[:, step] = np.einsum("ij,j->i", fields, swing.weights)
            anomalies[:, step] = mean + sd * fields
        return anomalies.reshape(-1, anomalies.shape[2])

    def _innovations(
        self, row: int, observed: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        pattern, runs = self.patterns[row], len(observed)
        if pattern.whitening is not None:
            limits = observed[:, pattern.seen]
            sides = np.tile(self.sides[row, pattern.seen], (runs, 1))
            independent = Persistence(limits[:0]), np.zeros(runs, dtype=int)
            observed[:, pattern.seen] = impute(
                limits, limits, sides, pattern.whitening, *independent, generator, _SWEEPS
            )
        return pattern.map.sample(generator, runs, observed)
