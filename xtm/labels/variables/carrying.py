"""What a Dataset holds besides fields, and how it rejoins the samples."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import xarray as xr

from xtm.labels.attributes import carried, carried_coordinate
from xtm.labels.place import ugrid
from xtm.labels.time.bounds import bounds_at
from xtm.labels.values import without_quantities
from xtm.labels.variables.sameness import the_same
from xtm.notices import warn

References = Mapping[Hashable, Mapping[str, str]]  # by variable: its attributes that name others

_BOUNDS = re.compile(r".*(b(ou)?nds|vertices).*", re.IGNORECASE)
_REFERRING = "bounds", "formula_terms", "cell_measures"


class Carried(NamedTuple):
    """The variables that are not fitted, with the Dataset's attributes."""

    others: xr.Dataset
    references: References

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        fitted: Collection[Hashable],
        replicates: Sequence[Hashable],
        leading: Sequence[Hashable],
    ) -> "Carried":
        """What differs among the members says nothing of new ones."""
        bounds, labels = cell_bounds(ds), {name for each in fitted for name in ds[each].coords}
        kept = {}
        for name in [name for name in ds.variables if name not in {*fitted, *labels}]:
            variable = without_quantities(ds[name].reset_coords(drop=True)).variable
            same = _without(variable, leading)
            if same is None and name in bounds:  # of times
                same = _without(variable, replicates)
            if same is not None:
                same = ugrid.with_gaps_as_nan(xr.Variable(same.dims, same.data, variable.attrs))
                kept[name] = carried_coordinate(same)
            elif name in ds.data_vars and name not in bounds:
                warn(
                    f"{name!r} is not a field of numbers on the map, and is left out of the "
                    "samples."
                )
        times = {
            dim: carried_coordinate(ds[dim].variable)
            for dim in leading
            if any(dim in variable.dims for variable in kept.values())
        }
        others = xr.Dataset(kept, times, carried(ds.attrs))
        references = {name: own for name, v in ds.variables.items() if (own := references_of(v))}
        return cls(others.set_coords([name for name in kept if name in ds.coords]), references)

    def rejoined(self, ds: xr.Dataset) -> xr.Dataset:
        """`ds` with these variables, and with each reference whose variables are then all there."""
        others = self.others
        for dim in [dim for dim in others.indexes if dim in ds.dims]:
            others = self._at(others, dim, ds)
        taken = {*ds.variables, *ds.dims}
        new = {name: v.copy() for name, v in others.variables.items() if name not in taken}
        ds = ds.assign(new).set_coords([name for name in new if name in others.coords])
        for name in new:
            ds[name].encoding |= ugrid.encoding_of(new[name])
        for name in self.references.keys() & ds.variables.keys():
            for key, text in self.references[name].items():
                if {*named_in(text)} <= ds.variables.keys():
                    ds[name].attrs[key] = text
                    if key == "bounds":  # or xarray would list every scalar coordinate on them
                        ds[text].encoding["coordinates"] = None
        return ds

    def _at(self, others: xr.Dataset, dim: Hashable, ds: xr.Dataset) -> xr.Dataset:
        """At the times of `ds`. Of times that are new, only the bounds can be told."""
        ours, theirs = others.indexes[dim], ds.indexes.get(dim)
        if theirs is not None and ours.is_unique and (at := ours.get_indexer(theirs)).min() >= 0:
            return others.isel({dim: at})
        bounds = others.variables.get(name := self.references.get(dim, {}).get("bounds"))
        if (
            theirs is None
            or bounds is None
            or bounds.dims[:1] != (dim,)
            or bounds.shape[1:] != (2,)
        ):
            return others.drop_dims([dim])
        new = bounds_at(ds[dim].variable, others[dim].variable, bounds.values)
        if new is None:
            return others.drop_dims([dim])
        variable = carried_coordinate(xr.Variable(bounds.dims, new, bounds.attrs))
        return others.drop_dims([dim]).assign({name: variable})


def cell_bounds(ds: xr.Dataset) -> set[Hashable]:
    """Those that are declared, or named as such."""
    others = (v for name, v in ds.data_vars.variables.items() if not _BOUNDS.fullmatch(str(name)))
    no_vertices = {dim for variable in others for dim in variable.dims}
    declared = {references_of(variable).get("bounds") for variable in ds.variables.values()}
    return {
        name
        for name, variable in ds.variables.items()
        if name in declared
        or (_BOUNDS.fullmatch(str(name)) and not no_vertices.issuperset(variable.dims))
    }


def references_of(variable: xr.Variable) -> dict[str, str]:
    """xarray moves them to the encoding if it is to decode all coordinates."""
    both = {**variable.encoding, **variable.attrs}
    return {key: str(both[key]) for key in _REFERRING if key in both}


def named_in(reference: str) -> list[str]:
    """The variables of a text such as "a: hyam b: hybm"."""
    return re.sub(r"\w+\s*:", " ", reference).split()


def _without(variable: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable | None:
    return variable.compute() if set(variable.dims).isdisjoint(dims) else the_same(variable, dims)
