"""A forcing that differs from run to run."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.attributes import carried_coordinate
from xtm.notices import option


@dataclass(frozen=True)
class Members:
    """The dimensions that count runs, and the coordinates that label those."""

    sizes: Mapping[Hashable, int]
    coords: Mapping[Hashable, xr.Variable]

    @classmethod
    def of(cls, sizes: Mapping[Hashable, int], coords: Mapping[Hashable, xr.Variable]) -> "Members":
        """Of `coords`, those that lie along `sizes` or are scalars."""
        own = {
            name: labels.to_base_variable()
            for name, labels in coords.items()
            if set(labels.dims) <= set(sizes) and not is_stacked(name, labels)
        }
        return cls(sizes, own)

    def labels(self) -> dict[Hashable, xr.Variable]:
        """As results are to carry them."""
        return {name: carried_coordinate(v) for name, v in self.coords.items() if v.ndim}

    def vary(self, forcing: xr.Dataset) -> list[Hashable]:
        """The dimensions along which `forcing` tells these runs apart."""
        # A scalar such as a year may also name the forcing's one dimension, which is its time.
        named = {*self.sizes, *self.coords} if len(forcing.sizes) > 1 else {}
        return [dim for dim, size in forcing.sizes.items() if size > 1 and dim in named]

    def each(self, forcing: xr.Dataset) -> Iterator[xr.Dataset]:
        """The forcing of each run in turn, without the NaN that pads it."""
        dims = self.vary(forcing)
        places = {dim: self._places(forcing, dim).set_dims(dict(self.sizes)) for dim in dims}
        labels = [name for name, v in forcing.coords.items() if set(v.dims) & set(dims)]
        bare = forcing.drop_vars(labels)
        for run in np.ndindex(*self.sizes.values()):
            yield unpadded(bare.isel({dim: int(at.values[run]) for dim, at in places.items()}))

    def are_named_in(self, forcing: xr.Dataset, time: Hashable) -> bool:
        """Whether labels say which of the runs in `forcing` each of these is."""
        dims = [dim for dim, size in forcing.sizes.items() if dim != time and size > 1]
        return all(
            dim in forcing.indexes and dim in self.coords and self._found(forcing, dim) is not None
            for dim in dims
        )

    def _places(self, forcing: xr.Dataset, dim: Hashable) -> xr.Variable:
        """Along `dim` of the forcing: by label if both have labels, and else by position."""
        if dim in forcing.indexes and dim in self.coords:
            if (found := self._found(forcing, dim)) is None:
                raise ValueError(
                    f"The runs have the labels {self.coords[dim].values.tolist()} in {dim!r}, but "
                    f"{option('forcing')} has {forcing[dim].values.tolist()}. Give it each of "
                    "theirs, once."
                )
            return found
        if forcing.sizes[dim] != self.sizes.get(dim):
            raise ValueError(
                f"{option('forcing')} has {forcing.sizes[dim]} entries along {dim!r}, for "
                f"{self.sizes.get(dim, 1)} of the fields. Give one for each, or label both."
            )
        for name, theirs in forcing.coords.variables.items():
            ours = self.coords.get(name)
            if ours is not None and ours.dims == theirs.dims == (dim,) and not ours.equals(theirs):
                raise ValueError(
                    f"The runs have {name} = {ours.values.tolist()}, but {option('forcing')} has "
                    f"{theirs.values.tolist()}. Put them in one order, or give {dim!r} labels in "
                    "both."
                )
        return xr.Variable((dim,), np.arange(forcing.sizes[dim]))

    def _found(self, forcing: xr.Dataset, dim: Hashable) -> xr.Variable | None:
        own, wanted = forcing.indexes[dim], self.coords[dim]
        if wanted.dims == (dim,) and own.equals(pd.Index(wanted.values)):
            return xr.Variable((dim,), np.arange(len(own)))
        if not own.is_unique or (places := own.get_indexer(np.ravel(wanted.values))).min() < 0:
            return None
        return xr.Variable(wanted.dims, places.reshape(wanted.shape))


def is_stacked(name: Hashable, labels: xr.Variable) -> bool:
    return labels.dims == (name,) and isinstance(labels.to_index(), pd.MultiIndex)


def without_copies(forcing: xr.Dataset, time: Hashable) -> xr.Dataset:
    """Without any dimension along which it is the same, as for the members of one scenario."""
    for dim in [dim for dim in forcing.sizes if dim != time and time in forcing.sizes]:
        bare = forcing.drop_vars([name for name, v in forcing.coords.items() if dim in v.dims])
        bare = bare.dropna(dim, how="all")
        if bare.sizes[dim] and bare.broadcast_equals(first := bare.isel({dim: 0})):
            forcing = first
    return forcing


def unpadded(forcing: xr.Dataset) -> xr.Dataset:
    """Without the times at either end at which it is NaN, if it lies along time alone."""
    long = [dim for dim, size in forcing.sizes.items() if size > 1]
    if len(long) != 1:
        return forcing
    known = sum(variable.notnull() for variable in forcing.values() if long[0] in variable.dims)
    there = np.flatnonzero(known)
    return forcing.isel({long[0]: slice(there[0], there[-1] + 1)}) if there.size else forcing


def shared(forcing: xr.Dataset, time: Hashable) -> xr.Dataset:
    """Along `time` alone: what all runs that reach a time have there, or NaN where they differ."""
    others = [dim for dim in forcing.sizes if dim != time]
    if not others:
        return forcing
    low, high = (end(others, keep_attrs=True) for end in (forcing.min, forcing.max))
    return low.where(high - low <= 1e-6 * (high.max() - low.min()))
