"""The priors' forced response: a prior mean within the data's range, and the change beyond it.

A change is measured on the scale of a link: as it is, as a ratio of the distance from one limit, or
as a ratio of the odds between two.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from xtm.estimation.borrowing import blended, by_agreement, weights_by
from xtm.estimation.shrinkage import Estimate, scales
from xtm.fitting.priors.forcing import Translation
from xtm.fitting.priors.lenders import Lender, Limits
from xtm.fitting.priors.loans import departures
from xtm.layers.contract import Layer, inverse
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.borrowed import BorrowedResponse, beyond, held
from xtm.margins.climatology import Climatology
from xtm.margins.design import BENDS, Design, solver
from xtm.margins.extrapolation import changes_of_slope
from xtm.margins.response import Regression, slopes_of
from xtm.margins.varying import VaryingSpread
from xtm.notices import warn
from xtm.system.rounding import rounded

RESPONSE = "forced response"
_POINTS, _PHASES, _PATTERNS = 16, 12, 16  # for each predictor; of a year; of a change of slope
_EDGES = np.r_[-np.inf, np.linspace(-2.5, 2.5, 11), np.inf]  # of the quadrature's bins
_MASSES = np.diff(special.ndtr(_EDGES))
_NODES = -np.diff(stats.norm.pdf(_EDGES)) / _MASSES
_NEAR_LIMIT = 0.01  # of the map's mean distance from it; it keeps a desert's ratio finite
_SECANTS, _FARTHEST = 6, 30.0  # in sd
_SATURATED = 0.1  # of the means
_OF_ONE_PRIOR = 0.25  # the error of its change, as a share of that
_NEGLIGIBLE = 0.02  # RMS, of log sd


class Link(NamedTuple):
    limits: Limits
    floors: tuple[float, float]

    @classmethod
    def of(cls, limits: Limits, means: np.ndarray) -> "Link":
        low, high = (_NEAR_LIMIT * abs(means - x).mean() + 1e-300 for x in limits)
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
        count = _POINTS * self.predictors * (1 + self.has_seasons)
        shares = stats.qmc.Halton(self.predictors + 1, scramble=False).random(count)
        by_season = np.argsort(self.steps.phases[:, 0], kind="stable")
        points = self.steps[by_season[(shares[:, -1] * len(by_season)).astype(int)]].remembering(0)
        shares = shares[:, :-1] / shares[:, :-1].max(axis=0)
        forcing = np.tile(self.steps.forcing.mean(axis=0), (count, 1))
        forcing[:, : self.predictors] = self.ends[0] + shares * np.diff(self.ends, axis=0)
        return replace(points, forcing=forcing)

    @cached_property
    def changes(self) -> np.ndarray:
        """(2, priors, terms, cells): the coefficients of the linked mean, and of the log sd."""
        usual = replace(self.points, forcing=0 * self.points.forcing + self.steps.forcing.mean(0))
        operator, found = solver(beyond(self.design, self.points, usual)), []
        for lender in self.lenders:
            mean, sd = self._moments(lender, self.points)
            before, sd_before = self._moments(lender, usual)
            link = Link.of(lender.limits(self.limits) or self.limits, before)
            change = link(mean) - link(before)
            if lender.to_data is not None and np.isinf(self.limits).all():
                change *= lender.to_data[0]
            found.append([lender.regridding(operator @ x) for x in (change, sd - sd_before)])
        return np.swapaxes(found, 0, 1)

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
        moments = _mean(model.margins, own, ones.shape[1]), np.log(high - low + 1e-300)
        mean, log_sd = (x.reshape(count, len(steps), -1).mean(axis=0) for x in moments)
        return mean, log_sd


def prior_mean(
    responses: Responses, latent: Training, design: Design
) -> tuple[np.ndarray, np.ndarray]:
    """The priors' weights, and their coefficients (terms, cells) of `Design.of_mean`."""
    steps, changes = latent.steps, responses.changes[0]
    if not design.center:
        nothing = np.zeros((design.of_mean(steps[:1]).size, 1))
        return responses.relative_range / responses.relative_range.sum(), nothing
    terms = responses.design.response(steps)
    terms, some = terms - terms.mean(axis=0), latent.values.sample()
    # The latent change for each unit of the linked one.
    step = some.std(axis=0) / 4
    means = [inverse(latent.layers, some + x, Steps.independent(0)).mean(0) for x in (-step, step)]
    link = Link.of(responses.limits, means[0])
    slopes = (link(means[1]) - link(means[0])) / (2 * step + 1e-300)
    changes = changes / np.maximum(slopes, 0.1 * np.median(slopes[slopes > 0]))
    regression = Regression.of(design, steps)
    estimates, residuals = slopes_of(latent.values, steps, regression, _PATTERNS)
    to_slopes = regression.basis[:, 1 : 1 + len(estimates)].T @ terms
    weights = weights_by(partial(_weight_alone, estimates, residuals, to_slopes, latent), changes)
    weights *= (
        responses.relative_range * weights.sum() / (weights @ responses.relative_range + 1e-300)
    )
    mean = np.nan_to_num(blended(weights, changes))
    return weights, solver(design.of_mean(steps)) @ terms @ mean


