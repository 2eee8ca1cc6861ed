"""Whatever is given as `forcing=`, as one checked Dataset of predictors."""

import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels import Forcing
from xtm.labels.forcing.columns import whole_years
from xtm.labels.forcing.tables import from_table
from xtm.labels.time.stamps import with_positions
from xtm.labels.trees import stacked_forcing
from xtm.labels.units import require_units
from xtm.labels.values import as_array, in_units
from xtm.labels.variables.carrying import cell_bounds
from xtm.notices import option

_YEAR = re.compile(r"\s*[XYxy]?(\d{1,4}(?:\.\d*)?)\s*")


def as_dataset(forcing: Forcing, like: xr.Dataset | None = None) -> xr.Dataset:
    """With the variables of `like`, in their order. A constant forcing has no dimensions."""
    if isinstance(forcing, xr.DataTree):
        forcing = stacked_forcing(forcing)
    elif isinstance(forcing, pd.DataFrame):
        forcing = from_table(forcing, like)
    elif isinstance(forcing, xr.Dataset):
        forcing = with_positions(forcing).drop_vars(cell_bounds(forcing))
    elif isinstance(forcing, Mapping):
        forcing = xr.Dataset({name: _as_array(value) for name, value in forcing.items()})
    else:
        da = _as_array(forcing)
        only = next(iter(like)) if like is not None and len(like) == 1 else da.name
        forcing = da.rename("forcing" if only is None or only in da.coords else only).to_dataset()
    if like is not None:
        if absent := [name for name in like if name not in forcing]:
            raise ValueError(
                f"{option('forcing')} lacks {absent}; the model was fitted with {list(like)}. "
                "Give each by its name."
            )
        forcing = forcing[list(like)]
    if not len(forcing):
        raise ValueError(f"{option('forcing')} holds no predictors. Check how it was selected.")
    for name in list(forcing):
        fitted, what = {} if like is None else like[name].attrs, f"The forcing {name!r}"
        plain = in_units(forcing[name], fitted.get("units"), what)
        require_units(fitted, plain.attrs, what)
        if plain.dtype.kind not in "iufb":
            raise TypeError(f"{what} holds {plain.dtype}. Convert it with .astype(float).")
        forcing = forcing.assign({name: plain.variable})
    return forcing.compute()


def _as_array(given: Any) -> xr.DataArray:
    if isinstance(given, pd.Series):
        (da,) = from_table(given.to_frame("value"), None, fills=False).values()
        return da.rename(given.name)
    if isinstance(given, Real) and not isinstance(given, bool):
        return xr.DataArray(float(given))
    if not isinstance(given := as_array(given), xr.DataArray):
        raise TypeError(
            f"{option('forcing')} takes a DataArray, Dataset, DataTree, pandas Series or "
            f"DataFrame along time, or a number for each predictor; not {type(given).__name__}."
        )
    return given


def along_time(forcing: xr.Dataset) -> xr.Dataset:
    """That of one run, with years that were written as text turned into numbers."""
    if len(forcing.sizes) > 1:
        forcing = forcing.squeeze(drop=True)
    if len(forcing.sizes) != 1:
        raise ValueError(
            f"{option('forcing')} must vary along time alone, or also along the runs that go with "
            f"it, but has sizes {dict(forcing.sizes)}. Average over cells first, or select one "
            "scenario."
        )
    (dim,) = forcing.sizes
    steady = {n: v.variable.set_dims(dict(forcing.sizes)) for n, v in forcing.items() if not v.ndim}
    return with_numeric_years(forcing.assign(steady), dim)


def with_numeric_years(forcing: xr.Dataset, dim: Hashable) -> xr.Dataset:
    if dim not in forcing.coords or forcing[dim].dtype.kind not in "OSUT":
        return forcing
    labels = (x.decode() if isinstance(x, bytes) else str(x) for x in forcing[dim].values)
    years = [float(match[1]) for match in map(_YEAR.fullmatch, labels) if match]
    if len(years) < forcing.sizes[dim]:
        return forcing
    return forcing.assign_coords({dim: whole_years(np.array(years))})
