"""Whether a time stamp marks the end of its step, as CESM stamps January's mean 1 February."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import cf
from xtm.labels.attributes import holds_dates
from xtm.labels.time.clock import DAY, MONTH, Axis, is_about
from xtm.notices import label_of, warn
from xtm.system import netcdf

POSITION = "stamp_position"  # an attribute of a time coordinate: "start", "middle" or "end"
LENGTH = "xtm_days_in_step"  # another, which results do not carry


def with_positions(ds: xr.Dataset) -> xr.Dataset:
    """Times that have bounds in `ds` say where they lie in those, which a DataArray can carry."""
    ds = ds.copy()
    for name, stamps in ds.variables.items():
        is_time = holds_dates(stamps) or "since" in cf.text(stamps, "units")
        if is_time and (edges := _edges(ds, name)) is not None:
            stamps.attrs.setdefault(POSITION, _position_among(edges, stamps))
            if holds_dates(stamps):
                lengths = pd.to_timedelta(np.subtract(*edges[::-1, ~pd.isna(edges).any(axis=0)]))
                stamps.attrs[LENGTH] = abs(lengths.median() / pd.Timedelta(days=1))
    return ds


def _edges(ds: xr.Dataset, name: Hashable) -> np.ndarray | None:
    """(2, members, stamps), of the bounds of `name`. Joining members repeats them for each."""
    stamps = ds.variables[name]
    names = {**stamps.encoding, **stamps.attrs}.get("bounds"), f"{name}_bnds", f"{name}_bounds"
    bounds = next((ds.variables[n] for n in names if n in ds.variables), None)
    if bounds is None or stamps.ndim > 1 or not set(stamps.dims) <= set(bounds.dims):
        return None
    pairs = [dim for dim in bounds.dims if bounds.sizes[dim] == 2 and dim not in stamps.dims]
    if not pairs or not stamps.size or holds_dates(bounds) != holds_dates(stamps):
        return None
    return bounds.transpose(pairs[-1], ..., *stamps.dims).values.reshape(2, -1, stamps.size)


def _position_among(edges: np.ndarray, stamps: xr.Variable) -> str:
    start, end = (edges == stamps.values).any(axis=1)
    return "end" if (end & ~start).mean() > 0.5 else "start" if start.mean() > 0.5 else "middle"


def position(stamps: xr.Variable, axis: Axis, step: float) -> str | None:
    """Of the coordinate `stamps`, which `axis` reads; None if nothing tells."""
    if stated := cf.text(stamps, POSITION):
        if stated not in ("start", "middle", "end"):
            raise ValueError(f'{POSITION} must be "start", "middle" or "end"; got {stated!r}.')
        return stated
    if "bounds" not in {**stamps.attrs, **stamps.encoding} or not on_edges(axis, step):
        return None
    found, months = _position_in_file(stamps), xr.DataArray(axis.stamps).dt.month.values
    first, last = months[[axis.times.argmin(), axis.times.argmax()]]
    if not is_about(step, MONTH):
        if found is None and is_about(step, 1) and "units" in stamps.encoding:
            _warn_of_guess(axis, "year", "start")
        return found
    # End stamps run from February to January. Whole years may be ones that were corrected.
    whole_years = (first, last) == (1, 12)
    if found and not (found == "end" and whole_years):
        return found
    if whole_years and "units" not in stamps.encoding:  # made anew, as by resample
        return None
    guess = found or ("end" if (first, last) == (2, 1) else "start")
    _warn_of_guess(axis, "month", guess)
    return guess


def _warn_of_guess(axis: Axis, period: str, guess: str) -> None:
    warn(
        f"The times in {axis.dim!r} fall on the first of a month and have bounds, which a "
        f"DataArray cannot carry. They are taken to mark the {guess} of their {period}; CESM's "
        f'mark the end. To be sure, set the attribute {POSITION} of those times to "start" or '
        '"end", or give the Dataset that holds the bounds.'
    )


def on_edges(axis: Axis, step: float) -> bool:
    """False for stamps that are plainly inside a day, a month or a year."""
    date = xr.DataArray(axis.stamps).dt
    if step < 0.8 * DAY:
        return True
    return not date.hour.any() and (step < 0.8 * MONTH or bool((date.day == 1).all()))


def _position_in_file(stamps: xr.Variable) -> str | None:
    """From the file that the coordinate was read from, unless it has been moved back since."""
    source = Path(str(stamps.encoding.get("source", "")))
    with suppress(OSError, ValueError, RuntimeError, OverflowError):
        if not source.is_file():
            return None
        with netcdf.opened(source, decode_cf=False) as file:
            name = next((str(n) for n in file.variables if _bounded_like(file[n], stamps)), None)
            if name is None or (edges := _edges(file, name)) is None:
                return None
            found, first = (
                _position_among(edges, file.variables[name]),
                file.variables[name][:1].load(),
            )
        in_file = xr.coders.CFDatetimeCoder(use_cftime=True).decode(first.to_base_variable())
        earliest = label_of(np.min(stamps.values))
        return found if earliest[:10] >= label_of(in_file.values[0])[:10] else "start"
    return None


def _bounded_like(variable: xr.DataArray, stamps: xr.Variable) -> bool:
    wanted = stamps.attrs.get("bounds", stamps.encoding.get("bounds"))
    return variable.attrs.get("bounds") == wanted
