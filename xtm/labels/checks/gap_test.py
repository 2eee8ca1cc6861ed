"""Dixon's gap test for outliers, on a log scale and with an allowance for heavy tails."""

import numpy as np

FEWEST = 6  # ordinary values from which to judge others
_TAIL, _FEW = 0.1, 10  # the share of the values that is their tail; a small sample
_APART, _COMPACT = 2.5, 10.0  # factors


def beyond_gap(sizes: np.ndarray, independent: int, heavy_tails: bool = True) -> float:
    """The least of the largest `sizes`, if a gap parts them from the rest; else infinity.

    The gap must be a factor of 2.5 and, for `heavy_tails`, as much again as the upper tail of the
    rest spans. The fewer of the sizes are `independent`, the less that tail says. Many outliers
    that spread widely are none, as rain is no fault beside the round-off of dry days.
    """
    logs = np.sort(np.log(sizes[np.isfinite(sizes) & (sizes > 0)]))
    edge = np.flatnonzero(np.diff(logs) > np.log(_APART))
    count = independent * (edge + 1) / max(len(logs), 1)
    start = (edge * (1 - np.clip(_FEW / 2 / count, _TAIL, 1))).astype(int)
    tail = (logs[edge] - logs[start]) * (1 + _FEW / count) * heavy_tails
    far = logs[edge + 1] - logs[edge] > np.log(_APART) + tail
    far &= (2 * (edge + 1) >= len(logs)) & (np.minimum(count, edge) >= FEWEST - 1)
    far &= (len(logs) - edge <= FEWEST) | (logs[-1:] - logs[edge + 1] < np.log(_COMPACT))
    return float(np.exp(logs[edge[far][0] + 1] - 1e-9)) if far.any() else np.inf


def outlying_peaks(
    change: np.ndarray, width: int, least: np.ndarray | float, most: int
) -> tuple[np.ndarray, float]:
    """The places of up to `most` peaks far above all others, and the highest of the others.

    `change` compares windows of that `width`, so peaks are that far apart. Each must pass `least`.
    """
    if not (change > least).any():
        return np.empty(0, int), np.inf
    least = np.broadcast_to(least, change.shape)
    left, places = np.nan_to_num(change, nan=0.0), list[int]()
    count = np.isfinite(change).sum() / width / 1.5
    while len(places) <= min(most, count / 3) and left.any():
        places.append(place := int(left.argmax()))
        left[max(place - width, 0) : place + width + 1] = 0
        if not change[place] > least[place]:
            break
        if len(places) <= most and change[place] > (2 + _FEW / count) * left.max() > 0:
            return np.sort(places), float(left.max())
    return np.empty(0, int), np.inf
