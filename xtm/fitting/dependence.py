"""The stages that fit the dependence: on earlier quantities, in time, and in space."""

from dataclasses import replace
from functools import partial

import numpy as np

from xtm.coupling.estimate import fit_coupling, with_coupling
from xtm.dynamics.estimate import Coarse, fit_dynamics
from xtm.dynamics.patterns import Tiles
from xtm.dynamics.start_fit import fit_start
from xtm.fitting.priors import pooling
from xtm.fitting.state import Fit
from xtm.layers.contract import inverse
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.layers.training import Training, mean_slopes_of, passed
from xtm.margins.residuals import independent_fields
from xtm.margins.varying_fit import fit_spread
from xtm.modes.amplitude_fit import fit_amplitude
from xtm.modes.estimate import fit_modes
from xtm.modes.layer import Modes
from xtm.modes.scales_fit import fit_varying_scales
from xtm.modes.shapes_fit import fit_mode_shapes
from xtm.modes.varying_fit import fit_varying_modes
from xtm.notices import option, phrase, warn
from xtm.transport.map import TransportMap
from xtm.transport.training.fit import fit_map
from xtm.transport.training.rough import fit_vecchia

_DRAWN_VALUES = 2**18


def mode_shapes(fit: Fit) -> Fit:
    """Of runs. Beside a bound many values are imputed, and the calibration takes its place."""
    if fit.plan.timeline is None or not fit.request.is_shaped or fit.has_pile or fit.is_censored:
        return fit
    training, seasons = fit.training, Covariates.seasons(fit.plan.covariates)
    importance = fit.data.cells.areas * mean_slopes(fit.anomalies) ** 2
    fields = independent_fields(training.values, training.steps, moment=3)
    return fit.then(fit_mode_shapes(training, seasons, importance, fields))


def coupling(fit: Fit) -> Fit:
    if not fit.earlier:
        return fit
    training, cells = fit.training, fit.data.cells
    spatial = partial(fit_vecchia, cells.points, training.ordering, options=fit.options)
    weights = cells.areas * mean_slopes(fit.anomalies)
    pooled, anomalies, drivers = pooling.for_links(fit)
    fit = fit.borrowing("links", pooled.lenders, pooled.shares)
    layer = fit_coupling(anomalies, drivers, spatial)
    return replace(fit, training=with_coupling(training, fit.drivers, layer, weights))


def dynamics(fit: Fit) -> Fit:
    """With the start of a run."""
    if fit.plan.timeline is None:
        return fit
    fit.options.progress.begin("persistence")
    training, climatology = fit.training, fit.climatology
    tiles = Tiles.of(training.pools, fit.data.cells.areas, np.exp(climatology.log_sd[0]))
    pooled, record = pooling.for_memory(fit)
    fit, coarse = fit.borrowing("memory", pooled.lenders, pooled.shares), Coarse.of(record, tiles)
    basis = np.pad(climatology.hat_root(fit.plan.steps), [(0, pooled.counts.sum()), (0, 0)])
    weights = tiles.on_cells(coarse.weights)
    if (layer := fit_dynamics(record, coarse, basis)) is None:
        return replace(fit, patterns=weights)
    training = training.then(layer).then(fit_start(layer, training, weights))
    weights, rank = weights.scaled(layer.sd[-1]), len(layer.modes)
    evolving = weights[:rank].transposed(np.eye(rank))
    return replace(fit, training=training, patterns=weights, evolving=evolving)


def varying_covariance(fit: Fit) -> Fit:
    """Of the leading patterns, and then of the scales."""
    if not fit.is_adaptive or (covariates := fit.plan.covariates) is None or fit.patterns is None:
        return fit
    training, has_memory = fit.training, fit.evolving is not None
    if has_memory:
        training = _homoscedastic(training, replace(covariates, harmonics=(0, 0)))
    training = training.then(fit_varying_modes(training, covariates, fit.patterns))
    training = _homoscedastic(training, covariates) if has_memory else training
    return replace(fit, training=training.then(fit_varying_scales(training, covariates)))


def transport_map(fit: Fit) -> Fit:
    _require_anomalies(fit)
    if fit.request.parameters.get("boost"):
        warn(
            "The parameter 'boost' has no effect, since new fits have no roughening. Leave it out."
        )
    centered = fit.climatology.source == "cells" and fit.plan.timeline is None
    lent = tuple(pooling.passed(fit, loan) for loan in fit.loans)
    layer, outcome = fit_map(fit.training, centered, fit.options, lent)
    fit = replace(fit.borrowing("local dependence", fit.lenders, outcome.borrowed), lent=lent)
    return replace(fit.with_layers(*fit.layers, layer), outcome=outcome)


def modes(fit: Fit) -> Fit:
    """They precede the map, but build on it, and so are fitted after it."""
    if not fit.is_adaptive:
        return fit
    *before, fitted = fit.layers
    assert isinstance(fitted, TransportMap)
    # Given moments are to act just as standardizing by hand does.
    slopes = None if fit.data.known and fit.warp is None else mean_slopes(fit.anomalies)
    data, values = fit.data, fit.training.values
    observed = 1.0 if data.gaps is None else float(np.mean(~data.gaps))
    how = data.cells.areas, fit.evolving, slopes, observed, fit.lent
    layer, weights = fit_modes(fitted, values, *how)
    fit = fit.borrowing("large patterns", fit.lenders, weights)
    return fit if layer is None else fit.with_layers(*before, layer, fitted)


def amplitude(fit: Fit) -> Fit:
    """It precedes the modes, and is fitted after them."""
    real, (*before, fitted) = fit.training.values, fit.layers
    # No later stage reads these values, which in a long record fill the disk.
    fit = replace(fit, training=replace(fit.training, values=fit.anomalies.values))
    if not fit.is_adaptive:
        return fit
    assert isinstance(fitted, TransportMap)
    after = [before.pop()] if isinstance(before[-1], Modes) else []
    count = int(np.clip(_DRAWN_VALUES // real.shape[1], 2, 5 * len(real)))
    drawn = inverse(after, fitted.sample(np.random.default_rng(0), count), Steps.independent(count))
    layer = fit_amplitude(real.sample(), drawn, fit.training.pools)
    return fit if layer is None else fit.with_layers(*before, layer, *after, fitted)


def mean_slopes(anomalies: Training) -> np.ndarray:
    return mean_slopes_of(anomalies.layers, anomalies.steps, anomalies.values.shape[1])


def _homoscedastic(innovations: Training, covariates: Covariates) -> Training:
    """With one size at all steps, and no layer to restore it.

    Their size changes where the memory does, as early in a forecast. The model's memory does not,
    so it would turn that into a change of spread, which the margins have accounted for already.
    """
    if (spread := fit_spread(innovations, covariates)) is None:
        return innovations
    return replace(innovations, values=passed(spread, innovations.values, innovations.steps))


def _require_anomalies(fit: Fit) -> None:
    innovations, data = fit.training.values, fit.data
    if not (square := innovations.mean_square().mean()):
        raise ValueError(
            f"The fields equal the mean given in {option('standardize')}, so there is nothing to "
            "learn."
        )
    mean = 0.0 if data.known is None else innovations.mean().mean()
    if abs(mean) > 5 * (sd := max(square - mean**2, 0) ** 0.5) > 0:
        warn(
            f"The fields were given as anomalies, but their mean is {mean:.4g} and their sd "
            f"{sd:.4g}. Samples will centre on zero; "
            f"{phrase('use standardize=True', 'leave out --standardize and --no-standardize')}."
        )
