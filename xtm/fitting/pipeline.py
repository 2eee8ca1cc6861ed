"""A fit from end to end: read and check the input, fit the layers, and report."""

import math
from collections.abc import Sequence

import xarray as xr

from xtm.emulator import Emulator
from xtm.fitting.advice import advise, warn_of_saturation
from xtm.fitting.forced import plan_time
from xtm.fitting.layers import Margins, fit_dependence, fit_margins, stages_of
from xtm.fitting.quantities import order_of_drawing, paired
from xtm.fitting.reading import Data, read
from xtm.fitting.request import Request
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.place.coordinates import locate
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.splitting import split
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record
from xtm.model.multivariate import Multivariate
from xtm.notices import about, counted, each_once, warn
from xtm.system import progress
from xtm.system.memory import require_memory
from xtm.transport.map import memory_needed
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import Outcome

_TOO_WIDE = 1.5


@each_once()
def run(fields: Fields, asked: Request) -> Emulator:
    _require_room_to_read(fields, asked)
    layout, arrays = split(fields, asked.dim, asked.levels, asked.time, asked.where)
    requests, subjects = asked.by_quantity(layout), [*map(layout.subject, range(len(arrays)))]
    data = []
    for da, request, subject in zip(arrays, requests, subjects, strict=True):
        with about(subject):
            data.append(_read(da, request))
    data = paired(data, subjects)
    count, sites = len(data[0].values), sum(each.values.shape[1] for each in data)
    _require_room(count, sites, asked, memory_needed(asked.method, count, sites, asked.neighbors))
    plans = plan_time(data, asked.forcing, subjects)

    stages = [stages_of(request) for request in requests]
    with progress.fitting(
        sum(len(stage) for own in stages for stage in own), asked.progress
    ) as bar:

        def options(k: int, part: int) -> Options:
            how = asked.method, requests[k].parameters, asked.device
            return Options(*how, Workers(asked.client), bar.next(stages[k][part], subjects[k]))

        margins: list[Margins] = []
        for k, subject in enumerate(subjects):
            with about(subject):
                warn_of_saturation(plans[k], requests[k].bounds)
                margins.append(fit_margins(data[k], plans[k], requests[k], options(k, 0)))
        order, models = order_of_drawing(layout, margins), list[Model]()
        for k in order:
            earlier = [margins[j] for j in order[: len(models)]]
            with about(subjects[k]):
                layers, outcome = fit_dependence(
                    data[k], plans[k], margins[k], earlier, options(k, 1)
                )
                _warn_of_faults(outcome, asked.method)
            record = _record(data[k], [*requests[k].parameters], outcome)
            examples = KeptFields.of(data[k].values, data[k].runs, sites)
            labels = data[k].frame, data[k].cells, plans[k].timeline
            models.append(Model(*labels, layers, record, examples))
    return Emulator(Multivariate(layout.reordered(order), tuple(models)))


def _read(da: xr.DataArray, request: Request) -> Data:
    positions = locate(da, **request.where)
    replicates = replicate_dims(da, positions, request.dim, time_dim(da, request.time))
    cells = positions.x.size
    _require_room(da.size // cells, cells, request, 40 * da.size)
    data = read(
        da,
        positions,
        replicates,
        missing=request.missing,
        time=request.time,
        standardize=request.standardize,
        bounds=request.bounds,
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
    )


def _require_room_to_read(fields: Fields, request: Request) -> None:
    """Of several quantities; one is checked when its grid is known."""
    if isinstance(fields, xr.DataArray) and request.levels is not None:
        fields = fields.to_dataset(name="values")
    if isinstance(fields, xr.Dataset):
        values = sum(da.size for da in fields.values())
        remedy = "Fit a region or a coarser grid, or fewer variables, levels or fields."
        require_memory(40 * values, f"Fitting {counted(values, 'value')}", remedy)


def _require_room(fields: int, cells: int, request: Request, needed: float) -> None:
    require_memory(
        needed,
        f"Fitting {counted(fields, 'field')} of {counted(cells, 'cell')} with "
        f"neighbors={request.neighbors}",
        "Fit a region or a coarser grid, or use fewer fields or neighbours.",
    )


def _warn_of_faults(outcome: Outcome, method: str) -> None:
    if not outcome.converged:
        warn(
            "Training did not converge; the best values found are used. Check the samples with "
            "model.evaluate and model.plot, or hold an unstable parameter with parameters=."
        )
    if math.isinf(outcome.spread):
        warn(
            "Samples of this model can grow without limit, and drawing will then fail. If many "
            'values sit on a floor or a ceiling, pass bounds=; or try method="gaussian".'
        )
    elif outcome.spread > _TOO_WIDE:
        remedy = "" if method == "adaptive" else ', and try method="adaptive"'
        warn(
            f"Samples of this model are about {outcome.spread:.1f} times as wide as the training "
            f"fields. Compare them with model.plot.fields before use{remedy}."
        )
