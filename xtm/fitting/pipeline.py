"""The steps of a fit, in order."""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from xtm.emulator import Emulator
from xtm.emulator.stages import Record, Stages
from xtm.fitting.bounded import fit_bounded, match_quantiles
from xtm.fitting.forced import plan_time
from xtm.fitting.previews import warn_of_one_field
from xtm.fitting.reading import Data, read
from xtm.fitting.request import Request
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels.coordinates import locate
from xtm.labels.dimensions import replicate_dims, require_array
from xtm.labels.hints import hint_bounds, hint_time
from xtm.margins.margins import fit_margins
from xtm.memory import require_memory
from xtm.notices import counted, warn
from xtm.transport.learn import Learned, Options, learn
from xtm.transport.map import memory_needed
from xtm.transport.workers import Workers

_TOO_WIDE = 1.5


def run(da: xr.DataArray, request: Request) -> Emulator:
    da = require_array(da, "The input")
    positions = locate(da, **request.where)
    replicates = replicate_dims(da, positions.dims, request.dim, request.time)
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
    sizes = {dim: da.sizes[dim] for dim in replicates}
    _advise(data, sizes, request)
    with tqdm(desc="Fitting", unit=" steps", leave=False, disable=not request.progress) as bar:
        options = Options(
            request.method, request.parameters, request.device, Workers(request.client), bar.update
        )
        return Emulator(_fit_stages(data.distinct(), sizes, request, options))


def _require_room(fields: int, cells: int, request: Request, needed: float) -> None:
    require_memory(
        needed,
        f"Fitting {counted(fields, 'field')} of {counted(cells, 'cell')} with "
        f"neighbors={request.neighbors}",
        "Fit a region or a coarser grid, or use fewer fields or neighbours.",
    )


def _advise(data: Data, sizes: dict[Hashable, int], request: Request) -> None:
    if len(data.values) == 1 and data.known is None:
        warn_of_one_field()
    if request.bounds is None:
        hint_bounds(data.values, data.frame.attrs if data.known is None else {})
    if request.time is None:
        hint_time(data.values, sizes)


def _fit_stages(
    data: Data, sizes: dict[Hashable, int], request: Request, options: Options
) -> Stages:
    points, values = data.cells.points, data.values
    plan = plan_time(data, request.forcing)
    steps, design = plan.steps, plan.design
    ordering = maximin(points, request.neighbors)
    pools = Pools(points, ordering.order)
    if request.bounds is None:
        margins, latent = fit_margins(values, steps, design, pools, data.known), values
    else:
        margins, latent = fit_bounded(
            values, request.bounds, steps, design, ordering, pools, options
        )
    if plan.areas is not None:
        margins = margins.with_swing(latent, plan.as_new, plan.areas)
    innovations = np.ascontiguousarray(margins.training_innovations(latent, plan.as_new))
    _require_anomalies(innovations, data)
    centered = data.known is None and design is None and len(values) > 1
    learned = learn(pools, ordering, innovations, centered, options)
    _warn_of_faults(learned)
    if request.bounds is not None:
        margins = match_quantiles(margins, learned.map, values, steps)
    record = Record(
        replicates={str(dim): size for dim, size in sizes.items()},
        standardized=data.known is None,
        dropped=data.dropped,
        fixed=tuple(request.parameters),
        converged=learned.converged,
        log_marginal_likelihood=learned.map.links.log_likelihood,
        curve=learned.curve,
    )
    return Stages(data.frame, data.cells, margins, learned.map, plan.timeline, record)


def _require_anomalies(innovations: np.ndarray, data: Data) -> None:
    if not innovations.any():
        raise ValueError(
            "The fields equal the mean given in standardize=, so there is nothing to learn."
        )
    if data.known is not None and abs(innovations.mean()) > 5 * innovations.std() > 0:
        warn(
            f"The fields were given as anomalies, but their mean is {innovations.mean():.4g} and "
            f"their sd {innovations.std():.4g}. Samples will centre on zero; use standardize=True."
        )


def _warn_of_faults(learned: Learned) -> None:
    if not learned.converged:
        warn(
            "Training did not converge; the best values found are used. Check the samples with "
            "model.evaluate and model.plot, or hold an unstable parameter with parameters=."
        )
    if learned.spread > _TOO_WIDE:
        remedy = "" if learned.map.method == "adaptive" else ', and try method="adaptive"'
        warn(
            f"Samples of this model are about {learned.spread:.1f} times as wide as the training "
            f"fields. Compare them with model.plot.fields before use{remedy}."
        )
