"""Adjust the margins, once the map is known, so that draws are distributed like the data.

The map's tails are heavier than a normal's, and a small error in them becomes a large one in rain.
"""

import numpy as np
from scipy import special

from xtm.margins.shape import SCORES, Shape
from xtm.margins.tails import EXPONENTIAL, NORMAL, Tail
from xtm.margins.warp import Warp

_BEYOND, _BEYOND_IN_CELL = 15, 4  # a quantile is known while so many values lie beyond it
_TAIL_VALUES, _TAIL_OF_A_FIELD = 150, 0.05  # a fitted tail holds at least this much
_WIDEST_TAIL, _DRAWN_TAIL = 0.1, 0.005  # shares of all values
# In normal scores. Closer quantiles would write their noise into the slope, and roughen the fields.
_SPACING, _TAIL_SPACING, _FARTHEST = 0.5, 0.25, 5.3
_UNSHARED = 0.3  # of the noise in a quantile; the rest is in the fitted mean, sd and skew too
_MOST_BEND = 8.0  # how much steeper or flatter the warp may become


def matched_warp(warp: Warp, drawn: np.ndarray, data: np.ndarray) -> Warp:
    """The warp that gives latent draws the quantiles of `data`, over all cells together."""
    levels, targets = _quantiles(data, warp)
    if len(targets) < 2:  # a handful of values
        return warp
    old, new = warp.to_latent(targets), _drawn_quantiles(np.sort(drawn, axis=None), levels)
    rises = np.maximum(np.diff(new), 1e-9 * np.diff(old))  # all values may be on the two bounds
    free = slice(int(targets[0] == warp.low), len(rises) - int(targets[-1] == warp.high))
    rises[free] = rises.clip(np.diff(old) / _MOST_BEND, np.diff(old) * _MOST_BEND)[free]
    risen, middle = np.append(0, rises.cumsum()), abs(levels - 0.5).argmin()
    new = new[middle] + risen - risen[middle]
    # Past a fitted tail the curve goes on straight, unless it is to end on a bound.
    far = special.ndtr(2 * _TAIL_SPACING - _FARTHEST)
    start = targets[0] if np.isinf(warp.low) and levels[0] < far else -np.inf
    stop = targets[-1] if np.isinf(warp.high) and levels[-1] > 1 - far else np.inf
    values = np.union1d(targets, warp.values[(start <= warp.values) & (warp.values <= stop)])
    latent = warp.to_latent(values)
    return Warp.through(warp.low, warp.high, values, latent + np.interp(latent, old, new - old))


def _quantiles(data: np.ndarray, warp: Warp) -> tuple[np.ndarray, np.ndarray]:
    """Levels, and the quantiles of `data` (fields, cells) at them. The tails' are from a fit."""
    ordered, least = np.sort(data, axis=None), 1 / data.size
    share = max(_TAIL_VALUES * least, _TAIL_OF_A_FIELD / len(data))
    reach = -special.ndtri(share if share < _WIDEST_TAIL else min(_BEYOND * least, 0.25))
    levels = special.ndtr(np.linspace(-reach, reach, round(2 * reach / _SPACING) + 2))
    targets = np.quantile(ordered, levels)
    far = special.ndtr(-np.arange(reach, _FARTHEST, _TAIL_SPACING)[1:])
    for sign, opposite in ((1, warp.low), (-1, warp.high)) if share < _WIDEST_TAIL else ():
        usual = EXPONENTIAL if np.isfinite(opposite) else NORMAL  # the first is usual for amounts
        if (tail := Tail.fit(sign * ordered[::sign], share, usual)) is not None:
            levels = np.append(levels, 0.5 + sign * (0.5 - far))
            targets = np.append(targets, sign * tail.exceeded_with(far))
    below, above = np.mean(ordered <= warp.low), np.mean(ordered >= warp.high)
    inside = (levels > below + least * bool(below)) & (levels < 1 - above - least * bool(above))
    inside &= (warp.low < targets) & (targets < warp.high)
    # Rounded data repeat a quantile; its middle level stands for it.
    targets, group = np.unique(targets[inside], return_inverse=True)
    levels = np.bincount(group, levels[inside]) / np.bincount(group)
    if below:
        levels, targets = np.append(below, levels), np.append(warp.low, targets)
    if above:
        levels, targets = np.append(levels, 1 - above), np.append(targets, warp.high)
    return levels, targets


def _drawn_quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    found = np.quantile(ordered, levels)
    for sign, chances in ((1, 1 - levels), (-1, levels)):
        if (tail := Tail.fit(sign * ordered[::sign], _DRAWN_TAIL, NORMAL, trust=1)) is not None:
            far = chances < tail.share
            found[far] = sign * tail.exceeded_with(chances[far])
    return found


def matched_shape(shape: Shape, scores: np.ndarray, ordered: np.ndarray, worth: float) -> Shape:
    """The shape that gives draws each cell's own quantiles, as far as those are known.

    `scores` (draws, cells) are below the shape. The real anomalies (cells, fields) are `ordered`,
    and `worth` so many independent fields.
    """
    levels = np.column_stack([np.count_nonzero(scores < x, axis=0) for x in SCORES]) / len(scores)
    old, count = shape.knots.astype(float), ordered.shape[1]
    place = (levels * (count + 1) - 1).clip(0, count - 1)
    lower = np.minimum(place.astype(int), count - 2)
    under, over = (np.take_along_axis(ordered, lower + k, axis=1) for k in (0, 1))
    change = under + (place - lower) * (over - under) - old
    usual = levels.mean(axis=0).clip(1e-9, 1 - 1e-9)
    density = np.exp(-(special.ndtri(usual) ** 2) / 2) / np.sqrt(2 * np.pi)
    noise = usual * (1 - usual) / density**2 * (_UNSHARED / worth + 1 / len(scores))
    change *= np.maximum(1 - noise / (np.mean(change**2, axis=0) + 1e-300), 0)
    known = np.flatnonzero(np.minimum(usual, 1 - usual) * worth >= _BEYOND_IN_CELL)
    if not len(known):
        return shape
    return Shape.near(old + change[:, np.arange(len(SCORES)).clip(known[0], known[-1])], shape)
