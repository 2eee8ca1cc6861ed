"""Match each cell's quantiles, as far as its own values show them."""

from functools import partial

import numpy as np
from scipy import special

from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import gain
from xtm.margins.cell_warp import CellWarp
from xtm.margins.warp import Warp
from xtm.system.compiled import compiled
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_KNOTS, _REACH, _CROWDING = 12, 3.0, 1.5  # in sd; the power by which they crowd toward a bound
_BEYOND, _INDEPENDENT = 3, 3  # values beyond a quantile that make it known; quantiles of a cell
_UNSHARED = 0.3  # of the noise in a quantile; the rest is in the fitted mean, sd and skew too
_FLATTEST, _NEGLIGIBLE = 0.1, 0.01  # of a slope; in sd


def fit_cell_warp(
    warp: Warp, drawn: Table, values: Table, fields: float, cells: float
) -> CellWarp | None:
    """What gives the latent values `drawn` the quantiles of the real `values`.

    Those count as so many independent `fields` and `cells`.
    """
    mean = drawn.mean()
    sd = np.sqrt(drawn.total(lambda x: np.sum((x.values - mean) ** 2, axis=0)) / len(drawn))
    knots = _knots(warp, mean, sd := sd + 1e-6 * sd.mean())
    change, known = _changes(warp, knots, sd, drawn, values, fields, cells)
    # A knot with few values beyond it moves with those that are better known.
    nearness = np.exp(-3 * abs(np.arange(_KNOTS)[:, None] - np.arange(_KNOTS)))
    nearby = product(known**2 * change, nearness) / product(known, nearness)
    change = own_weight(fields) * (nearby + known * (change - nearby))
    if np.sqrt(np.mean(change**2)) < _NEGLIGIBLE:
        return None
    common = knots + change * sd[:, None]
    risen = np.maximum(np.diff(common), _FLATTEST * np.diff(knots)).cumsum(axis=1)
    risen = np.pad(risen, [(0, 0), (1, 0)])
    start = np.average(common - risen, axis=1, weights=known)
    return CellWarp(knots, start[:, None] + risen)


def _changes(
    warp: Warp,
    knots: np.ndarray,
    sd: np.ndarray,
    drawn: Table,
    values: Table,
    fields: float,
    cells: float,
) -> tuple[np.ndarray, np.ndarray]:
    """(cells, knots): how far each should move, in sd; and how well that is known, from 0 to 1."""
    ours, real = _shares_below(drawn, knots), _shares_below(values, _thresholds(warp, knots))
    change = _to_shares(real, ours, knots, sd)
    noise = 2 * np.pi * ours * (1 - ours) * np.exp(special.ndtri(ours) ** 2)
    noise *= (_UNSHARED + len(values) / len(drawn)) / fields
    beyond = np.maximum(np.minimum(ours, 1 - ours), np.minimum(real, 1 - real))
    known = 1 / (1 + (_BEYOND / (beyond * np.sqrt(fields * len(values)))) ** 4)
    change *= gain(np.average(change**2 / noise, weights=known), _INDEPENDENT * cells)
    return change, known


def _thresholds(warp: Warp, knots: np.ndarray) -> np.ndarray:
    found = warp.to_values(knots)
    found[knots >= warp.latent_bounds[1]] = np.nextafter(warp.high, -np.inf)
    return found


def _to_shares(real: np.ndarray, ours: np.ndarray, knots: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """How far the `knots`, with the shares `ours` below them, are from having the `real` ones."""
    change, found = special.ndtri(real), special.ndtri(ours) + 1e-6 * np.arange(_KNOTS)
    inside = np.fromiter(map(np.interp, change, found, knots), (float, _KNOTS), len(knots))
    # Beyond the knots, as beyond a bound, the draws are taken to be normal.
    change -= change.clip(found[:, :1], found[:, -1:])
    return change + (inside - knots) / sd[:, None]


def _knots(warp: Warp, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """(cells, knots), over the latent values that are off the bounds."""
    low, high = warp.latent_bounds
    first = (mean - _REACH * sd).clip(low, np.maximum(high - sd, low))
    last = (mean + _REACH * sd).clip(np.minimum(low + sd, high), high)
    powers = (
        np.where(on_bound, _CROWDING, 1)[:, None] for on_bound in (first <= low, last >= high)
    )
    places = 1 - (1 - np.linspace(0, 1, _KNOTS) ** next(powers)) ** next(powers)
    return first[:, None] * (1 - places) + last[:, None] * places


def _shares_below(values: Table, thresholds: np.ndarray) -> np.ndarray:
    """(cells, thresholds), of values that are at most those; never quite 0 or 1."""
    counts = values.total(partial(_counted, np.ascontiguousarray(thresholds.T)))
    return (counts.T + 0.3) / (len(values) + 0.6)


def _counted(thresholds: np.ndarray, piece: Piece) -> np.ndarray:
    return _counts(np.ascontiguousarray(piece.values, float), thresholds)


@compiled(nogil=True)
def _counts(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    counts = np.zeros(thresholds.shape, np.int64)
    for field in range(len(values)):
        for k in range(len(thresholds)):
            for cell in range(values.shape[1]):
                counts[k, cell] += values[field, cell] <= thresholds[k, cell]
    return counts
