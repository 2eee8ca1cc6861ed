"""Which layers are fitted, and in what order."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from xtm.coupling.estimate import Driver, with_coupling
from xtm.fitting.calibration import calibrated
from xtm.fitting.forced import Plan
from xtm.fitting.margins import mean_slopes, with_extrapolation, with_shape, with_warp
from xtm.fitting.reading import Data
from xtm.fitting.request import Request
from xtm.fitting.runs import anomalies_of_runs, through_time
from xtm.fitting.stationary import with_record_spread
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.layers.contract import Layer
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology
from xtm.margins.climatology_fit import fit_climatology
from xtm.modes.estimate import fit_modes
from xtm.notices import option, phrase, warn
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import Outcome, fit_map, fit_vecchia, stages


class Margins(NamedTuple):
    """The training fields of one quantity after its warp, and after all its margins."""

    warped: Training
    anomalies: Training
    climatology: Climatology


def stages_of(request: Request) -> tuple[list[str], list[str]]:
    """What `fit_margins` and `fit_dependence` report as their progress."""
    margins = ["the order of cells", *["bounds"] * (request.bounds is not None), "mean and spread"]
    return margins, [
        *["persistence"] * (request.time is not None),
        *stages(request.method),
        *["large patterns"] * (request.method == "adaptive"),
    ]


def untouched(data: Data, plan: Plan, request: Request) -> Training:
    """Before any layer."""
    ordering = maximin(data.cells.points, request.neighbors)
    return Training(data.values, plan.steps, ordering, Pools(data.cells.points, ordering.order))


def fit_margins(data: Data, plan: Plan, request: Request, options: Options) -> Margins:
    """Each layer is fitted to what those before it leave."""
    options.progress.begin("the order of cells")
    training = untouched(data, plan, request)
    if request.bounds is not None:
        options.progress.begin("bounds")
    if request.is_shaped or request.bounds is not None:
        training = with_warp(training, request.bounds, plan, options)
    options.progress.begin("mean and spread")
    return margins_of(training, data, plan, request)


def margins_of(warped: Training, data: Data, plan: Plan, request: Request) -> Margins:
    """The layers after the warp."""
    training, adaptive, shaped = warped, request.method == "adaptive", request.is_shaped
    climatology = data.known or fit_climatology(
        training.values, plan.steps, plan.design, training.pools, plan.unforced
    )
    if plan.timeline is None:
        training = training.then(climatology, climatology.standardize(training.values, plan.steps))
        training = with_shape(training, climatology, True) if shaped else training
    else:
        training = anomalies_of_runs(training, climatology, plan, adaptive)
    return Margins(warped, training, climatology)


def fit_dependence(
    data: Data, plan: Plan, margins: Margins, earlier: Sequence[Margins], options: Options
) -> tuple[tuple[Layer, ...], Outcome]:
    """On the `earlier` quantities, in time and in space: the structure and the map."""
    (warped, training, climatology), adaptive = margins, options.method == "adaptive"
    drivers = {k: Driver(x.anomalies.values, x.anomalies.pools) for k, x in enumerate(earlier)}
    spatial = partial(fit_vecchia, data.cells.points, training.ordering, options=options)
    if drivers:
        weights = data.cells.areas * mean_slopes(training)
        training = with_coupling(training, drivers, spatial, weights)
    evolving = None
    variance = float(training.values.mean_square().mean())
    if plan.timeline is not None:
        options.progress.begin("persistence")
        training, evolving = through_time(training, climatology, plan, data.cells.areas, adaptive)

    _require_anomalies(training.values, data)
    centered = climatology.source == "cells" and plan.timeline is None
    transport_map, outcome = fit_map(training, centered, options)
    layers = (*training.layers, transport_map)
    if adaptive:  # the modes correct the map, and so are fitted after it
        options.progress.begin("large patterns")
        slopes = mean_slopes(margins.anomalies) if warped.layers else None
        areas = data.cells.areas
        modes = fit_modes(transport_map, training.values, areas, evolving, slopes)
        layers = layers if modes is None else (*training.layers, modes, transport_map)
    driven = training.driven
    del training  # a long record's copies are let go as soon as they can be
    layers = with_record_spread(layers, plan.steps, variance)
    if warped.layers:
        layers = with_extrapolation(
            calibrated(layers, warped, driven, data, plan), warped, data, plan
        )
    return layers, outcome


def _require_anomalies(innovations: Table, data: Data) -> None:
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
