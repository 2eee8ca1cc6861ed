"""Half the mean squared difference between cells, against their distance."""

from typing import Any

import numpy as np
import xarray as xr

from xtm.geometry.ordering import Ordering

_PAIRS = 3000
_DISTANCE_BINS = 12


def pairs_of_cells(ordering: Ordering) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of cells at all distances: cells from all through the order, each with a neighbour."""
    cells, count = ordering.neighbors.shape
    if cells == 1:
        return np.empty(0, dtype=int), np.empty(0, dtype=int)
    generator = np.random.default_rng(0)
    ranks = (cells ** np.sqrt(generator.random(_PAIRS))).astype(int)
    which = (np.minimum(ranks, count) * generator.random(_PAIRS) ** 2).astype(int)
    return ordering.order[ranks], ordering.order[ordering.neighbors[ranks, which]]


def variogram(distance: np.ndarray, halves: np.ndarray, planar: bool, units: Any) -> xr.DataArray:
    edges = np.histogram_bin_edges(np.log(distance), _DISTANCE_BINS)
    bins = np.unique(np.digitize(np.log(distance), edges[1:-1]), return_inverse=True)[1]
    middle, *curves = (np.bincount(bins, row) / np.bincount(bins) for row in (distance, *halves))
    attrs = {"long_name": "semivariance of departures from the mean"}
    return xr.DataArray(
        np.stack(curves),
        {
            "source": ["held out", "emulated"],
            "distance": ("distance", middle, {} if planar else {"units": "km"}),
        },
        ("source", "distance"),
        attrs=attrs if units in (None, "1") else {**attrs, "units": f"({units})^2"},
    )
