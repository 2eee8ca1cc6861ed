"""The labels of one field, which dress arrays as DataArrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.attributes import carried, carried_coordinate, grid_mapping
from xtm.labels.coordinates import Positions

_GEOGRAPHIC = (("longitude", "degrees_east"), ("latitude", "degrees_north"))


@dataclass(frozen=True)
class Frame:
    """One field's dimensions, coordinates, name and attributes. Its cells, flattened, are the grid.

    Attributes
    ----------
    sizes : dict
        The spatial dimensions and any of length 1, in the input's order.
    coords : dict
    stacked : dict
        The levels of each dimension that has a MultiIndex.
    """

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    stacked: dict[Hashable, list[Hashable]]
    positions: Positions
    name: Hashable | None
    attrs: dict[str, Any]
    grid_mapping: Hashable | None
    dtype: np.dtype

    @classmethod
    def of(cls, da: xr.DataArray, positions: Positions, leading: list[Hashable]) -> "Frame":
        """`leading` names the dimensions along which the fields lie."""
        sizes = {dim: size for dim, size in da.sizes.items() if dim not in leading}
        stacked = {
            dim: list(da.indexes[dim].names)
            for dim in sizes
            if isinstance(da.indexes.get(dim), pd.MultiIndex)
        }
        coords = {
            name: carried_coordinate(variable)
            for name, variable in {**da.coords.variables, **positions.coords}.items()
            if set(variable.dims) <= set(sizes)
            and name not in stacked
            and not _holds_tuple(variable)
        }
        if not positions.planar:
            for name, (standard_name, units) in zip(positions.coords, _GEOGRAPHIC, strict=True):
                attrs = coords[name].attrs
                if str(attrs.get("units", "")).lower() in ("", "deg", "degree", "degrees"):
                    attrs.update(units=units)
                attrs.setdefault("standard_name", standard_name)
        single = da.dtype.kind == "f" and da.dtype.itemsize <= 4
        dtype = np.dtype(np.float32 if single else np.float64)
        return cls(
            sizes, coords, stacked, positions, da.name, carried(da.attrs), grid_mapping(da), dtype
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def dress(
        self,
        data: Any,
        leading: tuple[Hashable, ...],
        coords: Mapping[Any, Any],
        attrs: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Label `data`, shaped (*leading, *sizes). The frame's own labels yield to those given."""
        taken = {*leading, *coords}
        if clash := taken & {*self.positions.dims, *self.positions.coords}:
            raise ValueError(f"{clash.pop()!r} is a name of the grid. Choose another, with dim=.")
        kept = [dim for dim in self.sizes if dim not in taken]
        data = data[(..., *(slice(None) if dim in kept else 0 for dim in self.sizes))]
        own = {
            name: variable.copy()
            for name, variable in self.coords.items()
            if name not in taken and set(variable.dims) <= set(kept)
        }
        da = xr.DataArray(data, {**own, **coords}, (*leading, *kept))
        da.name, da.attrs = self.name, dict(self.attrs if attrs is None else attrs)
        if da.name in da.coords or da.name in da.dims:
            da.name = f"{da.name}_field"
        for dim, levels in self.stacked.items():
            if dim in kept:
                da = da.set_index({dim: tuple(levels)})
        if self.grid_mapping in da.coords:
            da.encoding["grid_mapping"] = self.grid_mapping
        return da


def _holds_tuple(variable: xr.Variable) -> bool:
    """As is left by selecting one entry of a MultiIndex; no file can hold it."""
    return (
        variable.dtype.kind == "O"
        and not variable.ndim
        and isinstance(variable.values.item(), tuple)
    )


def realizations(dim: Hashable, size: int) -> xr.Variable:
    attrs = {"standard_name": "realization", "long_name": "emulated ensemble member", "units": "1"}
    return xr.Variable((dim,), np.arange(size, dtype=np.int32), attrs)
