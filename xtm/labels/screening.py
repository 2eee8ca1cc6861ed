"""Recognise the usual faults of input data, and name them. Tables are (fields, grid)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.members.dimensions import drop_empty_members
from xtm.labels.packing import VALID, back_on_bound, valid_ranges
from xtm.labels.place.coordinates import Positions
from xtm.layers.bounds import Bounds
from xtm.notices import counted, option, phrase, warn, xarray_note
from xtm.tables.piece import Piece
from xtm.tables.table import Table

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
_DISTINCTIVE, _SHORT = 8, 50  # distinct values, or cells unlike any other field's; fields
_MANY_DROPPED = 0.1
_ROUND_OFF = 1e-6  # of the data's range


def require_decoded(
    values: Table, attrs: Mapping[Any, Any], positions: Positions, what: str
) -> None:
    """Raise on infinities, and on fill values or packing that were never decoded."""
    if np.isinf(values.survey.ends).any():
        infinite = values.total(lambda piece: np.isinf(piece.values).sum(axis=0))
        raise ValueError(
            f"{what} has {counted(int(infinite.sum()), 'infinite value')}, at "
            f"{positions.describe(np.flatnonzero(infinite))}. If they come from the logarithm of "
            f"zero, fit the original values with {option('bounds', (0, None))}; otherwise mask "
            f"them with da.where(np.isfinite(da)).{xarray_note()}"
        )
    if attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0:
        raise ValueError(
            f"{what} is still packed: it has a scale_factor or add_offset attribute. "
            f"{phrase('Open the file with mask_and_scale=True, or delete', 'Delete')} those "
            "attributes if they have been applied."
        )
    if (fill := _fill_value(values, attrs)) is not None:
        filled = values.total(lambda piece: (piece.values == fill).sum(axis=0))
        raise ValueError(
            f"{what} holds {fill:g}, which looks like an undecoded fill value, "
            f"{counted(int(filled.sum()), 'time')}, at "
            f"{positions.describe(np.flatnonzero(filled))}. Mask it with da.where(da != "
            f"{float(fill)!r}).{xarray_note()}"
        )


def warn_of_invalid(values: Table, da: xr.DataArray, positions: Positions, what: str) -> None:
    """Of values that CF's attributes declare missing, which xarray does not mask.

    Nor are they masked here, since arithmetic leaves those attributes as they were.
    """
    if not (ranges := valid_ranges(da.attrs, da.encoding)):
        return
    least, most = values.survey.ends
    if any(low <= least and most <= high for low, high in ranges):
        return

    def outside(piece: Piece) -> np.ndarray:
        return np.array([((piece.values < a) | (piece.values > b)).sum(axis=0) for a, b in ranges])

    counts = values.total(outside)
    (low, high), invalid = ranges[best := counts.sum(axis=1).argmin()], counts[best]
    # If no value is valid, the range is that of other units.
    if 0 < invalid.sum() < values.size - values.survey.absent_in_cell.sum():
        keys = " and ".join(key for key in VALID if key in da.attrs)
        kept = [f"(da {op} {x:.7g})" for op, x in ((">=", low), ("<=", high)) if np.isfinite(x)]
        warn(
            f"{what} has {counted(int(invalid.sum()), 'value')} outside its {keys}, at "
            f"{positions.describe(np.flatnonzero(invalid))}. That marks them as missing, but they "
            f"are being used. Mask them with da.where({' & '.join(kept)}); or delete that "
            f"attribute, if it no longer holds.{xarray_note()}"
        )


def _fill_value(values: Table, attrs: Mapping[Any, Any]) -> float | None:
    if np.isnan(values.survey.low).all():
        return None
    declared = [x for k in ("_FillValue", "missing_value") for x in np.ravel(attrs.get(k, []))]
    for end in values.survey.ends:
        if any(
            isinstance(x, np.number) and np.isclose(end, x, rtol=1e-6, atol=0) for x in declared
        ):
            return end
        if abs(end) < 1e15 and not np.isclose(end, _SENTINELS, rtol=1e-7).any():
            continue
        rest = values.each(partial(_other_ends, end))
        if not rest.size:
            continue
        gap = abs(rest - end).min()
        if gap > (1e3 * abs(rest).max() if abs(end) >= 1e15 else 2 * np.ptp(rest)) > 0:
            return end
    return None


def _other_ends(end: float, piece: Piece) -> np.ndarray:
    rest = piece.values[(piece.values != end) & ~np.isnan(piece.values)]
    return np.array([rest.min(), rest.max()]) if rest.size else rest


def complete_cells(
    values: Table, positions: Positions, missing: str, describe: DescribeFields
) -> np.ndarray:
    """The mask (grid,) of cells with a value in every field, or in some if gaps are filled."""
    *_, in_cell, in_field = values.survey
    if (masked := in_cell == len(values)).all():
        raise ValueError("Every value is NaN. Check the selection and the mask.")
    if missing != "fill" and (empty := np.flatnonzero(in_field == len(in_cell))).size:
        raise ValueError(
            f"{counted(len(empty), 'field')} of {len(values)} wholly missing (all NaN): "
            f"{describe(empty)}. {drop_empty_members()}."
        )
    complete, gappy = in_cell == 0, (in_cell > 0) & ~masked
    if gappy.any():
        _refuse_outer_join(positions)
    if missing == "fill":
        complete, gappy = complete | gappy, np.zeros_like(gappy)
    if gappy.any() and (missing == "raise" or not complete.any()):
        fields = np.flatnonzero(in_field > masked.sum())
        remedy = (
            f", or {option('missing', 'drop')} to leave those cells out" if complete.any() else ""
        )
        none_complete = "" if complete.any() else "No cell is complete. "
        raise ValueError(
            f"{counted(gappy.sum(), 'cell')} of {len(gappy):,} missing (NaN) in only some fields, "
            f"at {positions.describe(np.flatnonzero(gappy))}. The gaps are in "
            f"{counted(len(fields), 'field')}: {describe(fields)}. {none_complete}Pass "
            f"{option('missing', 'fill')} to learn from what there is{remedy}; to leave those "
            f"fields out instead, use {phrase('da.dropna(dim)', '--isel')}."
        )
    if (count := gappy.sum()) > _MANY_DROPPED * (count + complete.sum()):
        worst = np.argsort(-in_field, kind="stable")
        warn(
            f"{option('missing', 'drop')} leaves out {counted(count, 'cell')} of "
            f"{count + complete.sum():,}, each of which is NaN in some field; they will be NaN in "
            f"the samples. To keep more, leave out the fields with most gaps ({describe(worst)}), "
            f"or pass {option('missing', 'fill')}."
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
                'outer-joined. Combine them with xr.concat(members, dim, join="override").'
                f"{xarray_note()}"
            )


def repeated_fields(
    values: Table, describe: DescribeFields, droppable: bool, shared: np.ndarray
) -> np.ndarray:
    """The rows that repeat an earlier one, apart from those too plain (dry days, say) to tell.

    A stray repeat in a large ensemble gets a warning. More are an error, unless `droppable`.
    The rows that are `shared` (fields,) are known to be copies, and are passed over.
    """
    weights = np.random.default_rng(0).random(values.shape[1])
    sums = values.each(lambda piece: np.einsum("ij,j->i", piece.values, weights))
    order = np.argsort(sums, kind="stable")
    alike = np.flatnonzero(np.isclose(sums[order[1:]], sums[order[:-1]], 1e-13, 0))
    suspect = np.isin(np.arange(len(values)), [order[alike], order[alike + 1]]) & ~shared

    is_short = len(values) <= _SHORT and suspect.any()
    others = values[np.flatnonzero(~suspect & ~shared)] if is_short else None

    def is_distinctive(field: np.ndarray) -> bool:
        """Chance repeats a plain field among many, or among others that are nearly the same."""
        distinct = len(np.unique(field))
        if others is None or not 3 <= distinct < _DISTINCTIVE:
            return distinct >= _DISTINCTIVE
        return bool(np.all(np.sum(others != field, axis=1) >= min(_DISTINCTIVE, len(field) / 2)))

    def digests(piece: Piece) -> list[tuple[int, bytes]]:
        rows = zip(
            np.flatnonzero(suspect[piece.rows]), piece.values[suspect[piece.rows]], strict=True
        )
        varied = ((k, field + 0.0) for k, field in rows if is_distinctive(field))
        return [(piece.rows.start + k, blake2b(field.tobytes()).digest()) for k, field in varied]

    pairs, last = [], dict[bytes, int]()
    for row, digest in values.total(digests) if suspect.any() else ():
        pairs += [np.array([last[digest], row])] if digest in last else []
        last[digest] = row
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
    values: Table, bounds: Bounds, positions: Positions, what: str, packing: float
) -> Table:
    """`values` with packing's error at a bound, and round-off past it, removed."""
    low, high, span = bounds
    slack = [_ROUND_OFF * span + 2e-7 * abs(bound) for bound in (low, high)]

    def unpacked(piece: Piece) -> np.ndarray:
        some = piece.values
        for bound, side in ((low, -1), (high, 1)):
            some = back_on_bound(some, bound, side, span, packing) if np.isfinite(bound) else some
        return some

    def beyond(piece: Piece) -> np.ndarray:
        return np.sum((piece.values < low - slack[0]) | (piece.values > high + slack[1]), axis=0)

    def clipped(piece: Piece) -> np.ndarray:
        some = piece.values
        for bound in filter(np.isfinite, (low, high)):  # a bound such as 0.1 is not a float32
            some = np.where(some == np.float32(bound), bound, some)
        return some.clip(low, high)

    if any(float(np.float32(bound)) != bound for bound in (low, high)):
        values = replace(values, dtype=np.dtype(float))
    if (outside := (values := values.mapped(unpacked)).total(beyond)).any():
        least, most = values.survey.ends
        raise ValueError(
            f"{what} has {counted(int(outside.sum()), 'value')} outside "
            f"{option('bounds', (low, high))}, at {positions.describe(np.flatnonzero(outside))}; "
            f"the values run from {least:g} to {most:g}. Correct the bounds or the units; mask "
            "them with da.where if they stand for missing data; or use da.clip(low, high) if they "
            f"are round-off.{xarray_note()}"
        )
    return values.mapped(clipped)
