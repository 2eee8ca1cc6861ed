"""Adjust the warp, once the map is known, so that draws are distributed like the data.

The map's tails are heavier than a normal's, and a small error in them becomes a large one in rain.
"""

import numpy as np
from scipy import special

from xtm.margins.tails import EXPONENTIAL, NORMAL, Tail
from xtm.margins.warp import Warp

_BEYOND = 15  # a quantile is known while so many values lie beyond it
_TAIL_VALUES, _TAIL_OF_A_FIELD = 150, 0.05  # a fitted tail holds at least this much
_WIDEST_TAIL = 0.1  # of all values
# In normal scores. Closer quantiles would write their noise into the slope, and roughen the fields.
_SPACING, _TAIL_SPACING, _FARTHEST = 0.5, 0.25, 5.3
_MOST_BEND = 8.0  # how much steeper or flatter the warp may become


def matched_warp(
    warp: Warp, drawn: np.ndarray, data: np.ndarray, limits: tuple[float, float], tails: bool
) -> Warp:
    """The warp that gives latent draws the quantiles of `data`, over all cells together.

    They also get its shares on the `limits`. With `tails`, fitted ones carry on beyond the data.
    """
    ordered, drawn = np.sort(data, axis=None), np.sort(drawn, axis=None)
    share = max(_TAIL_VALUES / data.size, _TAIL_OF_A_FIELD / len(data))
    if share > _WIDEST_TAIL:
        share, tails = min(_BEYOND / data.size, 0.25), False
    low, high = limits
    levels, targets = _quantiles(ordered, share, low, high)
    if len(targets) < 2:  # a handful of values
        return warp
    new, ends = np.quantile(drawn, levels), [-np.inf, np.inf]
    middle = targets[abs(levels - 0.5).argmin()]
    for sign in (-1, 1) if tails else ():
        far_targets, far_new = _far_quantiles(ordered, drawn, share, warp, sign)
        if len(far_targets):
            targets, new = np.append(targets, far_targets), np.append(new, far_new)
            if np.isinf(warp.high if sign > 0 else warp.low):  # else it has yet to reach the bound
                ends[sign > 0] = far_targets[-1]
    targets, first = np.unique(targets, return_index=True)
    old = warp.to_latent(targets)
    new = _within_reach(new[first], old, np.isin(targets, (low, high)), targets == middle)
    values = np.union1d(targets, warp.values[(ends[0] <= warp.values) & (warp.values <= ends[1])])
    latent = warp.to_latent(values)
    return Warp.through(warp.low, warp.high, values, latent + np.interp(latent, old, new - old))


def _within_reach(
    new: np.ndarray, old: np.ndarray, on_bound: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """`new`, rising not too unlike `old`. A step from a bound sets its share, so is free."""
    bend = np.where(on_bound[1:] | on_bound[:-1], 1e9, _MOST_BEND)
    risen = np.append(0, np.diff(new).clip(np.diff(old) / bend, np.diff(old) * bend).cumsum())
    return new[kept] + risen - risen[kept]


def _quantiles(
    ordered: np.ndarray, share: float, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Levels from `share` to 1 − `share`, and the quantiles at them; and the same of the bounds."""
    reach, least = -special.ndtri(share), 1 / len(ordered)
    levels = special.ndtr(np.linspace(-reach, reach, round(2 * reach / _SPACING) + 2))
    below, above = np.mean(ordered <= low), np.mean(ordered >= high)
    levels = levels[(levels > below + least) & (levels < 1 - above - least)]
    # Rounded data repeat a quantile; its middle level stands for it.
    targets, group = np.unique(np.quantile(ordered, levels), return_inverse=True)
    levels = np.bincount(group, levels) / np.bincount(group)
    if below:
        levels, targets = np.append(below, levels), np.append(low, targets)
    if above:
        levels, targets = np.append(levels, 1 - above), np.append(targets, high)
    return levels, targets


def _far_quantiles(
    ordered: np.ndarray, drawn: np.ndarray, share: float, warp: Warp, sign: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of the data and of the latent draws, outward through the upper tail, or for −1 the lower.

    Both tails are fitted alike, so that where no such tail describes them, the errors cancel.
    """
    bound, opposite = (warp.low, warp.high)[::-sign]
    real = Tail.fit(sign * ordered[::sign], share)
    ours = Tail.fit(sign * warp.to_values(drawn[::sign]), share)
    if real is None or ours is None or sign * (bound - ordered[::sign][-1]) <= 0:
        return np.empty(0), np.empty(0)
    real = real.moderated(ours, EXPONENTIAL if np.isfinite(opposite) else NORMAL)
    chances = special.ndtr(-np.arange(-special.ndtri(share), _FARTHEST, _TAIL_SPACING)[1:])
    targets, sources = (sign * tail.exceeded_with(chances) for tail in (real, ours))
    inside = (sign * (bound - targets) > 0) & (sign * (bound - sources) > 0)
    return targets[inside], warp.to_latent(sources[inside])
