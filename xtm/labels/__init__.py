"""DataArray ⇄ (fields, cells) array."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

Coordinate = Hashable | xr.DataArray
Dims = Hashable | Iterable[Hashable] | None
Forcing = (
    xr.DataArray | xr.Dataset | xr.DataTree | pd.Series | pd.DataFrame | float | Mapping[Any, Any]
)
