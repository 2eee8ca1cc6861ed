"""The layers of formats 1 and 2, as format 3 holds them."""

from typing import Any

import xarray as xr

from xtm.margins.climatology import Climatology
from xtm.model.stored import StoredLayer


def migrated(layer: StoredLayer) -> StoredLayer:
    """Their climatologies recorded no gains. A design without bends keeps its term in u²."""
    if layer.kind != Climatology.kind:
        return layer
    return layer._replace(settings={"gains": [], **layer.settings})


def references(carried: xr.Dataset) -> list[list[Any]]:
    """Format 2 knew only bounds, and noted on each what it bounds. That note is removed."""
    notes = {name: v.attrs.pop("xtm_bounds_of", None) for name, v in carried.variables.items()}
    return [[bounded, {"bounds": name}] for name, bounded in notes.items() if bounded]
