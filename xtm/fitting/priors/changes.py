"""How the priors' means and spreads change with the forcing, on the data's cells.

A change is measured on the scale of a link: as it is, as a ratio of the distance from one limit, or
as a ratio of the odds between two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.fitting.priors.forcing import Translation
from xtm.fitting.priors.lenders import Lender, Limits
from xtm.fitting.priors.loans import departures
from xtm.layers.contract import Layer, inverse
from xtm.layers.steps import Steps
from xtm.margins.borrowed import beyond
from xtm.margins.climatology import Climatology
from xtm.margins.design import BENDS, Design, solver
from xtm.seeds import stream
from xtm.uncertainty.alternatives import why_unknown
from xtm.uncertainty.margins import Margins
from xtm.uncertainty.simulation import Simulation

_POINTS, _PHASES = 16, 12  # for each predictor; of a year
_EDGES = np.r_[-np.inf, np.linspace(-2.5, 2.5, 11), np.inf]  # of the quadrature's bins
_MASSES = np.diff(special.ndtr(_EDGES))
_NODES = -np.diff(np.exp(-(_EDGES**2) / 2) / np.sqrt(2 * np.pi)) / _MASSES
NEAR_LIMIT = 0.01  # of the map's mean distance from it; it keeps a desert's ratio finite
_RESAMPLES = 8  # for the sampling error of a prior's change


class Link(NamedTuple):
    limits: Limits
    floors: tuple[float, float]

    @classmethod
    def of(cls, limits: Limits, means: np.ndarray) -> "Link":
        low, high = (NEAR_LIMIT * abs(means - x).mean() + 1e-300 for x in limits)
        return cls(limits, (low, high))

    def __call__(self, means: np.ndarray) -> np.ndarray:
        each = zip((1, -1), self.limits, self.floors, strict=True)
        logs = [s * np.log(floor + abs(means - x)) for s, x, floor in each if np.isfinite(x)]
        return np.sum(logs, axis=0) if logs else means


@dataclass(frozen=True)
class Responses:
    """Those of some `lenders`, to a record that has these `steps` and `limits`."""

    lenders: Sequence[Lender]
    steps: Steps
    limits: Limits
    predictors: int
    has_seasons: bool

    @cached_property
    def seen(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The data's range."""
        forcing = self.steps.forcing[:, : self.predictors]
        return tuple(forcing.min(axis=0).tolist()), tuple(forcing.max(axis=0).tolist())

    @cached_property
    def ends(self) -> np.ndarray:
        """(2, predictors): the range of the data and the priors together."""
        ends = np.array(self.seen)
        for columns, own in ((x.columns, x.ends) for x in self._translations):
            ends[:, columns] = np.sort([*ends[:, columns], *own], axis=0)[[0, -1]]
        return ends

    @cached_property
    def relative_range(self) -> np.ndarray:
        """(priors,): 1, but less for one that has seen under half of the widest's forcing."""
        widths = np.ptp(self.ends, axis=0)
        seen = np.array(
            [min(np.ptp(x.ends, axis=0) / widths[x.columns]) for x in self._translations]
        )
        return np.minimum(2 * seen / seen.max(), 1) ** 2

    @cached_property
    def design(self) -> Design:
        low, high = self.ends
        center, scale = (high + low) / 2, np.where(high > low, (high - low) / 2, 1)
        return Design((int(self.has_seasons), 0), (*center.tolist(),), (*scale.tolist(),), BENDS)

    @cached_property
    def points(self) -> Steps:
        """Steps all over that range, in the data's seasons."""
        from scipy.stats import qmc  # slow to import

        count = _POINTS * self.predictors * (1 + self.has_seasons)
        shares = qmc.Halton(self.predictors + 1, scramble=False).random(count)
        by_season = np.argsort(self.steps.phases[:, 0], kind="stable")
        points = self.steps[by_season[(shares[:, -1] * len(by_season)).astype(int)]].remembering(0)
        shares = shares[:, :-1] / shares[:, :-1].max(axis=0)
        forcing = np.tile(self.steps.forcing.mean(axis=0), (count, 1))
        forcing[:, : self.predictors] = self.ends[0] + shares * np.diff(self.ends, axis=0)
        return replace(points, forcing=forcing)

    @cached_property
    def changes(self) -> np.ndarray:
        """(2, priors, terms, cells): the coefficients of the linked mean, and of the log sd."""
        usual, operator, found = self._usual, self._operator, []
        for lender in self.lenders:
            mean, sd = self._moments(lender, self.points)
            before, sd_before = self._moments(lender, usual)
            link = Link.of(lender.limits(self.limits) or self.limits, before)
            change = (link(mean) - link(before)) * self._unit(lender)
            found.append([lender.regridding(operator @ x) for x in (change, sd - sd_before)])
        return np.swapaxes(found, 0, 1)

    def sampling_errors(self, number: int) -> np.ndarray:
        """(errors, terms, cells): their squares add up to the variance of one prior's `changes`."""
        lender = self.lenders[number]
        model, translation = lender.whole.up_to(lender.quantity), lender.translation
        if translation is None or why_unknown(model):
            return self.changes[0, :0]
        points, usual = (
            replace(x, forcing=translation(x.forcing)) for x in (self.points, self._usual)
        )
        design, cells = model.climatology.design, len(model.cells.points)
        # The linked mean moves so much for each unit of the climatology's.
        at, step = place_of_climatology(model.margins), np.exp(model.climatology.log_sd[0]) / 4
        low, high = (
            mean_through(model.margins, usual, cells, at, x).mean(axis=0) for x in (-step, step)
        )
        link = Link.of(lender.limits(self.limits) or self.limits, low)
        slopes = (link(high) - link(low)) / (2 * step) * self._unit(lender)
        terms = self._operator @ (design.of_mean(points) - design.of_mean(usual))
        errors = Margins(model, Simulation.of(model)).errors_of_mean(stream(0), _RESAMPLES)
        return np.array([lender.regridding(terms @ x * slopes) for x in errors]) / _RESAMPLES**0.5

    @cached_property
    def _usual(self) -> Steps:
        """The `points`, at the data's mean forcing."""
        return replace(self.points, forcing=0 * self.points.forcing + self.steps.forcing.mean(0))

    @cached_property
    def _operator(self) -> np.ndarray:
        """(terms, points): from the changes since `_usual` to their coefficients."""
        return solver(beyond(self.design, self.points, self._usual))

    def _unit(self, lender: Lender) -> float:
        """Of its linked change, in the data's. A ratio has none."""
        return lender.to_data[0] if lender.to_data and np.isinf(self.limits).all() else 1.0

    @property
    def _translations(self) -> list[Translation]:
        return [lender.translation for lender in self.lenders if lender.translation]

    def _moments(self, lender: Lender, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """(steps, its cells): its mean and log sd. Data without seasons get those of its year."""
        model, translation = lender.model, lender.translation
        assert translation is not None
        own, count = replace(steps, forcing=translation(steps.forcing)), 1
        if not self.has_seasons and any(model.climatology.design.harmonics):
            phases = model.training_steps.phases
            phases = phases[np.argsort(phases[:, 0])[:: -(-len(phases) // _PHASES)]]
            count = len(phases)
            own = replace(own.repeated(count), phases=np.repeat(phases, len(own), axis=0))
        ones = np.ones((len(own), len(model.cells.points)))
        is_latent = bool(np.isfinite(self.limits).any())
        low, high = (departures(model, x * ones, own, is_latent) for x in (-1.5, 1.5))
        moments = mean_through(model.margins, own, ones.shape[1]), np.log(high - low + 1e-300)
        mean, log_sd = (x.reshape(count, len(steps), -1).mean(axis=0) for x in moments)
        return mean, log_sd


def place_of_climatology(margins: Sequence[Layer]) -> int:
    return next(k for k, layer in enumerate(margins) if isinstance(layer, Climatology))


def mean_through(
    margins: Sequence[Layer], steps: Steps, cells: int, at: int = 0, shifts: np.ndarray | float = 0
) -> np.ndarray:
    """(steps, cells), of normal anomalies, with `shifts` added `at` that place among the layers."""
    inner = (inverse(margins[at:], np.full((len(steps), cells), x), steps) for x in _NODES)
    total = np.zeros((len(steps), cells))
    for mass, values in zip(_MASSES, inner, strict=True):
        total += mass * inverse(margins[:at], values + shifts, steps)
    return total
