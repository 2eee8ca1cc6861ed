"""The bounds of new time steps, by the rule that those of the training data follow."""

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.attributes import holds_dates


def bounds_at(new: xr.Variable, stamps: xr.Variable, bounds: np.ndarray) -> np.ndarray | None:
    """(new, 2), from the `bounds` (stamps, 2). None if those follow no rule that fits `new`."""
    kinds = {holds_dates(xr.Variable("time", np.ravel(x))) for x in (new, stamps, bounds)}
    if len(kinds) > 1 or pd.isna(bounds).any():
        return None
    if kinds == {False}:
        offsets = bounds - stamps.values[:, None]
        return new.values[:, None] + offsets[0] if (offsets == offsets[0]).all() else None
    if not _since_first(bounds).any():
        return _whole_months(new.values, _months(bounds) - _months(stamps.values)[:, None])
    offsets = pd.to_timedelta((bounds - stamps.values[:, None]).ravel())
    in_days = [_since_first(x.values) % 86400 for x in (new, stamps)]
    if len(offsets.unique()) > 2 or not np.isin(*in_days).all():
        return None
    return (
        new.values[:, None]
        + (offsets.to_pytimedelta() if new.dtype.kind == "O" else offsets.to_numpy())[:2]
    )


def _whole_months(new: np.ndarray, offsets: np.ndarray) -> np.ndarray | None:
    """`offsets` (stamps, 2) count the months from each stamp's own to its bounds."""
    length = offsets[0, 1] - offsets[0, 0]
    if (offsets != offsets[0]).any() or length < 1:
        return None
    months = _months(new)[:, None] + offsets[0]
    if new.dtype.kind == "M":
        found = (months - 12 * 1970).astype("M8[M]").astype(new.dtype)
    else:
        first = new[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
        dates = [first.replace(year=m // 12, month=m % 12 + 1) for m in months.ravel().tolist()]
        found = np.reshape(dates, months.shape)
    # New years may be stamped in another month than the fitted ones, and still be calendar years.
    is_alike = length < 12 or len({*(months[:, 0] % 12)}) == 1
    return found if is_alike and ((found[:, 0] <= new) & (new <= found[:, 1])).all() else None


def _months(dates: np.ndarray) -> np.ndarray:
    """Since the year 0."""
    date = xr.DataArray(dates).dt
    return (12 * date.year + date.month - 1).values


def _since_first(dates: np.ndarray) -> np.ndarray:
    """Seconds since the month began."""
    date = xr.DataArray(dates).dt
    return (((date.day - 1) * 24 + date.hour) * 3600 + date.minute * 60 + date.second).values
