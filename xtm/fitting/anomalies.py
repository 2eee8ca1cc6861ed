"""``da.tm.standardize``: the anomalies that a fit would learn from."""

from typing import Any

import xarray as xr

from xtm.fitting.advice import warn_of_one_field, warn_of_unlike
from xtm.fitting.reading import read
from xtm.geometry.ordering import maximin
from xtm.geometry.pooling import Pools
from xtm.labels import Dims
from xtm.labels.members.dimensions import replicate_dims
from xtm.labels.place.coordinates import locate
from xtm.labels.values import require_array
from xtm.layers.steps import Steps
from xtm.margins.climatology_fit import fit_climatology
from xtm.notices import option


def standardized(da: xr.DataArray, dim: Dims, where: dict[str, Any], missing: str) -> xr.DataArray:
    da = require_array(da, "The input")
    if missing == "fill":
        raise ValueError(
            f"{option('missing', 'fill')} needs a model: fit one, and complete the fields with "
            "model.fill."
        )
    positions = locate(da, **where)
    replicates = replicate_dims(da, positions, dim, None)
    data = read(da, positions, replicates, missing=missing)
    warn_of_unlike(da, data, replicates, dim is not None)
    if len(data.values) == 1:
        warn_of_one_field()
    cells, frame = data.cells, data.frame
    steps = Steps.independent(len(data.values))
    pools = Pools(cells.points, maximin(cells.points, 1).order)
    climatology, _ = fit_climatology(data.distinct().values, steps, None, pools)
    anomalies = climatology.standardize(data.values, steps).whole
    shape = *(da.sizes[d] for d in replicates), *frame.shape
    on_grid = cells.spread(anomalies.astype(frame.dtype), 0 * cells.fill).reshape(shape)
    attrs = {"long_name": f"standardized anomaly of {da.name or 'the field'}", "units": "1"}
    own = {n: c for n, c in da.coords.items() if not set(c.dims).isdisjoint(replicates)}
    return (
        frame.to_dataarray(on_grid, tuple(replicates), {}, attrs)
        .assign_coords(own)
        .transpose(*da.dims)
    )
