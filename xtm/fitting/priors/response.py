"""The priors' forced response: a prior mean within the data's range, and the change beyond it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xtm.estimation.borrowing import blended, by_agreement, weights_by
from xtm.estimation.shrinkage import Estimate, scales
from xtm.fitting.priors.changes import (
    NEAR_LIMIT,
    Link,
    Responses,
    mean_through,
    place_of_climatology,
)
from xtm.fitting.priors.lenders import Limits
from xtm.layers.contract import Layer, inverse
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.borrowed import BorrowedResponse, beyond, held
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design, solver
from xtm.margins.extrapolation import changes_of_slope
from xtm.margins.response import Regression, slopes_of
from xtm.margins.varying import VaryingSpread
from xtm.notices import option, warn
from xtm.system.rounding import rounded

RESPONSE = "forced response"
_PATTERNS = 16  # of a change of slope
_SECANTS, _FARTHEST = 6, 30.0  # in sd
_SATURATED = 0.1  # of the means
_OF_ONE_PRIOR = 0.25  # the error of its change, as a share of that
_FAR = 2.0  # times the data's range of the forcing
_NEGLIGIBLE = 0.02  # RMS, of log sd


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
    at = place_of_climatology(margins)
    climatology = margins[at]
    assert isinstance(climatology, Climatology)
    at, sd = at * bool(np.isfinite(responses.limits).any()), np.exp(climatology.log_sd[0])
    before = mean_through(margins, edge, cells)
    link, theirs = Link.of(responses.limits, before), blended(weights, changes)
    _warn_of_saturation(before, responses.limits)

    def linked(shifts: np.ndarray | float) -> np.ndarray:
        return link(mean_through(margins, points, cells, at, shifts))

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
    # Several priors' sampling errors show in how they disagree, and the heaviest one's is left.
    errors.extend(responses.sampling_errors(int(shares.argmax())) / count)
    operator = solver(terms)
    errors = [operator @ (share * (terms @ np.nan_to_num(x)) / slopes) for x in errors]
    layer = BorrowedResponse(
        responses.design, low, high, share, operator @ shifts, np.array(errors, np.float32)
    )
    return [*margins[:at], layer, *margins[at:]]


def warn_of_rejection(responses: Responses, share: float) -> None:
    """If the priors were to carry the data far beyond their own range of the forcing."""
    if (np.ptp(responses.ends, axis=0) < _FAR * np.ptp(responses.seen, axis=0)).all():
        return
    usual = responses.steps.forcing.mean(axis=0)[: responses.predictors]
    warn(
        f"The data's trends contradict the prior's, so only {share:.0%} of the change beyond their "
        "forcing is borrowed. The rest extrapolates each cell's own trend, which far out can give "
        "an absurd map; look at forced(). To take the prior's change whole, fit with the data's "
        f"mean, {', '.join(f'{x:.3g}' for x in usual)}, as a constant {option('forcing')}."
    )


def _warn_of_saturation(means: np.ndarray, limits: Limits) -> None:
    width = limits[1] - limits[0]
    gaps = np.minimum(means - limits[0], limits[1] - means)
    if np.isfinite(width) and (share := np.mean(gaps < NEAR_LIMIT * width)) > _SATURATED:
        warn(
            f"In {share:.0%} of the cells and seasons the mean all but rests on a bound, as that "
            "of solid ice does. A borrowed change comes out too small there. Compare forced() "
            "with the prior's."
        )