def _weight_alone(
    estimates: list[Estimate],
    residuals: np.ndarray,
    to_slopes: np.ndarray,
    latent: Training,
    of_prior: np.ndarray,
) -> float:
    """The data's slopes err by chance, and by how they may change under a stronger forcing.

    A prior is expected to be off by half of its response at most, however noisy the data are.
    """
    differences = []
    for (value, errors, dof), theirs in zip(estimates, to_slopes @ of_prior, strict=True):
        sizes = changes_of_slope(value)
        errors = np.hstack([errors, sizes[:, None] * residuals.T / np.sqrt(len(residuals))])
        differences.append(Estimate(value - theirs, errors, dof + len(residuals) / 2))
    return by_agreement(
        differences, scales(latent.pools), [*np.nan_to_num(to_slopes @ of_prior) / 2]
    )


def borrowed_spread(responses: Responses, weights: np.ndarray) -> VaryingSpread | None:
    """The priors' change of log sd, about that of the training steps."""
    covariates = Covariates(responses.design.harmonics, *responses.design.ends, curves=2)
    change = weights.sum() * np.nan_to_num(blended(weights, responses.changes[1]))
    terms = responses.design.response(responses.points)
    effects = solver(covariates.at(responses.points)) @ terms @ change
    effects[0] -= covariates.at(responses.steps).mean(axis=0) @ effects
    size = np.sqrt(np.mean((covariates.at(responses.points) @ effects) ** 2))
    return VaryingSpread(covariates, rounded(effects)) if size > _NEGLIGIBLE else None


def with_borrowed_response(
    margins: Sequence[Layer], responses: Responses, weights: np.ndarray
) -> list[Layer]:
    """Without limits it acts on the values themselves, and else just before the climatology."""
    points, (low, high) = responses.points, responses.seen
    edge, changes = held(points, low, high), responses.changes[0]
    terms, cells = beyond(responses.design, points, edge), changes.shape[-1]
    if not terms.any():
        return [*margins]
    at = next(k for k, layer in enumerate(margins) if isinstance(layer, Climatology))
    climatology = margins[at]
    assert isinstance(climatology, Climatology)
    at, sd = at * bool(np.isfinite(responses.limits).any()), np.exp(climatology.log_sd[0])
    before = _mean(margins, edge, cells)
    link, theirs = Link.of(responses.limits, before), blended(weights, changes)
    _warn_of_saturation(before, responses.limits)

    def linked(shifts: np.ndarray | float) -> np.ndarray:
        return link(_mean(margins, points, cells, at, shifts))

    own, share = linked(0.0), weights.sum()
    wanted = own + share * np.nan_to_num(link(before) + terms @ theirs - own)
    shifts, slopes = wanted - own, np.ones(own.shape)
    if at:
        shifts, found = 0 * own + sd / 4, linked(sd / 4)
        for _ in range(_SECANTS):
            moved = abs(shifts) > 1e-6 * sd
            slopes = np.where(moved, (found - own) / np.where(moved, shifts, 1), slopes)
            slopes = np.maximum(slopes, abs(wanted - own) / (_FARTHEST * sd) + 1e-300)
            found = linked(shifts := (wanted - own) / slopes)
    # The truth is taken to be one more like the priors, and one prior as a share of its change off.
    shares = (weights + 1e-12) / (weights + 1e-12).sum()
    count = 1 / np.sum(shares**2)
    errors = [*(np.sqrt(shares * (1 + 1 / count))[:, None, None] * (changes - theirs))]
    errors.append(_OF_ONE_PRIOR / np.sqrt(count) * theirs)
    operator = solver(terms)
    errors = [operator @ (share * (terms @ np.nan_to_num(x)) / slopes) for x in errors]
    layer = BorrowedResponse(
        responses.design, low, high, share, operator @ shifts, np.array(errors, np.float32)
    )
    return [*margins[:at], layer, *margins[at:]]


def _warn_of_saturation(means: np.ndarray, limits: Limits) -> None:
    width = limits[1] - limits[0]
    gaps = np.minimum(means - limits[0], limits[1] - means)
    if np.isfinite(width) and (share := np.mean(gaps < _NEAR_LIMIT * width)) > _SATURATED:
        warn(
            f"In {share:.0%} of the cells and seasons the mean all but rests on a bound, as that "
            "of solid ice does. A borrowed change comes out too small there. Compare forced() "
            "with the prior's."
        )


def _mean(
    margins: Sequence[Layer], steps: Steps, cells: int, at: int = 0, shifts: np.ndarray | float = 0
) -> np.ndarray:
    """(steps, cells), of normal anomalies, with `shifts` added `at` that place among the layers."""
    inner = (inverse(margins[at:], np.full((len(steps), cells), x), steps) for x in _NODES)
    total = np.zeros((len(steps), cells))
    for mass, values in zip(_MASSES, inner, strict=True):
        total += mass * inverse(margins[:at], values + shifts, steps)
    return total
