"""A fit from end to end: read and check the input, fit the layers, and report."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr

from xtm.emulator import Emulator
from xtm.fitting.advice import advise, warn_of_extrapolation, warn_of_saturation
from xtm.fitting.doubt import with_doubt
from xtm.fitting.forced import Plan, plan_time
from xtm.fitting.gaps import (
    resting_on_piles,
    roughly_completed,
    steps_present,
    trials_needed,
)
from xtm.fitting.layers import Margins, fit_dependence, fit_margins, margins_of, stages_of
from xtm.fitting.linked import redrawn_together
from xtm.fitting.quantities import order_of_drawing, paired
from xtm.fitting.reading import Data, in_memory, read
from xtm.fitting.request import Request
from xtm.fitting.trees import from_tree
from xtm.labels.forcing.reading import as_dataset
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.place.areas import Variables
from xtm.labels.place.coordinates import locate
from xtm.labels.variables.layout import Fields, Layout
from xtm.labels.variables.splitting import split
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record, grouped
from xtm.model.multivariate import Multivariate
from xtm.notices import about, counted, each_once, option, phrase, quietly, warn
from xtm.observations.sampler import completions
from xtm.system import progress
from xtm.system.memory import require_memory
from xtm.tables.sources import scheduler_for_fit
from xtm.tables.table import Table, piece_length
from xtm.transport.map import memory_needed
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import Outcome

_TOO_WIDE, _COMPLETIONS = 1.5, 3


@each_once()
def run(fields: Fields | xr.DataTree, asked: Request) -> Emulator:
    with dask.config.set(scheduler=asked.client or scheduler_for_fit()):
        if isinstance(fields, xr.DataTree):
            fields, asked = from_tree(fields, asked)
        if asked.is_forced:  # it may be a mean of the input, which the cluster is to work out
            asked = replace(asked, forcing=as_dataset(asked.forcing))
        layout, requests, data = _read_all(fields, asked)
    subjects = [*map(layout.subject, range(len(data)))]
    data = paired(data, subjects)
    if gappy := sum(each.gaps is not None for each in data):
        data = [replace(own, values=in_memory(own.values)) for own in data]
    count, sites = len(data[0].values), sum(each.values.shape[1] for each in data)
    at_once = min(count, data[0].values.length)
    _require_room(count, sites, asked, memory_needed(asked.method, at_once, sites, asked.neighbors))
    stages = sum(len(part) for request in requests for part in stages_of(request))
    if not gappy:
        plans = plan_time(data, asked.forcing, subjects)
        with progress.fitting(stages, asked.progress) as bar:
            return Emulator(_Fit(layout, requests, bar).models(data, plans)[0])
    trial = [*map(resting_on_piles, requests, data)]
    stages += gappy + trials_needed(data) * sum(
        len(part) for request in trial for part in stages_of(request)
    )
    with progress.fitting(stages, asked.progress) as bar:
        with quietly():
            drawn = _Fit(layout, trial, bar).completions(data)
        data = [
            replace(own, values=Table.of(each[0])) for own, each in zip(data, drawn, strict=True)
        ]
        plans = plan_time(data, asked.forcing, subjects)
        for own, plan, subject in zip(data, plans, subjects, strict=True):
            with about(subject):
                warn_of_extrapolation(own, plan)
        whole, order = _Fit(layout, requests, bar).models(data, plans)
    models = (
        model if data[k].gaps is None else with_doubt(model, drawn[k], plans[k].steps)
        for k, model in zip(order, whole.models, strict=True)
    )
    return Emulator(replace(whole, models=tuple(models)))


class _Fit(NamedTuple):
    layout: Layout
    requests: Sequence[Request]
    bar: progress.Bar

    def options(self, quantity: int, stages: list[str], values: Table) -> Options:
        own, bar = self.requests[quantity], self.bar.next(stages, self.layout.subject(quantity))
        # Of a long record only a sample is searched on, which costs more to send than to use.
        workers = Workers(own.client if values.is_whole else None)
        return Options(own.method, own.parameters, own.device, workers, bar)

    def completions(self, data: Sequence[Data]) -> list[np.ndarray]:
        """Of each quantity, from a model of fields whose gaps were drawn roughly."""
        data, names = [*data], [*map(self.layout.subject, range(len(data)))]
        for k, plan in enumerate(plan_time(data, self.requests[0].forcing, names)):
            if data[k].gaps is not None:
                options = self.options(k, ["gaps"], data[k].values)
                data[k] = roughly_completed(data[k], plan, self.requests[k], options)
        for _ in range(trials_needed(data)):
            plans = plan_time(data, self.requests[0].forcing, names)
            whole, order = self.models(data, plans)
            drawn = completions(
                whole.last, [data[k].observed for k in order], plans[0].steps, _COMPLETIONS
            )
            drawn = [drawn[order.index(k)] for k in range(len(data))]
            data = [
                replace(own, values=Table.of(each[0]))
                for own, each in zip(data, drawn, strict=True)
            ]
        return drawn

    def margins(
        self, data: Sequence[Data], plans: Sequence[Plan]
    ) -> tuple[list[Margins], list[int]]:
        """And the order in which the quantities are drawn."""
        margins = list[Margins]()
        for k, request in enumerate(self.requests):
            with about(self.layout.subject(k)):
                warn_of_saturation(plans[k], request.bounds)
                options = self.options(k, stages_of(request)[0], data[k].values)
                margins.append(fit_margins(data[k], plans[k], request, options))
        order = order_of_drawing(self.layout, margins)
        in_order = [data[k].values for k in order], [margins[k] for k in order]
        for turn, latent in redrawn_together(*in_order, options).items():
            k = order[turn]
            warped = replace(margins[k].warped, values=latent)
            margins[k] = margins_of(warped, data[k], plans[k], self.requests[k])
        return margins, order

    def models(self, data: Sequence[Data], plans: Sequence[Plan]) -> tuple[Multivariate, list[int]]:
        """Of whole fields; and the order in which their quantities are drawn."""
        layout, (margins, order), models = self.layout, self.margins(data, plans), list[Model]()
        sites = sum(each.values.shape[1] for each in data)
        for k in order:
            request, earlier = self.requests[k], [margins[j] for j in order[: len(models)]]
            with about(layout.subject(k)):
                options = self.options(k, stages_of(request)[1], data[k].values)
                layers, outcome = fit_dependence(data[k], plans[k], margins[k], earlier, options)
                _warn_of_faults(outcome, request.method)
            record = _record(data[k], [*request.parameters], outcome)
            examples = KeptFields.of(data[k].values, plans[k].steps, data[k].runs, sites)
            labels = data[k].frame, data[k].cells, plans[k].timeline
            models.append(Model(*labels, *grouped(layers), record, examples))
        return Multivariate(layout.reordered(order), tuple(models)), order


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
    advise(da, data, replicates, request)
    return data


def _record(data: Data, fixed: Sequence[str], outcome: Outcome) -> Record:
    return Record(
        replicates={str(dim): size for dim, size in data.members.sizes.items()},
        dropped=data.dropped,
        fixed=tuple(fixed),
        converged=outcome.converged,
        log_marginal_likelihood=outcome.log_likelihood,
        curve=outcome.curve,
        filled=0.0 if data.gaps is None else float(data.gaps.mean()),
    )


def _require_room(fields: int, cells: int, request: Request, needed: float) -> None:
    require_memory(
        needed,
        f"Fitting {counted(fields, 'field')} of {counted(cells, 'cell')} with "
        f"{option('neighbors', request.neighbors)}",
        "Fit a region or a coarser grid, or use fewer fields or neighbours.",
    )


def _warn_of_faults(outcome: Outcome, method: str) -> None:
    if not outcome.converged:
        warn(
            "Training did not converge; the best values found are used. Check the samples with "
            f"{phrase('model.evaluate and model.plot', 'xtm evaluate')}, or hold an unstable "
            f"parameter with {option('parameters')}."
        )
    if math.isinf(outcome.spread):
        warn(
            "Samples of this model can grow without limit, and drawing will then fail. If many "
            f"values sit on a floor or a ceiling, pass {option('bounds')}; or try "
            f"{option('method', 'gaussian')}."
        )
    elif outcome.spread > _TOO_WIDE:
        remedy = "" if method == "adaptive" else f", and try {option('method', 'adaptive')}"
        warn(
            f"Samples of this model are about {outcome.spread:.1f} times as wide as the training "
            "fields. "
            f"{phrase('Compare them with model.plot.fields', 'Check them with xtm evaluate')} "
            f"before use{remedy}."
        )
