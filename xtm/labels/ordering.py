"""The maximin order as a DataArray."""

from typing import Any

import numpy as np
import xarray as xr

from xtm.geometry.ordering import maximin
from xtm.labels.frame import Frame
from xtm.labels.place.cells import select_cells
from xtm.labels.place.coordinates import locate
from xtm.labels.values import require_array
from xtm.tables.table import Table


def ranks(da: xr.DataArray, where: dict[str, Any]) -> xr.DataArray:
    """Whole numbers, or floats with NaN if some cells are not modelled."""
    da = require_array(da, "The input")
    positions = locate(da, **where)
    others = [dim for dim in da.dims if dim not in positions.dims]
    present = da.variable.notnull().any(others).values.ravel() & positions.placed
    if not present.any():
        raise ValueError("Every value is NaN. Check the selection and the mask.")
    cells = select_cells(
        Table.of(np.zeros((1, len(present)))), positions.rounded(), present, ~present
    )
    frame, ordering = Frame.of(da, positions, others), maximin(cells.points, 1)
    both = np.stack([ordering.rank, ordering.distance(cells.points)[ordering.rank]])
    rank, distance = cells.spread(both, np.full_like(cells.fill, np.nan)).reshape(2, *frame.shape)
    if not np.isnan(rank).any():
        rank = rank.astype(np.int32)
    attrs = {"long_name": "distance to the nearest earlier cell"}
    if not frame.positions.planar:
        attrs["units"] = "km"
    taken = {*frame.sizes, *frame.coords}
    name, to_earlier = (f"maximin_{n}" if n in taken else n for n in ("rank", "distance"))
    coords = {to_earlier: xr.Variable(tuple(frame.sizes), distance, attrs)}
    return frame.to_dataarray(rank, (), coords, {"long_name": "rank in the maximin order"}).rename(
        name
    )
