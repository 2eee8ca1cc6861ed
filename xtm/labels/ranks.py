"""The maximin order as a DataArray."""

import numpy as np
import xarray as xr

from xtm.geometry.ordering import Ordering
from xtm.labels.cells import Cells
from xtm.labels.frame import Frame


def labelled_ranks(frame: Frame, cells: Cells, ordering: Ordering) -> xr.DataArray:
    """Whole numbers, or floats with NaN if some cells are not modelled."""
    both = np.stack([ordering.rank, ordering.distance(cells.points)[ordering.rank]])
    rank, distance = cells.spread(both, np.full_like(cells.fill, np.nan)).reshape(2, *frame.shape)
    if not np.isnan(rank).any():
        rank = rank.astype(np.int32)
    attrs = {"long_name": "distance to the nearest earlier cell"}
    if not frame.positions.planar:
        attrs["units"] = "km"
    coords = {"distance": xr.Variable(tuple(frame.sizes), distance, attrs)}
    return frame.dress(rank, (), coords, {"long_name": "rank in the maximin order"}).rename("rank")
