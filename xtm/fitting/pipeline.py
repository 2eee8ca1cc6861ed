"""A fit from end to end: read and check the input, fit the layers, and report."""

import math

import xarray as xr

from xtm.emulator import Emulator
from xtm.fitting.advice import advise, warn_of_saturation
from xtm.fitting.forced import plan_time
from xtm.fitting.layers import fit_layers, stages_of
from xtm.fitting.reading import read
from xtm.fitting.request import Request
from xtm.labels.members.dimensions import replicate_dims, time_dim
from xtm.labels.place.coordinates import locate
from xtm.labels.values import require_array
from xtm.model.kept_fields import KeptFields
from xtm.model.model import Model, Record
from xtm.notices import counted, warn
from xtm.system import progress
from xtm.system.memory import require_memory
from xtm.transport.map import memory_needed
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import Outcome

_TOO_WIDE = 1.5


def run(da: xr.DataArray, request: Request) -> Emulator:
    da = require_array(da, "The input")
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
    fields, cells = data.values.shape
    _require_room(
        fields, cells, request, memory_needed(request.method, fields, cells, request.neighbors)
    )
    advise(da, data, replicates, request)
    data = data.distinct()
    plan = plan_time(data, request.forcing)
    warn_of_saturation(plan, request.bounds)
    with progress.fitting(stages_of(request), request.progress) as shown:
        how = request.method, request.parameters, request.device
        options = Options(*how, workers=Workers(request.client), progress=shown)
        layers, outcome = fit_layers(data, plan, request, options)
    _warn_of_faults(outcome, request.method)
    record = Record(
        replicates={str(dim): da.sizes[dim] for dim in replicates},
        dropped=data.dropped,
        fixed=tuple(request.parameters),
        converged=outcome.converged,
        log_marginal_likelihood=outcome.log_likelihood,
        curve=outcome.curve,
    )
    examples = KeptFields.of(data.values, data.runs)
    return Emulator(Model(data.frame, data.cells, plan.timeline, layers, record, examples))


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
