"""Each grid cell's area: as the file states it, or else from where the cells lie."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xtm.geometry.area import cell_sizes, lattice_sizes, polygon_areas, zone_areas
from xtm.geometry.locations import Locations
from xtm.geometry.space import on_sphere
from xtm.labels import cf
from xtm.labels.place.coordinates import Positions
from xtm.labels.values import without_quantities
from xtm.notices import counted, warn

Variables = Mapping[Hashable, xr.Variable]
AREAS = "xtm_cell_area"  # a coordinate that brings them to a fit, and that samples do not carry


def grid_areas(
    da: xr.DataArray, beside: Variables, positions: Positions, inside: np.ndarray
) -> np.ndarray:
    """(grid,): the share of each in the area of the cells `inside`, and 0 for the others.

    `beside` are the other variables of the Dataset, if `da` came in one.
    """
    stated = stated_areas(da, beside, positions)
    sizes = None if stated is None else stated.set_dims(positions.x.sizes).values.ravel()
    if (
        sizes is not None
        and (bad := np.flatnonzero(inside & ~(np.isfinite(sizes) & (sizes > 0)))).size
    ):
        warn(
            f"The cell areas or bounds give no positive area for {counted(len(bad), 'cell')} with "
            f"values, at {positions.describe(bad)}. All areas are worked out from the cells' "
            "positions instead. To use them, correct them there."
        )
        sizes = None
    placed, x, y = positions.placed, positions.x.values.ravel(), positions.y.values.ravel()
    if (
        sizes is None
        and (on_lattice := lattice_sizes(x[placed], y[placed], positions.planar)) is not None
    ):
        sizes = np.zeros(len(x))
        sizes[placed] = on_lattice
    if sizes is None:
        locations = Locations(positions.points[inside])
        own, place = cell_sizes(locations.tree.data)[locations.number], locations.number
    else:  # a column that is repeated at 360° counts once, but each cell of a pole's row counts
        east = x if positions.planar else np.round(x, 6) % 360
        own, place = sizes[inside], np.unique((east + 1j * y)[inside], return_inverse=True)[1]
    shares = np.zeros(len(inside))
    shares[inside] = own / np.bincount(place)[place]
    return shares / shares.sum()


def stated_areas(da: xr.DataArray, beside: Variables, positions: Positions) -> xr.Variable | None:
    """From ``cell_measures``, a variable whose standard name is cell_area, or the cells' bounds."""
    variables = {**beside, **da.coords.variables}
    measured = _measured(da, variables, positions)
    return _bounded(variables, positions) if measured is None else measured


def _measure_of(variable: xr.Variable) -> str | None:
    """The name of the areas in its attribute ``cell_measures``."""
    measures = {**variable.encoding, **variable.attrs}.get("cell_measures", "")
    return match[1] if (match := re.search(r"area:\s*(\S+)", str(measures))) else None


def _measured(da: xr.DataArray, variables: Variables, positions: Positions) -> xr.Variable | None:
    standard = [n for n, v in variables.items() if cf.text(v, "standard_name") == "cell_area"]
    for name in (AREAS, _measure_of(da.variable), *standard):
        if name in variables and (found := _on_grid(variables[name], positions, 0)) is not None:
            return found
    return None


def _bounded(variables: Variables, positions: Positions) -> xr.Variable | None:
    bounds = []
    for (name, given), used in zip(
        positions.coords.items(), (positions.x, positions.y), strict=True
    ):
        own = variables.get(name, given)
        edges = variables.get({**own.encoding, **own.attrs}.get("bounds", f"{name}_bnds"))
        if edges is None or (edges := _on_grid(edges, positions, 1)) is None:
            return None
        is_radians = not positions.planar and abs(used).max() > 10 * abs(given.values).max()
        bounds.append(edges * (180 / np.pi) if is_radians else edges)
    x, y = bounds
    if x.shape[-1] == y.shape[-1] == 2:
        width, height = (abs(edges[..., 1] - edges[..., 0]) for edges in bounds)
        if positions.planar:
            return width * height
        across = (width > 180) & (width < 360)  # the bounds of a cell on the seam
        width = width.copy(data=np.where(across, 360 - width, width))
        return width * height.copy(data=zone_areas(y.values[..., 0], y.values[..., 1]))
    if x.dims != y.dims:
        return None
    east, north = x.values.ravel(), y.values.ravel()
    corners = (
        np.column_stack([east, north, 0 * east]) if positions.planar else on_sphere(north, east)
    )
    sizes = polygon_areas(corners.reshape(-1, x.shape[-1], 3))
    return xr.Variable(x.dims[:-1], sizes.reshape(x.shape[:-1]))


def _on_grid(variable: xr.Variable, positions: Positions, vertices: int) -> xr.Variable | None:
    """Along spatial dimensions, and the last if it has `vertices`. Joining files repeats it."""
    sizes, own = positions.x.sizes, variable.dims[: variable.ndim - vertices]
    spatial = [dim for dim in own if dim in sizes]
    if not spatial or any(variable.sizes[dim] != sizes[dim] for dim in spatial):
        return None
    first = variable.isel({dim: 0 for dim in own if dim not in sizes}).to_base_variable()
    return without_quantities(xr.DataArray(first)).variable.compute().astype(float)
