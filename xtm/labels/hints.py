"""Warn when the data plainly call for `bounds=` or `time=`."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xtm.notices import warn

_BOUNDED = re.compile(r"precipitation|rainfall|snowfall|fraction|concentration")
_NOT_BOUNDED = re.compile(r"\blog|anomal|change|differen|mole_|mass_")
_FIELDS, _CELLS = 400, 2000


def hint_bounds(values: np.ndarray, attrs: Mapping[str, Any]) -> None:
    """`values` is (fields, cells)."""
    low, high = values.min(), values.max()
    slack = 1e-9 * (high - low)
    name = f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    piles = [_share_piled(values, end, slack) for end in (low, high)]
    if any(piles):
        ends = [
            f"{(0 if abs(end) <= slack else end):g}" if pile else "None"
            for end, pile in zip((low, high), piles, strict=True)
        ]
        warn(
            f"{sum(piles):.0%} of the values sit exactly on a limit. Samples will cross it and "
            f"never rest on it, unless you pass bounds=({ends[0]}, {ends[1]})."
        )
    elif low >= -slack and _BOUNDED.search(name) and not _NOT_BOUNDED.search(name):
        warn(
            f"{name.strip()!r} cannot be negative, but samples can be. Pass bounds=(0, None), or "
            "both limits for a fraction."
        )


def _share_piled(values: np.ndarray, end: float, slack: float) -> float:
    distance = abs(values - end)
    on = np.count_nonzero(distance <= slack)
    plainly = 0.01 if abs(end) <= slack else 0.05  # zero is the limit that one expects
    if on < max(5, plainly * values.size) or on == values.size:
        return 0.0
    # Rounded data tie everywhere; a limit has far more than the next value does.
    beside = np.count_nonzero(distance == distance[distance > slack].min())
    return on / values.size if on > 3 * beside else 0.0


def hint_time(anomalies: np.ndarray, sizes: Mapping[Hashable, int]) -> None:
    """Warn if fields that follow one another are more alike than the rest, or less.

    `anomalies` is (fields, cells), the fields being laid out as `sizes`.
    """
    some = anomalies[:, :: -(-anomalies.shape[1] // _CELLS)]
    for axis, (dim, size) in enumerate(sizes.items()):
        if size < 6:
            continue
        along = np.moveaxis(some.reshape(*sizes.values(), -1), axis, 0)[:_FIELDS]
        series = along.reshape(len(along), -1)
        series = series - series.mean(axis=0)
        likeness = series @ series.T
        likeness /= np.mean(np.diag(likeness)) or 1.0
        pairs, successive = likeness[np.triu_indices(len(series), 1)], np.diag(likeness, 1)
        excess = successive.mean() - pairs.mean()
        if abs(excess) > max(0.1, 3.6 * pairs.std() / np.sqrt(len(successive))):
            warn(
                f"Successive fields along {dim!r} are correlated ({excess:.2f}), as with a trend, "
                "a cycle or persistence, but are being pooled as independent. If that dimension is "
                f"time, pass time={dim!r}."
            )
            return
