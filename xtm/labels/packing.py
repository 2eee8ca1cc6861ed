"""What a file's packing into integers does to values on a bound, and to the valid range."""

from collections.abc import Mapping
from typing import Any

import numpy as np

VALID = "valid_range", "valid_min", "valid_max"

_SHORT_STEP = 2**-16 * 1.05  # of the range: the step of 16 bits, a little widened by headroom
_COARSEST_STEP = 1 / 200  # 8 bits


def packing_error(span: float) -> float:
    """How far 16 bits can move a value, even by truncation, if the data's range is `span`."""
    return _SHORT_STEP * span


def declared_step(encoding: Mapping[Any, Any]) -> float:
    """Of the file's packing, where xarray still knows it; else 0."""
    return abs(float(np.ravel(encoding.get("scale_factor", 0.0))[0]))


def valid_ranges(
    attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]
) -> list[tuple[float, float]]:
    """The readings of those attributes. CF has them packed, but floats may not be."""
    whole, least, most = (np.ravel(attrs.get(key, ())) for key in VALID)
    ends = [[*least[:1], *whole[:1], -np.inf][0], [*most[:1], *whole[1:2], np.inf][0]]
    if not all(isinstance(end, np.number | float) for end in ends) or np.isinf(ends).all():
        return []
    if str(encoding.get("_Unsigned")).lower() == "true":
        ends = [x.view(f"u{x.itemsize}") if isinstance(x, np.integer) else x for x in ends]
    scale, offset = (
        float(np.ravel(encoding.get(key, usual))[0])
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    plain = np.array(ends, float)
    readings = {(*sorted((scale * plain + offset).tolist()),)}
    if not any(isinstance(end, np.integer) for end in ends):
        readings.add((*plain.tolist(),))
    slack = 0.5 * declared_step(encoding)
    return [(a - slack - 1e-6 * abs(a), b + slack + 1e-6 * abs(b)) for a, b in sorted(readings)]


def back_on_bound(
    values: np.ndarray, bound: float, side: int, span: float, declared: float
) -> np.ndarray:
    """`values` (fields, grid), with those that stand for `bound` set to it.

    `side` is −1 for a lower bound and 1 for an upper one. The `declared` step seldom survives
    xarray's operations, so the values tell too: the outermost of a field are tied, and nearer
    to the bound than a step of the packing. Each field may have its own packing.
    """
    depth = side * (bound - values)  # negative beyond the bound
    outermost = np.fmin.reduce(depth, axis=1, keepdims=True)
    if not (abs(outermost[outermost != 0]) < _COARSEST_STEP * span).any():
        return values
    levels, counts = np.unique(depth[depth == outermost], return_counts=True)
    moved = (abs(levels) <= packing_error(span)) & ((counts > 1) | (levels < 0))
    moved |= abs(levels) <= 0.51 * min(declared, _COARSEST_STEP * span)
    # Fewer bits have longer steps, and so do fields cut from a file of a far wider range.
    near = np.unique(depth[depth < 0.1 * span])
    step = np.diff(near).min(initial=np.inf)
    moved[0] |= counts[0] > 1 and len(near) > 4 and abs(levels[0]) <= 0.51 * step
    return np.where(np.isin(depth, levels[moved]), bound, values)
