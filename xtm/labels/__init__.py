"""DataArray ⇄ (fields, cells) array."""

from collections.abc import Hashable, Iterable

import xarray as xr

Coordinate = Hashable | xr.DataArray
Dims = Hashable | Iterable[Hashable] | None
