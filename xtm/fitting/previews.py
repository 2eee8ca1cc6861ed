"""The first steps of a fit on their own: the anomalies, and the order."""

from typing import Any

import numpy as np
import xarray as xr

from xtm.fitting.reading import read
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels.cells import select_cells
from xtm.labels.coordinates import locate
from xtm.labels.dimensions import Dims, replicate_dims, require_array
from xtm.labels.frame import Frame
from xtm.labels.ranks import labelled_ranks
from xtm.margins.climate import steady_climate
from xtm.margins.steps import Steps
from xtm.notices import warn


def warn_of_one_field() -> None:
    warn(
        "One field cannot show each cell's mean and spread, so one mean and one sd are used for "
        "all cells, and samples need not keep this field's pattern. If you know the climatology, "
        "pass standardize=(mean, sd)."
    )


def standardized(da: xr.DataArray, dim: Dims, where: dict[str, Any], missing: str) -> xr.DataArray:
    positions = locate(require_array(da, "The input"), **where)
    replicates = replicate_dims(da, positions.dims, dim, None)
    data = read(da, positions, replicates, missing=missing)
    if len(data.values) == 1:
        warn_of_one_field()
    cells, frame = data.cells, data.frame
    climate = steady_climate(
        data.distinct().values, Pools(cells.points, maximin(cells.points, 1).order)
    )
    anomalies = climate.standardize(data.values, Steps.independent(len(data.values)))
    shape = *(da.sizes[d] for d in replicates), *frame.shape
    on_grid = cells.spread(anomalies.astype(frame.dtype), 0 * cells.fill).reshape(shape)
    attrs = {"long_name": f"standardized anomaly of {da.name or 'the field'}", "units": "1"}
    own = {n: c for n, c in da.coords.items() if not set(c.dims).isdisjoint(replicates)}
    return frame.dress(on_grid, tuple(replicates), {}, attrs).assign_coords(own).transpose(*da.dims)


def ranks(da: xr.DataArray, where: dict[str, Any]) -> xr.DataArray:
    positions = locate(require_array(da, "The input"), **where)
    others = [dim for dim in da.dims if dim not in positions.dims]
    present = da.variable.notnull().any(others).values.ravel() & ~np.isnan(positions.points).any(
        axis=1
    )
    if not present.any():
        raise ValueError("Every value is NaN. Check the selection and the mask.")
    cells = select_cells(np.zeros((1, len(present))), positions, present, ~present)
    return labelled_ranks(Frame.of(da, positions, others), cells, maximin(cells.points, 1))
