"""Search for the shape of the map's mean that matches the training fields."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from xtm.estimation.shrinkage import gain
from xtm.layers.steps import Steps
from xtm.margins.level import Level, level_sums
from xtm.margins.shape import SCORES, Shape
from xtm.tables.table import Table

_LOADINGS = np.linspace(-0.98, 0.98, 41)
_NODES = np.linspace(-6, 6, 121)
_BEYOND = 5  # a quantile is known while so many fields lie beyond it
_QUANTILES, _NEGLIGIBLE = 4, 0.25  # how many are in effect independent; a gain


@dataclass(frozen=True)
class LevelSearch:
    """Bends h, a step at a time, until the draws' area means are distributed like the real ones.

    Attributes
    ----------
    thresholds, wanted : (knots,)
        Area means, and the normal scores that they are to have among the draws.
    """

    areas: np.ndarray
    weights: np.ndarray
    pattern: np.ndarray
    thresholds: np.ndarray
    wanted: np.ndarray

    @classmethod
    def of(
        cls,
        scores: Table,
        drawn: np.ndarray,
        real: np.ndarray,
        areas: np.ndarray,
        fields: float,
    ) -> "LevelSearch | None":
        """`scores` give the area means `drawn`. None if those are right within chance.

        The `real` means count as so many independent `fields`.
        """
        least = _BEYOND / (len(real) + 2 * _BEYOND)
        thresholds = np.quantile(real, special.ndtr(SCORES).clip(least, 1 - least))
        slack = 1e-9 * np.ptp(real)  # so that fields which are wholly on a bound count together
        thresholds = thresholds.clip(real.min() + slack, real.max() - slack)
        truth, found = _scores_among(real, thresholds), _scores_among(drawn, thresholds)
        noise = 2 * np.pi * np.exp(truth**2) * special.ndtr(truth) * special.ndtr(-truth)
        noise *= np.sqrt(len(real) / fields)  # memory blurs a shape less than it does a mean
        excess = np.mean((truth - found) ** 2 / noise) / (1 / len(real) + 1 / len(drawn))
        if (kept := gain(excess, _QUANTILES)) < _NEGLIGIBLE:
            return None
        level = area_means(scores, areas)
        sd = np.sqrt(np.mean(level**2))
        pattern = scores.total(lambda x: level_sums(x.values.T, level[x.rows])) / (len(level) * sd)
        return cls(areas, areas / sd, pattern, thresholds, found + kept * (truth - found))

    def step(self, level: Level | None, drawn: np.ndarray) -> Level:
        """A better layer than `level`, under which the area means `drawn` came about."""
        steps = Steps.independent(1)
        before = Shape.plain(1) if level is None else Shape(level.levels)
        found = _scores_among(drawn, self.thresholds)
        change = before.inverse(found[:, None], steps) - before.inverse(self.wanted[:, None], steps)
        after = Shape.near(before.knots + change.T, Shape.plain(1))
        shaped = after.inverse(_NODES[:, None], steps)[:, 0]
        table = [_quantiles_of_sum(loading, shaped) for loading in _LOADINGS]
        loadings = self.pattern.clip(_LOADINGS[0], _LOADINGS[-1])
        restoring = interpolate.make_interp_spline(_LOADINGS, table, k=1)(loadings)
        return Level(self.weights, self.pattern, after.knots, restoring.astype(np.float32))


def area_means(fields: Table, areas: np.ndarray) -> np.ndarray:
    return fields.each(lambda piece: level_sums(piece.values, areas))


def _scores_among(means: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    return special.ndtri((np.searchsorted(np.sort(means), thresholds) + 0.5) / (len(means) + 1))


def _quantiles_of_sum(loading: float, shaped: np.ndarray) -> np.ndarray:
    """At `SCORES`, of loading × h(a) + √(1 − loading²) e for normal a and e; h(nodes) is given."""
    reach = abs(shaped).max() + 4
    values, weights = np.linspace(-reach, reach, 400), np.exp(-(_NODES**2) / 2)
    below = special.ndtr((values[:, None] - loading * shaped) / np.sqrt(1 - loading**2))
    shares = np.average(below, axis=1, weights=weights).clip(1e-12, 1 - 1e-12)
    return np.interp(SCORES, special.ndtri(shares), values)
