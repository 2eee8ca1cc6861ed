"""Quantities that are no ordinary amounts: classes, directions and running totals.

Each function says what is wrong, or returns None.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from xtm.labels.checks.outliers import Record

_CLASSES = re.compile(
    r"\b(flags?|class(es|ification)?|categor\w+|codes?|\w*types?|mask|land ?(cover|use))\b"
)
_NO_UNITS = re.compile(r"|1|-|~|none|.*(code|class|categor|flag|index|less).*")
_ANGLES = re.compile(r"direction|azimuth|bearing|\b(angle|phase|aspect|mwd|w?dir|wd)\b")
_ANGULAR = re.compile(r"(°|deg(rees?)?)(?![ _]?[cfk](elsius|ahrenheit|elvin)?\b|ree).*|rad(ians?)?")
_TURNS = (0.0, 360.0), (-180.0, 360.0), (0.0, 2 * np.pi), (-np.pi, 2 * np.pi)  # start, length
_NEAR, _CROWDED = 1 / 36, 0.02  # of a turn; of the values
_MOST_CLASSES, _FEWEST_RISES = 100, 12
_PACKING = 1e-4  # of the range


def _words(name: object, attrs: Mapping[str, Any]) -> str:
    said = (attrs.get(key, "") for key in ("standard_name", "long_name", "description", "units"))
    return " ".join(map(str, [name or "", *said])).lower().replace("_", " ").strip()


def _units(attrs: Mapping[str, Any]) -> str:
    return str(attrs.get("units", "")).strip().lower()


def classes(values: np.ndarray, name: object, attrs: Mapping[str, Any]) -> str | None:
    """Whole numbers that the attributes call flags, or the like."""
    is_declared = any(key in attrs for key in ("flag_values", "flag_masks", "flag_meanings"))
    is_named = _CLASSES.search(_words(name, attrs)) and _NO_UNITS.fullmatch(_units(attrs))
    if not (is_declared or is_named) or (values % 1).any():
        return None
    if not is_declared and len(np.unique(values)) > _MOST_CLASSES:
        return None
    return (
        f"{'The input' if name is None else repr(name)} holds flags or classes, but is modelled as "
        "an amount, so samples will fall between its codes. Leave it out, or fit the quantities "
        "that it is derived from."
    )


def directions(
    values: np.ndarray, ends: tuple[float, float], name: object, attrs: Mapping[str, Any]
) -> str | None:
    """Angles that come close to both ends of their range. Others do no harm."""
    is_named = _ANGLES.search(_words(name, attrs)) or _ANGULAR.fullmatch(_units(attrs))
    for start, turn in _TURNS:
        low, high = ((end - start) / turn for end in ends)
        if not (-1e-3 < low < 3 * _NEAR and 1 - 3 * _NEAR < high < 1 + 1e-3):
            continue
        place = (values - start) / turn
        is_crowded = min(np.mean(place < _NEAR), np.mean(place > 1 - _NEAR)) > _CROWDED
        if is_named or (is_crowded and "units" not in attrs):
            return (
                f"The values look like directions, which wrap around from {start + turn:.4g} to "
                f"{start:.4g}. They are modelled as amounts, so samples will point the opposite "
                "way far too often. Fit a Dataset of the vector's two components, or of the "
                "angle's sine and cosine."
            )
    return None


def running_totals(record: Record, name: object, attrs: Mapping[str, Any]) -> str | None:
    """Amounts that only grow, apart from restarts.

    The values decide, since ERA5's hourly amounts are labelled as accumulated too.
    """
    is_named = "accum" in f"{_words(name, attrs)} {attrs.get('GRIB_stepType')}"
    restarts = _restarts(record.series, record.follows[1:], is_named)
    if restarts is None and is_named:
        restarts = _regular_restarts(record.series)
    if restarts is None:
        return None
    but = f", but for restarts at {record.fields_at(restarts)}" * bool(len(restarts))
    return (
        f"The values grow from step to step{but}. They look accumulated, but are modelled as "
        "ordinary amounts, so samples will not add up. Fit the differences between steps, keeping "
        "the value itself at each restart."
    )


def _restarts(series: np.ndarray, follows: np.ndarray, is_named: bool) -> np.ndarray | None:
    """Of totals of one sign, in which no cell ever falls at other steps."""
    low, high = np.fmin.reduce(series, axis=None), np.fmax.reduce(series, axis=None)
    if high < -low:  # as fluxes that point upward are
        series, low, high = -series, -high, -low
    if not (low >= -_PACKING * high and (is_named or low < 0.1 * high)):
        return None
    change, slack = np.diff(series, axis=0), _PACKING * (high - low)
    falls = (change < -slack).any(axis=1) & follows
    rises = (change > slack).any(axis=1) & follows & ~falls
    # Showers in a few cells rise and fall once each, and so may day and night.
    fewest = max(_FEWEST_RISES, (0.5 if is_named else 1.5) * falls.sum())
    is_total = not (falls[1:] & falls[:-1]).any() and rises.sum() >= fewest
    return np.flatnonzero(falls) + 1 if is_total else None


def _regular_restarts(series: np.ndarray) -> np.ndarray | None:
    """Of totals of either sign, whose size collapses in one step, at even intervals."""
    size = np.nansum(abs(series), axis=1)
    falls, usual = -np.diff(size), np.median(abs(np.diff(size))) if len(size) > 1 else 0
    after = np.flatnonzero(falls > np.maximum(size[:-1] / 2, usual)) + 1
    if len(intervals := np.diff(after)) < 3 or (period := np.median(intervals)) < 3:
        return None
    return after if np.mean(intervals == period) > 0.7 else None
