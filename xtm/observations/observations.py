"""Observed values, with the maps that put their cells first, and the density of the rest."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xtm.geometry.ordering import maximin
from xtm.layers.contract import forward
from xtm.model.inputs import Given
from xtm.model.joint import Joint
from xtm.model.model import Model
from xtm.notices import counted
from xtm.system.memory import require_memory
from xtm.transport.map import memory_needed
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_NEIGHBORS = 30


@dataclass(frozen=True)
class Pattern:
    """A set of observed cells, with the distribution of the others.

    `whitening` is a Gaussian model of those cells, if ever one of them is seen on a bound.
    """

    seen: np.ndarray
    joint: Joint
    whitening: sparse.csc_array | None

    @classmethod
    def of(cls, joint: Joint, seen: np.ndarray, censored: bool) -> "Pattern":
        fitted, whitening = joint.map, None
        if censored:
            points, options = fitted.points[seen], Options("adaptive", {}, fitted.device)
            ordering = maximin(points, _NEIGHBORS)
            whitening = fit_whitening(points, ordering, fitted.anomalies[:, seen], options)
        return cls(seen, joint.given(seen), whitening)


@dataclass(frozen=True)
class Observations:
    """At some steps of a run, or of one independent field. NaN is not observed.

    Attributes
    ----------
    on_grid : (observed steps, grid)
    values, sides : (observed steps, cells)
        `sides` is as from `Bounds.sides`.
    which : (observed steps,)
        Of `patterns`.
    """

    on_grid: np.ndarray
    values: np.ndarray
    sides: np.ndarray
    which: np.ndarray
    patterns: list[Pattern]

    @classmethod
    def of(cls, model: Model, on_grid: np.ndarray, values: np.ndarray) -> "Observations":
        fitted, bounds, seen = model.map, model.bounds, ~np.isnan(values)
        sides = np.zeros(values.shape, np.int8) if bounds is None else bounds.sides(values)
        numbers: dict[bytes, int] = {}
        which = np.array([numbers.setdefault(mask.tobytes(), len(numbers)) for mask in seen])
        each = memory_needed(fitted.method, len(fitted.anomalies), *fitted.neighbors.shape)
        require_memory(
            len(numbers) * each,
            f"Conditioning on {counted(len(numbers), 'different set')} of cells",
            "Observe the same cells at each time.",
        )
        sharing = (which == number for number in numbers.values())
        patterns = [
            Pattern.of(model.joint, seen[rows.argmax()], sides[rows].any()) for rows in sharing
        ]
        return cls(on_grid, values, sides, which, patterns)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.on_grid)))

    def filled(self, given: Given, at: np.ndarray) -> np.ndarray:
        """The values of `given`, whose steps `at` take the observed ones."""
        row = _rows(given, at)
        observed = np.where(row[:, None] >= 0, self.values[row], np.nan)
        seen = ~np.isnan(observed)
        return np.where(seen, observed, given.values(optional=seen))

    def log_prob(self, given: Given, filled: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(fields,), of the unobserved cells."""
        model, row = given.model, _rows(given, at)
        which = np.where(row >= 0, self.which[row], -1)
        innovations, log_slope = forward(model.for_conditioning().outer, filled, given.steps)
        total = log_slope.sum(axis=1, where=(row[:, None] < 0) | np.isnan(self.values[row]))
        for number in np.unique(which):
            fitted = model.joint if number < 0 else self.patterns[number].joint
            rows = which == number
            total[rows] += fitted.log_prob(innovations[rows], given.steps[rows])
        return total


def _rows(given: Given, at: np.ndarray) -> np.ndarray:
    """(fields,): the row of the observations at each, or −1."""
    step = np.zeros(len(given.on_grid), int) if given.period is None else given.period.runs.step
    row = np.full(max(step.max(), at.max()) + 1, -1)
    row[at] = np.arange(len(at))
    return row[step]
