"""Whether a second input is on the model's level and in its projection."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.frame import Frame
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place import projections
from xtm.labels.place.coordinates import Positions
from xtm.labels.units import conversion
from xtm.notices import warn, xarray_note

_SCREEN_HEIGHT = 3.0  # m; models put "near the surface" at 1.5 m or at 2 m


def require_same_level(frame: Frame, da: xr.DataArray, what: str) -> None:
    ours = {n: v for n, v in _levels(frame.coords, frame.positions.dims).items() if v.size == 1}
    theirs = _levels(da.coords.variables, frame.positions.dims) if ours else {}
    for name, level in ours.items():
        # Under another name, only the units can tell that it is the same kind of level.
        other_name = name if name in theirs or len(theirs) != 1 else next(iter(theirs))
        if (other := theirs.get(other_name)) is None or (other_name in ours and other_name != name):
            continue
        units = [str(v.attrs.get("units", "")) for v in (other, level)]
        found, renamed = all(units) and conversion(*units), other_name != name
        given, fitted = np.ravel(other.values), level.values.item()
        scale = found.scale if found else 1.0
        if not (differ := ~np.isclose(given * scale, fitted, rtol=1e-4, atol=0)).any():
            continue
        fault = (
            f"{what} is at {other_name} = {f'{given[differ][0]:g} {units[0]}'.strip()}, but the "
            f"model was fitted at {name} = {f'{fitted:g} {units[1]}'.strip()}."
        )
        if renamed and not found:
            warn(f"{fault} These cannot be compared, and are taken as the same level.")
        elif name == "height" and max(fitted, given.max()) <= _SCREEN_HEIGHT:
            warn(f"{fault} They are taken as the same.")
        else:
            raise ValueError(
                f"{fault} Select the fitted level; or, to use it all the same, remove the "
                f"coordinate with .drop_vars({other_name!r}).{xarray_note()}"
            )


def require_same_projection(frame: Frame, da: xr.DataArray, what: str) -> None:
    ours = projections.mapping_of(frame.coords, frame.grid_mapping, frame.attrs)
    if fault := projection_fault(frame.positions, ours, da):
        raise ValueError(
            f"{what} is in another projection than the model's grid: by its grid mapping, {fault}. "
            "The same x and y are other places there, so reproject it to the model's grid."
        )


def projection_fault(positions: Positions, ours: Any, da: xr.DataArray) -> str | None:
    """How the grid mapping of `da` differs from `ours`, which is that of `positions`."""
    theirs = projections.mapping_of(da.coords, projections.grid_mapping(da), da.attrs)
    if not (positions.planar and ours and theirs):
        return None
    points = positions.points[positions.placed]
    units = str(next(iter(positions.coords.values())).attrs.get("units", "m"))
    scale = 1e3 if units.lower().startswith(("km", "kilomet")) else 1.0
    some = scale * points[:: -(-len(points) // 20)]
    return projections.displacement(ours, theirs, some, scale * positions.spacing)


def _levels(coords: Mapping[Any, xr.Variable], spatial: tuple[Hashable, ...]) -> dict[Any, Any]:
    return {
        name: variable
        for name, variable in coords.items()
        if variable.dtype.kind in "iuf"
        and variable.ndim <= 1
        and set(variable.dims).isdisjoint(spatial)
        and role_of(name, variable) is Role.LEVELS
    }
