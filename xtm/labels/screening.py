"""Recognise the usual faults of input data, and name them. Tables are (fields, grid)."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from xtm.labels.packing import back_on_bound
from xtm.labels.place.coordinates import Positions
from xtm.layers.bounds import Bounds
from xtm.notices import counted, warn

DescribeFields = Callable[[np.ndarray], str]

_SENTINELS = (
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -9999,
    -99999,
    -32767,
    -32768,
    9999,
    99999,
    32767,
    65535,
)
_STRAY_REPEATS = 0.05
_MANY_DROPPED = 0.1
_ROUND_OFF = 1e-6  # of the data's range


def require_decoded(
    values: np.ndarray, attrs: Mapping[Any, Any], positions: Positions, what: str
) -> None:
    """Raise on infinities, and on fill values or packing that were never decoded."""
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{what} has {counted(infinite.sum(), 'infinite value')}, at "
            f"{positions.describe(np.flatnonzero(infinite.any(axis=0)))}. If they come from the "
            "logarithm of zero, fit the original values with bounds=(0, None); otherwise mask them "
            "with da.where(np.isfinite(da))."
        )
    if attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0:
        raise ValueError(
            f"{what} is still packed: it has a scale_factor or add_offset attribute. Open the file "
            "with mask_and_scale=True, or delete those attributes if they have been applied."
        )
    if (fill := _fill_value(values, attrs)) is not None:
        filled = values == fill
        raise ValueError(
            f"{what} holds {fill:g}, which looks like an undecoded fill value, "
            f"{counted(filled.sum(), 'time')}, at "
            f"{positions.describe(np.flatnonzero(filled.any(axis=0)))}. Mask it with "
            f"da.where(da != {float(fill)!r})."
        )


def _fill_value(values: np.ndarray, attrs: Mapping[Any, Any]) -> float | None:
    if np.isnan(values).all():
        return None
    declared = [x for k in ("_FillValue", "missing_value") for x in np.ravel(attrs.get(k, []))]
    for end in (np.nanmin(values), np.nanmax(values)):
        if any(
            isinstance(x, np.number) and np.isclose(end, x, rtol=1e-6, atol=0) for x in declared
        ):
            return end
        if abs(end) < 1e15 and not np.isclose(end, _SENTINELS, rtol=1e-7).any():
            continue
        rest = values[(values != end) & ~np.isnan(values)]
        if not rest.size:
            continue
        gap = abs(rest - end).min()
        if gap > (1e3 * abs(rest).max() if abs(end) >= 1e15 else 2 * np.ptp(rest)) > 0:
            return end
    return None


def complete_cells(
    values: np.ndarray, positions: Positions, missing: str, describe: DescribeFields
) -> np.ndarray:
    """The mask (grid,) of cells with a value in every field, or in some if gaps are filled."""
    absent = np.isnan(values)
    if absent.all():
        raise ValueError("Every value is NaN. Check the selection and the mask.")
    if missing != "fill" and (empty := np.flatnonzero(absent.all(axis=1))).size:
        raise ValueError(
            f"{counted(len(empty), 'field')} of {len(values)} wholly missing (all NaN): "
            f'{describe(empty)}. Drop such members with da.dropna(dim, how="all").'
        )
    complete, partial = ~absent.any(axis=0), absent.any(axis=0) & ~absent.all(axis=0)
    if partial.any():
        _refuse_outer_join(positions)
    if missing == "fill":
        complete, partial = complete | partial, np.zeros_like(partial)
    if partial.any() and (missing == "raise" or not complete.any()):
        fields = np.flatnonzero(absent[:, partial].any(axis=1))
        remedy = ', or missing="drop" to leave those cells out' if complete.any() else ""
        raise ValueError(
            f"{counted(partial.sum(), 'cell')} of {len(partial):,} missing (NaN) in only some "
            f"fields, at {positions.describe(np.flatnonzero(partial))}. The gaps are in "
            f"{counted(len(fields), 'field')}: {describe(fields)}. "
            f'{"" if complete.any() else "No cell is complete. "}Pass missing="fill" to learn from '
            f"what there is{remedy}; to leave those fields out instead, use da.dropna(dim)."
        )
    if (count := partial.sum()) > _MANY_DROPPED * (count + complete.sum()):
        worst = np.argsort(-absent[:, partial].sum(axis=1), kind="stable")
        warn(
            f'missing="drop" leaves out {counted(count, "cell")} of {count + complete.sum():,}, '
            "each of which is NaN in some field; they will be NaN in the samples. To keep more, "
            f'leave out the fields with most gaps ({describe(worst)}), or pass missing="fill".'
        )
    if (lost := complete & ~positions.placed).any():
        raise ValueError(
            f"{counted(lost.sum(), 'cell')} with values but no position: a coordinate is NaN or a "
            "fill value there. Mask those cells, or repair the coordinates."
        )
    return complete


def _refuse_outer_join(positions: Positions) -> None:
    if len(positions.dims) < 2:
        return
    for name, coordinate in positions.coords.items():
        gaps = (
            np.diff(np.sort(coordinate.values.astype(float)))
            if coordinate.ndim == 1
            else np.empty(0)
        )
        if gaps.size > 1 and (twins := (gaps > 0) & (gaps < 1e-3 * np.quantile(gaps, 0.9))).any():
            raise ValueError(
                f"Coordinate {name!r} has {counted(twins.sum(), 'pair')} of values that differ "
                "only by round-off, and members are missing on one or the other: they were "
                "outer-joined. "
                'Combine them with xr.concat(members, dim, join="override").'
            )


def repeated_fields(values: np.ndarray, describe: DescribeFields, droppable: bool) -> np.ndarray:
    """The rows that repeat an earlier one, apart from those too plain (dry days, say) to tell.

    A stray repeat in a large ensemble gets a warning. More are an error, unless `droppable`.
    """
    fingerprints = np.einsum("ij,j->i", values, np.random.default_rng(0).random(values.shape[1]))
    order = np.argsort(fingerprints, kind="stable")
    alike = np.flatnonzero(np.isclose(fingerprints[order[1:]], fingerprints[order[:-1]], 1e-13, 0))
    fewest = 3 if len(values) <= 50 else 8
    pairs = [
        pair
        for pair in np.sort(np.column_stack([order[alike], order[alike + 1]]), axis=1)
        if np.array_equal(*values[pair]) and len(np.unique(values[pair[0]])) >= fewest
    ]
    if pairs:
        fault = (
            f"{counted(len(pairs), 'field')} identical to another ({describe(pairs[0])}), as when "
            "a member is given twice."
        )
        if len(pairs) > _STRAY_REPEATS * len(values) and not droppable:
            raise ValueError(
                f"{fault} That would make the ensemble too narrow; drop the duplicate."
            )
        warn(f"{fault} Unless it is a step of a run, the duplicate is left out.")
    return np.array([pair[1] for pair in pairs], dtype=int)


def within_bounds(
    values: np.ndarray, bounds: Bounds, positions: Positions, what: str, packing: float
) -> np.ndarray:
    """`values` with packing's error at a bound, and round-off past it, removed."""
    low, high, span = bounds
    for bound, side in ((low, -1), (high, 1)):
        values = back_on_bound(values, bound, side, span, packing) if np.isfinite(bound) else values
    slack = [_ROUND_OFF * span + 2e-7 * abs(bound) for bound in (low, high)]
    if (outside := (values < low - slack[0]) | (values > high + slack[1])).any():
        raise ValueError(
            f"{what} has {counted(outside.sum(), 'value')} outside bounds=({low:g}, {high:g}), at "
            f"{positions.describe(np.flatnonzero(outside.any(axis=0)))}; the values run from "
            f"{np.nanmin(values):g} to {np.nanmax(values):g}. Correct the bounds or the units, or "
            "use da.clip(low, high) if these are artefacts."
        )
    for bound in filter(np.isfinite, (low, high)):  # a bound such as 0.1 is not a float32
        values = np.where(values == np.float32(bound), bound, values)
    return values.clip(low, high)
