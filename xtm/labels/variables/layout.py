"""Where each quantity lies in the user's Dataset or DataArray, and how results are put together."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.variables.carrying import Carried
from xtm.notices import label_of, option

Fields = xr.DataArray | xr.Dataset
Level = dict[Hashable, int]  # a position along each dimension of levels
NOT_MODELLED = -1


@dataclass(frozen=True)
class Variable:
    """One that is fitted.

    Attributes
    ----------
    levels : dict
        The sizes of its dimensions of levels, which may be none.
    dims : tuple
        Those of one field with all its levels, in the input's order.
    quantities : tuple
        For each level, its place in the order of drawing, or `NOT_MODELLED`.
    fixed : dict
        The one field of each level that is not modelled, being constant or masked throughout.
    """

    name: Hashable | None
    levels: dict[Hashable, int]
    dims: tuple[Hashable, ...]
    quantities: tuple[int, ...]
    fixed: Mapping[int, xr.Variable] = field(default_factory=dict)

    def each_level(self) -> Iterator[Level]:
        return (dict(zip(self.levels, at, strict=True)) for at in np.ndindex(*self.levels.values()))


@dataclass(frozen=True)
class Layout:
    """Of a model's inputs and results.

    Attributes
    ----------
    level_coords : dict
        The coordinates along the dimensions of levels.
    carried
        If the input was a Dataset: what it held besides fields.
    of_file
        If it was one variable of a file: what belongs to that, for the files that are written.
    """

    variables: tuple[Variable, ...]
    level_coords: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    carried: Carried | None = None
    of_file: Carried | None = None

    @classmethod
    def plain(cls, name: Hashable | None) -> "Layout":
        return cls((Variable(name, {}, (), (0,)),))

    @property
    def is_plain(self) -> bool:
        """Whether it is a DataArray without levels."""
        return self.carried is None and not self.variables[0].levels

    @property
    def places(self) -> dict[int, tuple[Variable, Level]]:
        """By quantity, in the input's order."""
        return {
            k: (variable, level)
            for variable in self.variables
            for k, level in zip(variable.quantities, variable.each_level(), strict=True)
            if k != NOT_MODELLED
        }

    @property
    def names(self) -> dict[int, str]:
        """Such as "t, level=850", by quantity, in the input's order."""
        return {
            k: self.name_of(variable.name, level) for k, (variable, level) in self.places.items()
        }

    def name_of(self, variable: Hashable | None, level: Level) -> str:
        labels = (
            f"{dim}={label_of(self.level_coords[dim].values[k]) if dim in self.level_coords else k}"
            for dim, k in level.items()
        )
        return ", ".join([*[str(variable)] * (variable is not None), *labels])

    def in_words(self, chains: Sequence[Sequence[int]]) -> str:
        """Such as "tmin ≤ tmax", of quantities that are in order."""
        each = (" ≤ ".join(str(self.places[k][0].name) for k in chain) for chain in chains)
        return " and ".join(dict.fromkeys(each))

    def subject(self, quantity: int) -> str | None:
        """What messages are to say that they are about."""
        return None if self.is_plain else self.names[quantity]

    def reordered(self, order: Sequence[int]) -> "Layout":
        """`order` lists the quantities as they are to be drawn."""
        place = {NOT_MODELLED: NOT_MODELLED} | {old: new for new, old in enumerate(order)}
        moved = (
            replace(v, quantities=tuple(map(place.__getitem__, v.quantities)))
            for v in self.variables
        )
        return replace(self, variables=tuple(moved))

    def join(
        self, arrays: Sequence[xr.DataArray], attrs: Mapping[str, Any], scores: bool = False
    ) -> Fields:
        """From each quantity's array. `attrs` are a Dataset's; normal `scores` carry nothing."""
        joined = {v.name: self._with_levels(v, arrays, scores) for v in self.variables}
        if self.carried is None:
            return next(iter(joined.values()))
        coords = {n: c for da in joined.values() for n, c in da.coords.variables.items()}
        indexes = {n: index for da in joined.values() for n, index in da.xindexes.items()}
        fields = {name: _listing(da, coords) for name, da in joined.items()}
        ds = xr.Dataset(fields, xr.Coordinates(coords, indexes), dict(attrs))
        return ds if scores else self.carried.rejoined(ds)

    def _with_levels(
        self, variable: Variable, arrays: Sequence[xr.DataArray], scores: bool
    ) -> xr.DataArray:
        first = arrays[next(k for k in variable.quantities if k != NOT_MODELLED)]
        if not variable.levels:
            return first
        if clash := variable.levels.keys() & {*first.dims, *first.coords}:
            raise ValueError(
                f"{clash.pop()!r} is a name of the levels. Choose another, with {option('dim')}."
            )

        def data(level: int, quantity: int) -> Any:
            if quantity != NOT_MODELLED:
                return arrays[quantity].data
            fixed = variable.fixed[level]
            fixed = xr.where(fixed.isnull(), np.nan, 0.0) if scores else fixed
            return (xr.zeros_like(first.variable) + fixed.astype(first.dtype)).data

        stacked = np.stack([data(*pair) for pair in enumerate(variable.quantities)])
        dims = *variable.levels, *first.dims
        own = {n: c.copy() for n, c in self.level_coords.items() if set(c.dims) <= set(dims)}
        stacked = stacked.reshape(*variable.levels.values(), *first.shape)
        da = xr.DataArray(stacked, first.coords, dims, first.name, first.attrs).assign_coords(own)
        da.name, da.encoding = first.name, dict(first.encoding)
        return da.transpose(..., *variable.dims, missing_dims="ignore", transpose_coords=False)


def _listing(da: xr.DataArray, coords: Mapping[Hashable, xr.Variable]) -> xr.Variable:
    """If some of the Dataset's scalar `coords` are not its own, a file is to say which are."""
    variable = da.variable.copy(deep=False)
    if any(not v.ndim and name not in da.coords for name, v in coords.items()):
        own = [n for n in da.coords if n not in (*da.dims, da.encoding.get("grid_mapping"))]
        variable.encoding["coordinates"] = " ".join(map(str, own)) or None
    return variable
