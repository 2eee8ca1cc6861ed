"""The layers of formats 1 and 2, as format 3 holds them."""

from xtm.margins.climatology import Climatology
from xtm.storage.layers import StoredLayer


def migrated(layer: StoredLayer) -> StoredLayer:
    """Their climatologies recorded no gains. A design without bends keeps its term in u²."""
    if layer.kind != Climatology.kind:
        return layer
    return layer._replace(settings={"gains": [], **layer.settings})
