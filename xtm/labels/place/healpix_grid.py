"""The positions of HEALPix cells, which files give only by number."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels import cf
from xtm.notices import xarray_note

_INDEX_NAMES = ("cell", "cells", "cell_ids", "healpix_index", "ipix", "pix", "pixel")
_NESTED = {"nest": True, "nested": True, "ring": False}


def centers(da: xr.DataArray, mapping: Mapping[str, Any]) -> tuple[xr.Variable, xr.Variable] | None:
    """Longitude and latitude, if `da` is on HEALPix as CF, easy.gems or xdggs describe it."""
    indices = {
        name: variable
        for name, variable in da.coords.variables.items()
        if cf.text(variable, "standard_name") == "healpix_index"
        or cf.text(variable, "grid_name") == "healpix"
    }
    if not (indices or "healpix_nside" in mapping or mapping.get("grid_mapping_name") == "healpix"):
        return None
    try:
        import healpix
    except ImportError as error:
        raise ImportError(
            "The positions of a HEALPix grid need healpix. Run: pip install 'xtm[healpix]'; or "
            "attach each cell's position as the coordinates lat and lon."
        ) from error

    attrs = {**next((v.attrs for v in indices.values()), {}), **mapping}
    level = attrs.get("refinement_level", attrs.get("level", attrs.get("healpix_level")))
    nside = attrs.get("healpix_nside", None if level is None else 2 ** int(level))
    scheme = str(attrs.get("healpix_order", attrs.get("indexing_scheme"))).lower()
    if nside is None or scheme not in _NESTED:
        raise ValueError(
            "The HEALPix grid mapping needs healpix_nside or refinement_level, and healpix_order "
            f"or indexing_scheme as nested or ring; it has {attrs}. Add those, or attach each "
            "cell's position as the coordinates lat and lon."
        )
    count = 12 * int(nside) ** 2
    index = _index(da, indices, count)
    if index is None or not 0 <= index.values.min() <= index.values.max() < count:
        raise ValueError(
            f"This HEALPix grid has {count:,} cells, but the data have sizes {dict(da.sizes)} and "
            "no coordinate that numbers their cells among those. Before selecting cells, number "
            f"them with assign_coords(cell=range({count})).{xarray_note()}"
        )
    lon, lat = healpix.pix2ang(int(nside), index.values, nest=_NESTED[scheme], lonlat=True)
    return xr.Variable(index.dims, lon), xr.Variable(index.dims, lat)


def _index(
    da: xr.DataArray, marked: Mapping[Hashable, xr.Variable], count: int
) -> xr.Variable | None:
    named = [v for name, v in da.coords.variables.items() if str(name).lower() in _INDEX_NAMES]
    if (given := next((v for v in (*marked.values(), *named) if v.ndim == 1), None)) is not None:
        return given.to_base_variable().astype(np.int64)
    whole = [dim for dim in da.dims if da.sizes[dim] == count]
    whole = [dim for dim in whole if str(dim).lower() in _INDEX_NAMES] or whole[-1:]
    return xr.Variable(whole[:1], np.arange(count)) if whole else None
