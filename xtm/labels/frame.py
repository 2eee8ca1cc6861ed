"""The labels of one field, which dress arrays as DataArrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.attributes import carried, carried_coordinate
from xtm.labels.members.roles import Role, role_of
from xtm.labels.place.areas import AREAS
from xtm.labels.place.coordinates import Positions
from xtm.labels.place.projections import grid_mapping, is_grid_mapping
from xtm.labels.values import DAYS, ONE_DAY
from xtm.notices import option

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
    duration : str or None
        If the values are durations, their resolution, such as "ns". They are modelled in days.
    """

    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    stacked: dict[Hashable, list[Hashable]]
    positions: Positions
    name: Hashable | None
    attrs: dict[str, Any]
    grid_mapping: Hashable | None
    dtype: np.dtype
    duration: str | None = None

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
            and name not in (*stacked, AREAS)
            and not holds_tuple(variable)
        }
        if not positions.planar:
            for name, (standard_name, units) in zip(positions.coords, _GEOGRAPHIC, strict=True):
                attrs = coords[name].attrs
                if str(attrs.get("units", "")).lower() in (
                    "",
                    "deg",
                    "degree",
                    "degrees",
                    f"degrees {standard_name}",
                ):
                    attrs.update(units=units)
                attrs.setdefault("standard_name", standard_name)
        single = da.dtype.kind == "f" and da.dtype.itemsize <= 4
        dtype = np.dtype(np.float32 if single else np.float64)
        attrs, duration = carried(da.attrs), None
        if da.dtype.kind == "m":
            attrs["units"], duration = DAYS, np.datetime_data(da.dtype)[0]
        mapping = name if (name := grid_mapping(da)) in coords else None
        return cls(sizes, coords, stacked, positions, da.name, attrs, mapping, dtype, duration)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def is_incidental(self, name: Hashable) -> bool:
        """Whether a coordinate says which fields the training fields were, rather than where."""
        variable = self.coords[name]
        return (
            set(variable.dims).isdisjoint(self.positions.dims)
            and name not in (*self.positions.coords, self.grid_mapping)
            and role_of(name, variable) is not Role.LEVELS
        )

    def with_labels(self, labels: Mapping[Hashable, xr.Variable]) -> "Frame":
        """For results that stem from other fields, with those fields' own `labels`."""
        kept = {name: v for name, v in self.coords.items() if not self.is_incidental(name)}
        return replace(self, coords={**self._fitting(labels), **kept})

    def for_samples(self, observed: Mapping[Hashable, xr.Variable]) -> "Frame":
        """Without the name of a training member, and with the labels of what was `observed`."""
        own, coords = self._fitting(observed), dict(self.coords)
        for name in filter(self.is_incidental, self.coords):
            if role_of(name, coords[name]) is not Role.MEMBERS:
                coords[name] = own.get(name, coords[name])
            elif name not in self.sizes:  # a dimension without its index would clash with scalars
                del coords[name]
        return replace(self, coords=coords)

    def _fitting(self, labels: Mapping[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
        """A scalar that has the name of a dimension of length 1 becomes its index."""
        return {n: v.set_dims((n,)) if n in self.sizes else v for n, v in labels.items()}

    def as_input_type(self, da: xr.DataArray) -> xr.DataArray:
        """Values in the model's units, as durations if the input held those."""
        if self.duration is None:
            return da
        dtype = np.dtype(f"timedelta64[{self.duration}]")
        ticks = (da.data * float(ONE_DAY.astype(dtype).astype(np.int64))).round()
        durations = da.copy(deep=False, data=ticks.astype(dtype))
        del durations.attrs["units"]
        return durations

    def to_dataarray(
        self,
        data: Any,
        leading: tuple[Hashable, ...],
        coords: Mapping[Any, Any],
        attrs: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Label `data`, shaped (*leading, *sizes). The frame's own labels yield to those given."""
        taken = {*leading, *coords}
        if clash := taken & {*self.positions.dims, *self.positions.coords}:
            raise ValueError(
                f"{clash.pop()!r} is a name of the grid. Choose another, with {option('dim')}."
            )
        kept = [dim for dim in self.sizes if dim not in taken]
        data = data[(..., *(slice(None) if dim in kept else 0 for dim in self.sizes))]
        own = {
            name: _numeric(variable) if is_grid_mapping(variable) else variable.copy()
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


def _numeric(mapping: xr.Variable) -> xr.Variable:
    """A grid mapping's value means nothing, and Zarr 3 has no type for the usual character."""
    if mapping.ndim or mapping.dtype.kind in "iuf":
        return mapping.copy()
    return xr.Variable((), np.int32(0), mapping.attrs)


def holds_tuple(variable: xr.Variable) -> bool:
    """As is left by selecting one entry of a MultiIndex; no file can hold it."""
    return (
        variable.dtype.kind == "O"
        and not variable.ndim
        and isinstance(variable.values.item(), tuple)
    )


def realizations(dim: Hashable, size: int) -> xr.Variable:
    attrs = {"standard_name": "realization", "long_name": "emulated ensemble member", "units": "1"}
    return xr.Variable((dim,), np.arange(size, dtype=np.int32), attrs)
