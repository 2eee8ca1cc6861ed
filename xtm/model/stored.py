"""A layer as a file holds it."""

from typing import Any, NamedTuple

import xarray as xr


class StoredLayer(NamedTuple):
    kind: str
    settings: dict[str, Any]
    arrays: dict[str, xr.Variable]
