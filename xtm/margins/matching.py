"""Adjust the margins, once the map is known, so that draws are distributed like the data.

The map's tails are heavier than a normal's, and a small error in them becomes a large one in rain.
"""

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import gain
from xtm.layers.steps import Steps
from xtm.margins.quantiles import CellQuantiles, shares_below
from xtm.margins.shape import SCORES, Shape
from xtm.margins.tails import EXPONENTIAL, NORMAL, Tail
from xtm.margins.warp import Warp
from xtm.tables.table import Table

_BEYOND, _BEYOND_IN_CELL = 15, 4  # a quantile is known while so many values lie beyond it
_TAIL_VALUES, _TAIL_OF_A_FIELD = 150, 0.05  # a fitted tail holds at least this much
_WIDEST_TAIL = 0.1  # of all values
# In normal scores. Closer quantiles would write their noise into the slope, and roughen the fields.
_SPACING, _TAIL_SPACING, _FARTHEST = 0.5, 0.25, 5.3
_UNSHARED = 0.3  # of the noise in a quantile; the rest is in the fitted mean, sd and skew too
_PRIOR_FIELDS = 50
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
    ours = Tail.fit(sign * warp.inverse(drawn[::sign], Steps.independent(0)), share)
    if real is None or ours is None or sign * (bound - ordered[::sign][-1]) <= 0:
        return np.empty(0), np.empty(0)
    real = real.moderated(ours, EXPONENTIAL if np.isfinite(opposite) else NORMAL)
    chances = special.ndtr(-np.arange(-special.ndtri(share), _FARTHEST, _TAIL_SPACING)[1:])
    targets, sources = (sign * tail.exceeded_with(chances) for tail in (real, ours))
    inside = (sign * (bound - targets) > 0) & (sign * (bound - sources) > 0)
    return targets[inside], warp.to_latent(sources[inside])


def own_weight(fields: float) -> float:
    """Of what one cell's own values say, beside a model that all cells have had a part in."""
    return fields**2 / (fields**2 + _PRIOR_FIELDS**2)


def matched_shape(
    shape: Shape, scores: Table, real: CellQuantiles, fields: float, cells: float
) -> Shape:
    """The shape that gives draws each cell's own quantiles, as far as those are known.

    `scores` (draws, cells) are below the shape. The `real` anomalies count as so many independent
    `fields` and `cells`.
    """
    levels, old = shares_below(scores, SCORES), shape.knots.astype(float)
    change = real.at(levels) - old
    usual = levels.mean(axis=0).clip(1e-9, 1 - 1e-9)
    density = np.exp(-(special.ndtri(usual) ** 2) / 2) / np.sqrt(2 * np.pi)
    noise = usual * (1 - usual) / density**2 * (_UNSHARED + real.fields / len(scores)) / fields
    change *= [gain(ratio, cells) for ratio in np.mean(change**2, axis=0) / noise]
    # A knot with few values beyond it moves with the next one inward.
    known = 1 / (1 + (_BEYOND_IN_CELL / (np.minimum(usual, 1 - usual) * fields)) ** 4)
    middle = len(SCORES) // 2
    for k in (*range(middle + 1, len(SCORES)), *range(middle)[::-1]):
        inner = change[:, k - np.sign(k - middle)]
        change[:, k] = inner + known[k] * (change[:, k] - inner)
    return Shape.near(old + own_weight(fields) * change, shape)
