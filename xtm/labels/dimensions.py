"""Which dimensions hold the fields, and the array as a plain table."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xtm.notices import label_of

Dims = Hashable | Iterable[Hashable] | None


def require_array(da: object, what: str) -> xr.DataArray:
    if isinstance(da, xr.Dataset):
        raise TypeError(
            f"{what} must be a DataArray, not a Dataset. Choose one of its variables, "
            f"{list(da.data_vars)}, as in ds[name]."
        )
    if not isinstance(da, xr.DataArray):
        raise TypeError(
            f"{what} must be an xarray.DataArray with coordinates, not {type(da).__name__}. "
            "Wrap it, as in xr.DataArray(values, coords)."
        )
    if da.dtype.kind not in "iuf":
        raise TypeError(
            f"{what} holds {da.dtype}, not real numbers. Convert it with .astype(float)."
        )
    if not da.size:
        raise ValueError(
            f"{what} is empty, with sizes {dict(da.sizes)}. Check how it was selected."
        )
    return da


def replicate_dims(
    da: xr.DataArray, spatial: Sequence[Hashable], dim: Dims, time: Hashable | None
) -> list[Hashable]:
    """The dimensions to pool. Every other must be spatial, `time`, or of length 1."""
    if dim is None:
        named = []
    else:
        named = [dim] if isinstance(dim, str) or not isinstance(dim, Iterable) else list(dim)
    for keyword, name in [
        *(("dim", n) for n in named),
        *([] if time is None else [("time", time)]),
    ]:
        if not isinstance(name, Hashable) or isinstance(name, xr.DataArray):
            raise TypeError(f"{keyword}= takes the name of a dimension, not {type(name).__name__}.")
        if name not in da.dims:
            raise ValueError(
                f"{keyword}={name!r} is not a dimension; choose among {list(da.dims)}."
            )
        if name in spatial:
            raise ValueError(
                f"{keyword}={name!r} is a spatial dimension: the cells' positions change along it. "
                "Name the dimension of the members, or put all fields on one grid."
            )
    if len({*named, time}) <= len(named):
        raise ValueError("A dimension is named twice in dim= and time=; name each once.")
    others = [d for d in da.dims if d not in (*spatial, *named, time) and da.sizes[d] > 1]
    if dim is None and len(others) <= 1:
        if others and _is_vertical(da, others[0]):
            raise ValueError(
                f"The only dimension besides the grid, {others[0]!r}, is vertical, and levels are "
                f"not replicates. Select one with .isel({others[0]}=0), or pass dim={others[0]!r} "
                "to pool them all the same."
            )
        return others
    if others:
        extra = others[-1]
        raise ValueError(
            f"Besides the grid {tuple(spatial)}, there are the dimensions "
            f"{ {d: da.sizes[d] for d in (*named, *others)} }, and {extra!r} is left over. Select "
            f"one entry with .isel({extra}=0) and fit each in turn, pool it as replicates with "
            f"dim={[*named, *others]}, or model a time dimension with time=."
        )
    return [d for d in da.dims if d in named]


def _is_vertical(da: xr.DataArray, dim: Hashable) -> bool:
    attrs = da[dim].attrs
    names = ("lev", "level", "plev", "depth", "height", "z_t", "pressure", "altitude")
    return attrs.get("axis") == "Z" or "positive" in attrs or str(dim).lower() in names


def table(da: xr.DataArray, leading: Sequence[Hashable]) -> np.ndarray:
    """A float64 copy shaped (fields, grid). Lazy input is read here, once."""
    values = np.array(da.variable.compute().transpose(*leading, ...).values, np.float64, order="C")
    return values.reshape(int(np.prod([da.sizes[dim] for dim in leading])), -1)


def describe_fields(da: xr.DataArray, leading: Sequence[Hashable], fields: np.ndarray) -> str:
    """The first few of some rows of `table`, for a message."""
    if not leading:
        return "the only field"
    places = zip(*np.unravel_index(fields[:3], [da.sizes[dim] for dim in leading]), strict=True)
    shown = [
        ", ".join(
            f"{dim}={label_of(da[dim].values[k])}" for dim, k in zip(leading, place, strict=True)
        )
        for place in places
    ]
    return "; ".join(shown) + ("; ..." if len(fields) > 3 else "")
