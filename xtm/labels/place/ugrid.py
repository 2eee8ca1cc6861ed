"""UGRID meshes, whose fields name a mesh and a place on it instead of coordinates."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtm.labels import cf
from xtm.labels.place import detection

_NO_NODE = -1


def mesh_variables(ds: xr.Dataset) -> set[Hashable]:
    """The topologies, and all that they name."""
    meshes = {n: v for n, v in ds.variables.items() if cf.text(v, "cf_role") == "mesh_topology"}
    named = {
        word
        for mesh in meshes.values()
        for key, text in mesh.attrs.items()
        if key.endswith(("_coordinates", "_connectivity"))
        for word in str(text).split()
    }
    return {n for n, v in ds.variables.items() if n in meshes or n in named or _is_connectivity(v)}


def with_centers(ds: xr.Dataset) -> xr.Dataset:
    """Faces and edges that hold fields, but have no positions, get the mean of their nodes'."""
    for da in list(ds.data_vars.values()):
        name, place = str(da.attrs.get("mesh")), cf.text(da.variable, "location")
        mesh = ds[name].attrs if name in ds.variables else {}
        links, nodes = (
            mesh.get(f"{place}_node_connectivity"),
            str(mesh.get("node_coordinates")).split(),
        )
        if len(nodes) != 2 or not {links, *nodes} <= ds.variables.keys():
            continue
        along = [dim for dim in ds[links].dims if dim in da.dims]
        placed = {ds[other].dims for other in detection.position_variables(ds)}
        if len(along) == 1 and (along[0],) not in placed:
            corners = ds[links].variable.transpose(along[0], ...)
            own = {f"{name}_{place}_{n}": _center(ds[n].variable, corners, n) for n in nodes}
            ds = ds.assign_coords(own)
    return ds


def with_gaps_as_nan(variable: xr.Variable) -> xr.Variable:
    """A table of connectivity, as xarray decodes it; any other variable as it is."""
    fill = variable.attrs.get("_FillValue")
    if fill is None or not _is_connectivity(variable):
        return variable
    return variable.copy(data=np.where(variable.values == fill, np.nan, variable.values))


def encoding_of(variable: xr.Variable) -> dict[str, object]:
    """Readers want indices as integers, which xarray makes floats if some are absent."""
    is_decoded = _is_connectivity(variable) and variable.dtype.kind == "f"
    return {"dtype": "int32", "_FillValue": np.int32(_NO_NODE)} if is_decoded else {}


def _is_connectivity(variable: xr.Variable) -> bool:
    return cf.text(variable, "cf_role").endswith("_connectivity")


def _center(of_nodes: xr.Variable, corners: xr.Variable, name: str) -> xr.Variable:
    index = with_gaps_as_nan(corners).values - corners.attrs.get("start_index", 0)
    is_node = (index >= 0) & (index < of_nodes.size)
    values = np.where(is_node, of_nodes.values[np.where(is_node, index, 0).astype(int)], np.nan)
    if detection.evidence(name, of_nodes, detection.LON) and not detection.says_radians(of_nodes):
        values = values[:, :1] + (values - values[:, :1] + 180) % 360 - 180  # across the seam
    attrs = {
        key: of_nodes.attrs[key] for key in ("standard_name", "units") if key in of_nodes.attrs
    }
    for direction in (detection.LON, detection.LAT):
        if detection.evidence(name, of_nodes, direction):
            attrs["standard_name"] = direction.standard_name
    return xr.Variable(corners.dims[:1], np.nanmean(values, axis=1), attrs)
