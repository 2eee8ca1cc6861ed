"""The stages that fit the margins: the distribution of each value on its own."""

from dataclasses import replace

import numpy as np

from xtm.fitting.priors.response import (
    RESPONSE,
    borrowed_spread,
    prior_mean,
    warn_of_rejection,
    with_borrowed_response,
)
from xtm.fitting.priors.shapes import SHAPES, borrowed_tails, prior_shape
from xtm.fitting.state import Fit
from xtm.labels.checks.hints import shares_piled
from xtm.layers.bounds import Bounds
from xtm.margins.climatology_fit import fit_climatology
from xtm.margins.design import Design
from xtm.margins.extrapolation_fit import fit_extrapolation
from xtm.margins.shape_fit import fit_shape
from xtm.margins.varying_fit import fit_spread, fit_varying_shape
from xtm.margins.warping import choose_warp
from xtm.model.model import grouped
from xtm.tables.table import Table


def warp(fit: Fit) -> Fit:
    """Without bounds, values that pile up at an end shape it, but are not drawn again.

    The values stay in the user's units, until those that are hidden have been drawn.
    """
    training, bounds, lattice = fit.training, fit.request.bounds, fit.data.lattice
    if bounds is None and (not fit.request.is_shaped or len(training.values) == 1):
        return fit
    values = training.values
    if lattice is not None:
        values = lattice.jittered(values, *(bounds or ()))
    low, high = bounds or _piles(values)
    limits = Bounds(low, high, values.survey.span)
    how = training.steps, fit.plan.design or Design(), training.pools
    layer = choose_warp(values, *how, limits, bounds is not None)
    return replace(fit.then(layer, training.values), limits=(low, high))


def climatology(fit: Fit) -> Fit:
    plan, latent = fit.plan, fit.training
    if (layer := fit.data.known) is None:
        values, lent = latent.values, np.zeros(1)
        if (responses := fit.responses) is not None and plan.design is not None:
            weights, lent = prior_mean(responses, latent, plan.design)
            fit = fit.borrowing(RESPONSE, responses.lenders, weights)
            terms = plan.design.of_mean(plan.steps)
            values = values.mapped(lambda piece: piece.values - terms[piece.rows] @ lent)
        how = plan.steps, plan.design, latent.pools, plan.unforced
        layer, weights = fit_climatology(values, *how, [loan.log_sd for loan in fit.loans])
        layer = replace(layer, mean=layer.mean + lent)
        fit = fit.borrowing("spread", fit.lenders, weights)
    # Each run is seen as a new one would be, with its slow variations in full.
    training = latent.then(layer, layer.standardize(latent.values, plan.as_new))
    if plan.timeline is not None:
        training = replace(training, mean_dof=round(np.sum(layer.hat_root(plan.steps) ** 2)))
    return replace(fit, training=training)


def varying_spread(fit: Fit) -> Fit:
    """The priors' change with the forcing, and then the data's own departure from that."""
    if (responses := fit.responses) is not None:
        fit = fit.then(borrowed_spread(responses, fit.weights(RESPONSE, responses.lenders)))
    if fit.plan.covariates is None:
        return fit
    return fit.then(fit_spread(fit.training, fit.plan.covariates))


def shape(fit: Fit) -> Fit:
    if not fit.request.is_shaped:
        return fit
    anomalies, is_run = fit.training, fit.plan.timeline is not None
    traits = np.column_stack([fit.climatology.mean[0], fit.climatology.log_sd[0]])
    weights, lent = prior_shape(anomalies.values, fit.loans)
    fit, how = fit.borrowing(SHAPES, fit.lenders, weights), (is_run, fit.warp is not None, lent)
    layer = fit_shape(anomalies.values, traits, anomalies.pools, *how)
    shaped = anomalies.then(layer)
    if shaped is not anomalies and not is_run:  # the map takes them to be about their own mean
        mean = shaped.values.mean()
        shaped = replace(shaped, values=shaped.values.mapped(lambda piece: piece.values - mean))
    return replace(fit, training=shaped)


def varying_shape(fit: Fit) -> Fit:
    if fit.plan.timeline is None or not fit.request.is_shaped:
        return fit
    fit = fit.then(borrowed_tails(fit))
    return fit.then(fit_varying_shape(fit.training, fit.covariates, fit.climatology))


def extrapolation(fit: Fit) -> Fit:
    """It follows the warp, and is fitted once that is final."""
    if (
        (warp := fit.warp) is None
        or not fit.climatology.design.center
        or fit.plan.unforced is not None
    ):
        return fit
    layer = fit_extrapolation(warp, fit.climatology, fit.latent.values.sample(), fit.limits)
    return fit if layer is None else fit.with_layers(warp, layer, *fit.layers[1:])


def borrowed_response(fit: Fit) -> Fit:
    """It changes nothing in the data's range, and is fitted once the margins are final."""
    if (responses := fit.responses) is None:
        return fit
    margins, structure, transport_map = grouped(fit.layers)
    weights, timeline = fit.weights(RESPONSE, responses.lenders), fit.plan.timeline
    if timeline is not None and weights.sum() < 0.5:  # mostly an extrapolation, to be warned of
        warn_of_rejection(responses, weights.sum())
        fit = replace(fit, plan=replace(fit.plan, timeline=replace(timeline, borrowed=())))
    borrowing = with_borrowed_response(margins, responses, weights)
    return fit.with_layers(*borrowing, *structure, transport_map)


def _piles(values: Table) -> tuple[float, float]:
    """The ends on which the values pile up, or else infinity."""
    ends = values.survey.ends
    low, high = np.where(shares_piled(values.thinned(), ends), ends, [-np.inf, np.inf])
    return low, high
