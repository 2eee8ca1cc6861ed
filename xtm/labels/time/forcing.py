"""Predictors of the forced response, put on a time axis."""

import numpy as np
import xarray as xr

from xtm.labels.attributes import carried
from xtm.labels.time.clock import Axis, is_about, nearest, usual_step
from xtm.labels.units import require_units
from xtm.labels.values import in_units

Forcing = xr.DataArray | xr.Dataset


def as_dataset(forcing: Forcing, like: xr.Dataset | None = None) -> xr.Dataset:
    """Checked, and with the variables of `like` in their order. It may differ among runs."""
    if isinstance(forcing, xr.DataArray):
        only = next(iter(like)) if like is not None and len(like) == 1 else forcing.name
        forcing = forcing.rename(
            "forcing" if only is None or only in forcing.coords else only
        ).to_dataset()
    if not isinstance(forcing, xr.Dataset):
        raise TypeError(
            f"forcing= takes a DataArray or a Dataset along time, not {type(forcing).__name__}."
        )
    if like is not None:
        if absent := [name for name in like if name not in forcing]:
            raise ValueError(f"forcing= lacks {absent}; the model was fitted with {list(like)}.")
        forcing = forcing[list(like)]
    for name in list(forcing):
        fitted, what = {} if like is None else like[name].attrs, f"The forcing {name!r}"
        plain = in_units(forcing[name], fitted.get("units"), what)
        require_units(fitted, plain.attrs, what)
        forcing = forcing.assign({name: plain.variable})
    return forcing.compute()


def along_time(forcing: xr.Dataset) -> xr.Dataset:
    """That of one run."""
    if len(forcing.sizes) > 1:
        forcing = forcing.squeeze(drop=True)
    if len({variable.dims for variable in forcing.values()}) != 1 or len(forcing.sizes) != 1:
        raise ValueError(
            f"forcing= must vary along time alone, or also along the runs that go with it, but has "
            f"sizes {dict(forcing.sizes)}. Average over cells first; to draw, select one scenario."
        )
    return forcing


def on_axis(forcing: xr.Dataset, given: Axis | None, axis: Axis, step: float) -> xr.Dataset:
    """The forcing, whose own times are `given`, at each step of `axis`.

    A coarser one, such as annual for monthly data, is interpolated.
    """
    (dim,) = forcing.sizes
    if given is not None:
        own, wanted, order = _comparable(given, axis, step)
    elif forcing.sizes[dim] == len(axis):
        own = wanted = order = np.arange(len(axis))
    else:
        raise ValueError(
            f"forcing= has {forcing.sizes[dim]} steps and no time coordinate, for {len(axis)} "
            "times. Give it a time coordinate."
        )
    columns = {}
    for name, variable in forcing.items():
        column = np.interp(wanted, own, variable.values[order].astype(float))
        if not (finite := np.isfinite(column)).all():
            raise ValueError(
                f"The forcing {name!r} is NaN or infinite at {np.sum(~finite)} of the times, first "
                f"at {axis.label(np.argmin(finite))}. Fill it; a rolling mean needs min_periods=1."
            )
        columns[name] = (axis.dim, column, carried(variable.attrs))
    return xr.Dataset(columns, coords=axis.labels)


def _comparable(given: Axis, axis: Axis, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forcing's sorted times, the wanted ones on the same scale, and the sorting."""
    order = np.argsort(given.times)
    if (np.diff(given.times[order]) == 0).any():
        raise ValueError("forcing= has repeated times; keep one of each with drop_duplicates.")
    given = given[order]
    own_step = usual_step(given) if len(given) > 1 else step
    if own_step < 0.6 * step:
        raise ValueError("forcing= has a finer step than the data. Resample it to theirs first.")
    if given.dated == axis.dated and np.isin(axis.times, given.times).all():
        return given.times, axis.times, order
    own, wanted = given.centered(own_step), axis.centered(step)
    if given.dated != axis.dated:  # plain numbers beside dates can only be years
        own, wanted = (
            t if a.dated else np.floor(t) + 0.5 for t, a in ((own, given), (wanted, axis))
        )
    index, distance = nearest(own, wanted)
    if (uncovered := distance > 0.51 * own_step).any():
        raise ValueError(
            f"The forcing runs from {given.label(0)} to {given.label(-1)} and does not cover "
            f"{uncovered.sum():,} of the times, first {axis.label(np.argmax(uncovered))}. Give "
            "forcing= for the whole period, or keep to the times that it covers."
        )
    return own, own[index] if is_about(own_step, step) else wanted, order
