"""A fit from end to end: read and check the input, fit the layers, and report."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from xtm.emulator import Emulator
from xtm.fitting.advice import advise, warn_of_extrapolation, warn_of_saturation
from xtm.fitting.forced import Plan, plan_time
from xtm.fitting.imputation.em import imputed
from xtm.fitting.imputation.gaps import resting_on_piles, steps_present, trials_needed
from xtm.fitting.imputation.incomplete import Incomplete
from xtm.fitting.imputation.uncertainty import with_imputation_error
from xtm.fitting.order.floors import fit_chains, suggest_order
from xtm.fitting.order.naming import chains_of
from xtm.fitting.order.training import mended
from xtm.fitting.priors.changes import Responses
from xtm.fitting.priors.lenders import Lender, described
from xtm.fitting.priors.loans import loans_of
from xtm.fitting.priors.matching import lenders_for
from xtm.fitting.priors.timing import require_response
from xtm.fitting.quantities import canonical_order, order_of_drawing, paired
from xtm.fitting.reading import Data, in_memory, read
from xtm.fitting.request import Request
from xtm.fitting.stages import DEPENDENCE, MARGINS, WARP, through, titles
from xtm.fitting.state import Fit
from xtm.fitting.texture import raster_of, with_textures
from xtm.fitting.trees import from_tree
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels.forcing.reading import as_dataset
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.place.areas import Variables
from xtm.labels.place.coordinates import locate
from xtm.labels.variables.layout import Fields, Layout
from xtm.labels.variables.splitting import split
from xtm.layers.contract import inverse
from xtm.layers.training import Training
from xtm.margins.censored import Censoring
from xtm.margins.warp import Warp
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record, grouped
from xtm.model.multivariate import Multivariate
from xtm.notices import about, counted, each_once, option, quietly
from xtm.observations.sampler import completions
from xtm.system import progress
from xtm.system.memory import require_memory
from xtm.system.threads import serial_blas
from xtm.tables.sources import scheduler_for_fit
from xtm.tables.table import Table, piece_length
from xtm.transport.map import memory_needed
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.estimator import Options

_COMPLETIONS = 3


@each_once()
@serial_blas()
def run(fields: Fields | xr.DataTree, asked: Request) -> Emulator:
    with dask.config.set(scheduler=asked.client or scheduler_for_fit()):
        if isinstance(fields, xr.DataTree):
            fields, asked = from_tree(fields, asked)
        if asked.is_forced:  # it may be a mean of the input, which the cluster is to work out
            asked = replace(asked, forcing=as_dataset(asked.forcing))
        layout, requests, data = _read_all(fields, asked)
    subjects = [*map(layout.subject, range(len(data)))]
    data = paired(data, subjects)
    if any(each.gaps is not None for each in data):
        data = [replace(own, values=in_memory(own.values)) for own in data]
    chains = chains_of(asked.ordered, layout, data)
    data = mended(data, chains, layout)
    count, sites = len(data[0].values), sum(each.values.shape[1] for each in data)
    at_once = min(count, data[0].values.length)
    _require_room(count, sites, asked, memory_needed(asked.method, at_once, sites, asked.neighbors))
    # The published methods take the fields as they come, as their authors' code does.
    rows = canonical_order(data) if asked.method == "adaptive" else np.arange(count)
    data = [own.taken(rows) for own in data]
    trials, drawn = trials_needed(data), None
    stages = (1 + trials) * sum(len(part) for request in requests for part in titles(request))
    with progress.fitting(stages + bool(trials) * len(data), asked.progress) as bar:
        if trials:
            trial = _Fitter(layout, [*map(resting_on_piles, requests, data)], bar, rows)
            with quietly():
                drawn = trial.completions(data, trials)
            data = _completed(data, [each[0] for each in drawn])
        plans = plan_time(data, asked.forcing, subjects, bool(asked.prior))
        lenders = lenders_for(asked.prior, layout, data, plans, [x.bounds for x in requests])
        require_response(lenders, plans, layout)
        for own, plan, subject in zip(data, plans, subjects, strict=True):
            with about(subject):
                warn_of_extrapolation(own, plan)
        whole, order = _Fitter(layout, requests, bar, rows, lenders).models(data, plans, not trials)
    models = (
        model
        if drawn is None or data[k].gaps is None
        else with_imputation_error(model, drawn[k], plans[k].steps)
        for k, model in zip(order, whole.models, strict=True)
    )
    whole, data = replace(whole, models=tuple(models)), [data[k] for k in order]
    if chains:
        chains = [tuple(map(order.index, chain)) for chain in chains]
        whole = replace(whole, chains=fit_chains(whole, chains, data, plans[0].steps))
    if len(layout.variables) > 1:
        suggest_order(whole, data, plans[0].steps)
    if asked.texture:
        whole = with_textures(whole, data, plans[0].steps, [lenders[k] for k in order], asked)
    return Emulator(whole)


class _Fitter(NamedTuple):
    """`rows` are the places that the fields had in the input. `lenders` are by quantity."""

    layout: Layout
    requests: Sequence[Request]
    bar: progress.Bar
    rows: np.ndarray
    lenders: Sequence[Sequence[Lender]] = ()

    def models(
        self, data: Sequence[Data], plans: Sequence[Plan], in_gaps: bool = False
    ) -> tuple[Multivariate, list[int]]:
        """With the order in which the quantities are drawn. `in_gaps` is as for `_latent`."""
        layout, models = self.layout, list[Model]()
        fits, data = self._latent(data, plans, in_gaps)
        fits = _with_loans(fits, self.lenders) if any(self.lenders) else fits
        for k, fit in enumerate(fits):
            with about(layout.subject(k)):
                fit = through(MARGINS, self._reporting(fit, k, 1))
                fits[k] = replace(fit, anomalies=fit.training)
        order = order_of_drawing(layout, [fit.anomalies for fit in fits])
        sites = sum(each.values.shape[1] for each in data)
        for k in order:
            earlier = tuple(fits[j].anomalies for j in order[: len(models)])
            with about(layout.subject(k)):
                fit = replace(self._reporting(fits[k], k, 2), earlier=earlier, models=(*models,))
                loans = tuple(fits[j].loans for j in order[: len(models)])
                fit = through(DEPENDENCE, replace(fit, earlier_loans=loans))
            own, record = data[k], _record(data[k], fit)
            values = own.values.taken(np.argsort(self.rows))
            examples = KeptFields.of(values, plans[k].steps, own.runs, sites)
            labels = own.frame, own.cells, fit.plan.timeline
            models.append(Model(*labels, *grouped(fit.layers), record, examples, own.lattice))
        return Multivariate(layout.reordered(order), tuple(models)), order

    def completions(self, data: Sequence[Data], trials: int) -> list[np.ndarray]:
        """Of each quantity, from a model of fields whose gaps were drawn roughly."""
        names = [*map(self.layout.subject, range(len(data)))]
        how = self.requests[0].forcing, names, bool(self.requests[0].prior)
        _, data = self._latent(data, plan_time(data, *how), True)
        for _ in range(trials):
            plans = plan_time(data, *how)
            whole, order = self.models(data, plans)
            drawn = completions(
                whole.last, [data[k].observed for k in order], plans[0].steps, _COMPLETIONS
            )
            drawn = [drawn[order.index(k)] for k in range(len(data))]
            data = _completed(data, [each[0] for each in drawn])
        return drawn

    def _latent(
        self, data: Sequence[Data], plans: Sequence[Plan], in_gaps: bool
    ) -> tuple[list[Fit], list[Data]]:
        """Each after its warp, with its hidden values drawn: also, if asked, those `in_gaps`."""
        fits, incomplete = [], []
        for k, (own, plan, request) in enumerate(zip(data, plans, self.requests, strict=True)):
            with about(self.layout.subject(k)):
                warn_of_saturation(plan, request.bounds)
                options, points = self._options(k, 0, own.values), own.cells.points
                ordering = maximin(points, request.neighbors)
                start = Training(own.values, plan.steps, ordering, Pools(points, ordering.order))
                fits.append(
                    fit := through(WARP, Fit(own, plan, request, options, start, start, start))
                )
            hiding = own.values.survey.span, own.lattice, own.gaps if in_gaps else None
            incomplete.append(
                Incomplete(
                    fit.training, Censoring(fit.warp or Warp.straight(), *hiding), plan, own.known
                )
            )
        data = [*data]
        for k, values in enumerate(imputed(incomplete, self.layout, options)):
            latent = replace(fits[k].training, values=values)
            fit = replace(fits[k], training=latent, latent=latent)
            if in_gaps and data[k].gaps is not None:
                (data[k],) = _completed([data[k]], [_in_units(fit).whole])
            # The margins are those of the values before rounding.
            own = data[k] if data[k].lattice is None else replace(data[k], values=_in_units(fit))
            fits[k] = replace(fit, data=own)
        return fits, data

    def _reporting(self, fit: Fit, quantity: int, part: int) -> Fit:
        return replace(fit, options=self._options(quantity, part, fit.data.values))

    def _options(self, quantity: int, part: int, values: Table) -> Options:
        """For that `part` of the stages."""
        own = self.requests[quantity]
        bar = self.bar.next(titles(own)[part], self.layout.subject(quantity))
        # Of a long record only a sample is searched on, which costs more to send than to use.
        workers = Workers(own.client if values.is_whole else None)
        return Options(own.method, own.parameters, own.device, workers, bar)


def _with_loans(fits: Sequence[Fit], lenders: Sequence[Sequence[Lender]]) -> list[Fit]:
    loans, found = loans_of(lenders, fits[0].plan, [fit.warp is not None for fit in fits]), []
    for fit, own in zip(fits, loans, strict=True):
        fit, timeline, design = replace(fit, loans=own), fit.plan.timeline, fit.plan.design
        if (forced := [x for x in fit.lenders if x.translation]) and timeline and design:
            how = fit.plan.steps, fit.limits, len(timeline.forcing), bool(design.harmonics[0])
            responses = Responses(forced, *how)
            timeline = replace(timeline, borrowed=tuple(map(tuple, responses.ends.tolist())))
            fit = replace(fit, responses=responses, plan=replace(fit.plan, timeline=timeline))
        found.append(fit)
    return found


def _in_units(fit: Fit) -> Table:
    """Its latent values."""
    layers, steps = fit.latent.layers, fit.plan.steps
    return fit.latent.values.mapped(lambda piece: inverse(layers, piece.values, steps.of(piece)))


def _completed(data: Sequence[Data], drawn: Sequence[np.ndarray]) -> list[Data]:
    """With the `drawn` values in their gaps."""
    found = [*data]
    for k, (own, values) in enumerate(zip(data, drawn, strict=True)):
        if own.gaps is not None:
            values = values if own.lattice is None else own.lattice.rounded(values)
            found[k] = replace(own, values=Table.of(np.where(own.gaps, values, own.values.whole)))
    return found


def _read_all(fields: Fields, asked: Request) -> tuple[Layout, list[Request], list[Data]]:
    layout, arrays = split(fields, asked.dim, asked.levels, asked.time, asked.where)
    requests, subjects = asked.by_quantity(layout), [*map(layout.subject, range(len(arrays)))]
    present = steps_present(arrays, asked)
    beside = fields.variables if isinstance(fields, xr.Dataset) else {}
    grids, data = sum(locate(da, **asked.where).x.size for da in arrays), []
    for da, request, subject in zip(arrays, requests, subjects, strict=True):
        with about(subject):
            data.append(_read(da, request, present, grids, beside))
    return layout, requests, data


def _read(
    da: xr.DataArray, request: Request, present: xr.Variable | None, grids: int, beside: Variables
) -> Data:
    """`grids` counts the grid cells of all quantities."""
    positions = locate(da, **request.where)
    replicates = replicate_dims(da, positions, request.dim, time_dim(da, request.time))
    fields = da.size // positions.x.size
    _require_room(fields, grids, request, 40 * grids * min(fields, piece_length(grids)))
    data = read(
        da,
        positions,
        replicates,
        missing=request.missing,
        time=request.time,
        standardize=request.standardize,
        bounds=request.bounds,
        present=present,
        sites=grids,
        client=request.client,
        beside=beside,
    )
    data = data.with_lattice() if request.method == "adaptive" else data
    if request.texture:  # so that a refusal comes before the work
        raster_of(data)
    advise(da, data, replicates, request)
    return data


def _record(data: Data, fit: Fit) -> Record:
    outcome, priors = fit.outcome, fit.request.prior
    assert outcome is not None
    return Record(
        replicates={str(dim): size for dim, size in data.members.sizes.items()},
        dropped=data.dropped,
        fixed=tuple(fit.request.parameters),
        converged=outcome.converged,
        log_marginal_likelihood=outcome.log_likelihood,
        curve=outcome.curve,
        filled=0.0 if data.gaps is None else float(data.gaps.mean()),
        priors=tuple(map(described, priors)),
        borrowed={
            part: tuple(round(own.get(k, 0.0), 3) for k in range(len(priors)))
            for part, own in fit.borrowed.items()
        },
    )


def _require_room(fields: int, cells: int, request: Request, needed: float) -> None:
    require_memory(
        needed,
        f"Fitting {counted(fields, 'field')} of {counted(cells, 'cell')} with "
        f"{option('neighbors', request.neighbors)}",
        "Fit a region or a coarser grid, or use fewer fields or neighbours.",
    )
