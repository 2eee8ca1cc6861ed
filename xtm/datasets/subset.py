"""A user's choice of members, times, levels and region, as indices into the archive."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

_MEMBERS, _LEVELS = "member_id", "lev"


@dataclass(frozen=True)
class Subset:
    time: Any
    lat: Any
    lon: Any
    members: Any
    lev: Any

    @property
    def key(self) -> str:
        """The same text for the same choice, to name the cached file."""
        choices = self.time, self.lat, self.lon, self.members
        key = [c if isinstance(c, slice | None) else [*map(str, np.ravel(c))] for c in choices]
        if self.lev is not None:  # only then, so that files cached without it keep their names
            key.append(self.lev if isinstance(self.lev, slice) else np.array(self.lev).tolist())
        return repr(key)

    def indices(self, store: xr.DataArray) -> dict[str, np.ndarray]:
        chosen = {
            "time": _by_label(store, "time", self.time),
            "lat": _nearest_or_between(store["lat"].values, self.lat),
            "lon": _longitudes(store["lon"].values, self.lon),
        }
        if _MEMBERS in store.dims:
            chosen[_MEMBERS] = _by_label(store, _MEMBERS, self.members)
        elif self.members is not None:
            raise ValueError("This experiment is a single run; leave members= out.")
        if _LEVELS in store.dims:
            chosen[_LEVELS] = _levels(store, self.lev)
        elif self.lev is not None:
            raise ValueError(f"{store.name} has no levels; leave lev= out.")
        for dim, picked in chosen.items():
            if not len(picked):
                raise ValueError(f"The choice of {dim} selects nothing. {_available(store, dim)}")
        return chosen

    def arranged(self, da: xr.DataArray) -> xr.DataArray:
        """With one level as a scalar, and longitude in the convention that was asked for."""
        if isinstance(self.lev, Real):
            da = da.squeeze(_LEVELS)
        if not isinstance(self.lon, slice) or self.lon.start is None:
            return da
        lon = da["lon"]
        return da.assign_coords(
            lon=lon.copy(data=self.lon.start + (lon.values - self.lon.start) % 360)
        )


def _available(store: xr.DataArray, dim: str) -> str:
    values = store[dim].values
    return (
        f"The archive has {values.tolist() if dim == _MEMBERS else f'{values[0]} to {values[-1]}'}."
    )


def _by_label(store: xr.DataArray, dim: str, choice: Any) -> np.ndarray:
    places = xr.DataArray(np.arange(store.sizes[dim]), {dim: store[dim].values}, (dim,))
    if choice is None:
        return places.values
    found = [np.empty(0, dtype=int)]
    for label in [choice] if isinstance(choice, slice) else np.ravel(choice).tolist():
        try:
            found.append(np.ravel(places.sel({dim: label})))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"There is no {dim} {label!r}. {_available(store, dim)}") from error
        if not len(found[-1]):
            raise ValueError(f"There is no {dim} {label!r}. {_available(store, dim)}")
    return np.unique(np.concatenate(found))


def _nearest_or_between(axis: np.ndarray, choice: Any) -> np.ndarray:
    if choice is not None and not isinstance(choice, slice):
        return np.unique(abs(axis[:, None] - np.ravel(choice)).argmin(axis=0))
    choice = choice or slice(None)
    start = -np.inf if choice.start is None else choice.start
    low, high = sorted([start, np.inf if choice.stop is None else choice.stop])
    return np.flatnonzero((axis >= low) & (axis <= high))[:: choice.step]


def _levels(store: xr.DataArray, choice: Any) -> np.ndarray:
    levels = store[_LEVELS].values
    if not isinstance(choice, slice | None):
        wanted = np.ravel(choice)
        if wanted.dtype.kind not in "iuf" or ((wanted <= 0) | (wanted > 1.2 * levels.max())).any():
            raise ValueError(f"There is no level {choice!r}. {_available(store, _LEVELS)}")
    return _nearest_or_between(levels, choice)


def _longitudes(lon: np.ndarray, choice: Any) -> np.ndarray:
    if choice is not None and not isinstance(choice, slice):
        return np.unique(abs((lon[:, None] - np.ravel(choice) + 180) % 360 - 180).argmin(axis=0))
    choice = choice or slice(None)
    start, stop = choice.start or 0, 360 if choice.stop is None else choice.stop
    east, width = (lon - start) % 360, stop - start if stop >= start else (stop - start) % 360
    return np.argsort(east)[: np.count_nonzero(east <= width)][:: choice.step]
