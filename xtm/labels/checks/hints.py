"""Warn when the data plainly call for `bounds=`, for `time=`, or for dates."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.labels.attributes import holds_dates
from xtm.labels.members.dimensions import if_it_is_time
from xtm.labels.packing import packing_error
from xtm.labels.time.clock import Runs
from xtm.notices import option, warn, xarray_note
from xtm.tables.table import Table

_BOUNDED = re.compile(r"precipitation|rainfall|snowfall|fraction|concentration")
_NOT_BOUNDED = re.compile(r"\blog|anomal|change|differen|mole_|mass_")
_PILE, _COUNTS_AT_ZERO = 0.005, 0.05  # of the values
_FIELDS, _VALUES = 400, 200_000
_ONE_SEASON, _SEASONAL_SHARE = 0.3, 0.2  # of the year; of the variance


def hint_bounds(
    values: np.ndarray,
    ends: tuple[float, float],
    attrs: Mapping[str, Any],
    bounds: tuple[float, float] | None,
) -> None:
    """The `values` are some or all of those between the `ends`. The `bounds` may lack a side."""
    (low, high), given = ends, np.array(bounds or (-np.inf, np.inf))
    moved, piles = packing_error(high - low), np.isinf(given) * shares_piled(values, ends)
    name = f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    if any(piles):
        limits = [
            _shortest(float(end), moved)
            if pile
            else _shortest(float(own), 0)
            if np.isfinite(own)
            else None
            for end, pile, own in zip(ends, piles, given, strict=True)
        ]
        warn(
            f"{sum(piles):.0%} of the values pile up on a limit. Samples will cross it, unless you "
            f"pass {option('bounds', tuple(limits), repr)}. If it stands for missing data, mask it "
            "instead."
        )
    elif (
        bounds is None and low >= -moved and _BOUNDED.search(name) and not _NOT_BOUNDED.search(name)
    ):
        warn(
            f"{name.strip()!r} cannot be negative, but samples can be. Pass "
            f"{option('bounds', (0, None))}, or both limits for a fraction."
        )
    elif bounds is None and low == 0 and _are_counts(values):
        warn(
            "The values are whole numbers, and often 0, as counts are. Samples can be negative, "
            f"unless you pass {option('bounds', (0, None))}."
        )


def _are_counts(values: np.ndarray) -> bool:
    on_zero = np.count_nonzero(values == 0)
    return bool(on_zero >= max(5, _COUNTS_AT_ZERO * values.size) and np.all(values % 1 == 0))


def _shortest(limit: float, moved: float) -> float:
    """With as few decimals as `bounds=` will still take for the same limit."""
    near = (x for decimals in range(330) if abs((x := round(limit, decimals)) - limit) <= moved)
    shortest = float(next(near, limit)) + 0.0
    return int(shortest) if repr(shortest).endswith(".0") else shortest


def shares_piled(values: np.ndarray, ends: tuple[float, float]) -> tuple[float, float]:
    """Of the values on each of the `ends`; 0 unless that is plainly a limit."""
    low, high = ends
    slack = 1e-9 * (high - low)
    return _share_piled(values - low, slack), _share_piled(high - values, slack)


def _share_piled(distance: np.ndarray, slack: float) -> float:
    on = np.count_nonzero(distance <= slack)
    if on < max(5, _PILE * distance.size) or on == distance.size:
        return 0.0
    # Rounded data tie everywhere; a limit has far more than the next value short of the other end.
    step = distance[distance > slack].min()
    beside = np.count_nonzero(distance == step) if step < distance.max() else 0
    return on / distance.size if on > 3 * beside else 0.0


def hint_time(along: np.ndarray, dim: Hashable, may_be_time: bool) -> bool:
    """Warn if fields that follow one another are more alike than the rest, or less, and say so.

    `along` is (entries of `dim`, fields of each, cells).
    """
    if len(along) < 6:
        return False
    some = along[:_FIELDS]
    series = some.reshape(len(some), -1)
    series = series - series.mean(axis=0)
    correlation = series @ series.T
    correlation /= np.mean(np.diag(correlation)) or 1.0
    pairs, successive = correlation[np.triu_indices(len(series), 1)], np.diag(correlation, 1)
    excess = successive.mean() - pairs.mean()
    if abs(excess) <= max(0.1, 3.6 * pairs.std() / np.sqrt(len(successive))):
        return False
    cause, remedy = (
        ("a trend, a cycle or persistence", f"{if_it_is_time(dim)}.")
        if may_be_time
        else ("members that share a start or a model", "They hold less than their number suggests.")
    )
    warn(
        f"Successive fields along {dim!r} are correlated ({excess:.2f}), as with {cause}, but are "
        f"being pooled as independent. {remedy}"
    )
    return True


def hint_seasons(along: np.ndarray, dim: Hashable, coords: Mapping[Any, xr.Variable]) -> bool:
    """Warn if dated fields come from all round the year, and differ with it; and say so."""
    dates = next((v for v in coords.values() if v.dims == (dim,) and holds_dates(v)), None)
    if dates is None or dates.isnull().any():
        return False
    rows = np.random.default_rng(0).permutation(len(along))[:_FIELDS]
    phases = np.array([date.month for date in dates.to_index_variable().to_index()[rows]]) / 12
    if np.diff(np.sort(phases), append=phases.min() + 1).max() > 1 - _ONE_SEASON:
        return False
    series = along[rows].reshape(len(rows), -1)
    cycle = np.column_stack([phases**0, np.cos(2 * np.pi * phases), np.sin(2 * np.pi * phases)])
    fitted, _, terms, _ = np.linalg.lstsq(cycle, series, rcond=1e-9)
    left = np.sum((series - cycle @ fitted) ** 2) / max(len(rows) - terms, 1)
    if left > (1 - _SEASONAL_SHARE) * series.var(axis=0, ddof=1).sum():
        return False
    warn(
        f"The fields along {dim!r} are from different seasons, but are pooled. Samples will be a "
        f"blend of them, wider than any one. Select one season. {if_it_is_time(dim)}."
    )
    return True


def hint_dates(values: Table, runs: Runs) -> None:
    """Warn of a cycle in runs whose times are not dates, since no seasons are fitted to those."""
    longest = runs.run == np.bincount(runs.run).argmax()
    some = values.some_cells(_VALUES // int(longest.sum()))[longest]
    power = (abs(np.fft.rfft(some - some.mean(axis=0), axis=0)) ** 2).sum(axis=1)
    if len(power) < 12 or (peak := int(power[2:].argmax()) + 2) > len(power) - 2:
        return
    # A sharp line, unlike the broad hump of El Niño or the slope of red noise.
    line = power[peak - 1 : peak + 2].sum()
    beside = np.r_[power[max(peak - 4, 1) : peak - 1], power[peak + 2 : peak + 5]]
    sharp = peak > 2 or power[2] > 0.9 * line
    if sharp and line > 0.2 * power.sum() and line > 30 * beside.mean():
        warn(
            f"The fields repeat about every {len(some) / peak:.3g} steps, but the times in "
            f"{runs.axis.dim!r} are not dates that can be read, so no seasons are fitted and "
            f"samples will lack that cycle. Assign dates, as from xr.date_range.{xarray_note()}"
        )
