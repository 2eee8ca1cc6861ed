"""Fit the warp and the cells' shapes. A value on a bound is a censored latent value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xtm.fitting.forced import Plan
from xtm.fitting.hidden import drawn_latent
from xtm.fitting.reading import Data
from xtm.labels.checks.hints import shares_piled
from xtm.layers.bounds import Bounds
from xtm.layers.contract import Layer, inverse
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design
from xtm.margins.extrapolation_fit import fit_extrapolation
from xtm.margins.skewness import fit_shape
from xtm.margins.warp import Warp
from xtm.margins.warping import choose_warp
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options

_WIDE, _PROBED_STEPS, _LEAST_SLOPE = 2.0, 7, 1e-3  # in sd; through the record; of the mean slope


def warp_for(training: Training, bounds: tuple[float, float] | None, plan: Plan) -> Warp | None:
    """Without `bounds`, values that pile up at an end shape the warp, but are not drawn again."""
    values, design = training.values, plan.design or Design()
    if bounds is None and len(values) == 1:
        return None
    limits = Bounds(*(bounds or _piles(values)), values.survey.span)
    return choose_warp(values, training.steps, design, training.pools, limits, bounds is not None)


def _piles(values: Table) -> tuple[float, float]:
    """The ends on which the values pile up, or else infinity."""
    ends = values.survey.ends
    low, high = np.where(shares_piled(values.thinned(), ends), ends, [-np.inf, np.inf])
    return low, high


def with_warp(
    training: Training, bounds: tuple[float, float] | None, plan: Plan, options: Options
) -> Training:
    warp = warp_for(training, bounds, plan)
    if warp is None or bounds is None:
        return training.then(warp)
    return training.then(warp, drawn_latent(training, warp, plan, options))


def with_extrapolation(
    layers: Sequence[Layer], warped: Training, data: Data, plan: Plan
) -> tuple[Layer, ...]:
    """`layers` start with a warp, which made `warped` of the data, and a climatology."""
    warp, climatology, *rest = layers
    assert isinstance(warp, Warp)
    assert isinstance(climatology, Climatology)
    if not climatology.design.center or plan.unforced is not None:
        return tuple(layers)
    limits = _piles(data.values) if warp.bounds is None else warp.bounds[:2]
    layer = fit_extrapolation(warp, climatology, warped.values.sample(), limits)
    return tuple(layers) if layer is None else (warp, layer, climatology, *rest)


def with_shape(anomalies: Training, climatology: Climatology, centered: bool) -> Training:
    traits = np.column_stack([climatology.mean[0], climatology.log_sd[0]])
    shaped = anomalies.then(fit_shape(anomalies.values, traits, anomalies.pools, not centered))
    if shaped is anomalies or not centered:
        return shaped
    mean = shaped.values.mean()
    return replace(shaped, values=shaped.values.mapped(lambda piece: piece.values - mean))


def mean_slopes(anomalies: Training) -> np.ndarray:
    """(cells,): how far a value moves with its anomaly, ÷ the mean over the cells."""
    steps = anomalies.steps
    levels = np.outer([-_WIDE, _WIDE], np.ones(anomalies.values.shape[1]))
    rows = np.random.default_rng(0).permutation(len(steps))[:_PROBED_STEPS]
    ranges = (inverse(anomalies.layers, levels, steps[np.array([row, row])]) for row in rows)
    slopes = np.sum([high - low for low, high in ranges], axis=0)
    return slopes / (slopes.mean() or 1.0) + _LEAST_SLOPE
