"""Fit a stencil for the whole map, then refine it place by place while held-out steps agree."""

from collections.abc import Iterator
from functools import reduce
from operator import iadd

import numpy as np

from xtm.dynamics.stability import best_stable
from xtm.dynamics.stencil import Stencil
from xtm.dynamics.surroundings import Surroundings, surroundings
from xtm.estimation.local_slopes import local_slopes
from xtm.estimation.sample_size import independent_cells
from xtm.geometry.local_products import LocalFeatures
from xtm.geometry.pooling import Pools
from xtm.layers.projection import Projection
from xtm.tables.piece import Piece
from xtm.tables.table import Table, piece_length

_OWN = ((1,), (2,), (3, 4, 5, 6))  # the lags whose mean is a feature
LAGS = _OWN[-1][-1]
_STEPS_A_LAG, _BLOCKS = 4, 8
_NOISES, _CHECKED_STEPS = (0.0, 0.002, 0.008, 0.03, 0.12), 100


def fit_stencil(
    values: Table,
    history: np.ndarray,
    pools: Pools,
    lost: np.ndarray,
    modes: Projection | None = None,
) -> Stencil | None:
    """None if nothing stands out. `lost` is the autocorrelation that the mean took, by lag.

    Given the `modes` that its predictions are to leave out, the stencil is a stable one.
    """
    usable = [np.count_nonzero(history >= lags[-1]) >= _STEPS_A_LAG * lags[-1] for lags in _OWN]
    if not (own := _OWN[: np.count_nonzero(usable)]):
        return None
    around, rows = surroundings(pools), np.flatnonzero(history >= own[-1][-1])
    grams = _grams(values, rows, own, around)
    total = grams.sum(axis=0)
    backcast = pools.nearest(4)(total[:, 0, -1]) / pools.nearest(4)(total[:, 0, 0] + 1e-30)
    backcast = backcast.clip(-1, 1)
    # Anomalies about a fitted mean are made to disagree a little with their own past.
    spurious = lost[0] * grams[:, :, :-1, 0]
    spurious[:, :, : len(own)] = grams[:, :, :1, 0] * [lost[np.array(x) - 1].mean() for x in own]
    grams[:, :, :-1, -1] += (1 - backcast[:, None] ** 2) * spurious
    sizes = np.cumsum([*[1] * len(own), *(each.operator.shape[1] for each in around)])
    independent = len(rows) * independent_cells(values)

    def fitted(noise: float) -> Stencil | None:
        noisy = _with_noise(grams, noise, len(own), around) if noise else grams
        slopes = local_slopes(noisy, sizes, pools, independent)
        if not (used := np.flatnonzero(slopes.any(axis=0))).size:
            return None
        lags = [slopes[:, k] / len(of) for k, of in enumerate(own) if k <= used[-1] for _ in of]
        starts = zip(around, sizes[len(own) - 1 : -1], strict=True)
        kept = [(each, start) for each, start in starts if start <= used[-1]]
        return Stencil(np.array(lags), backcast, *_tables(kept, slopes))

    if modes is None:
        return fitted(0.0)
    count = min(_CHECKED_STEPS, piece_length(values.shape[1]) // (LAGS + 1))
    some = np.random.default_rng(0).permutation(rows)[:count]
    read = np.unique(np.maximum(some[:, None] - np.arange(LAGS + 1), 0))
    fields, places = values[read], np.searchsorted(read, some)

    def error(stencil: Stencil) -> float:
        left = fields[places] - stencil.predicted(fields, history[some], places)
        return float(np.sum(modes.split(left)[1] ** 2))

    return best_stable(map(fitted, _NOISES), error, modes, pools)


def _with_noise(
    grams: np.ndarray, noise: float, lags: int, around: list[Surroundings]
) -> np.ndarray:
    """As if the past were seen through white noise, of that share of each cell's variance.

    A smooth record says nothing of ripples, and a stencil that is fitted to it may amplify them.
    """
    white = np.zeros(grams.shape[1:])
    white[:, range(lags), range(lags)] = [1 / len(of) for of in _OWN[:lags]]
    if around:
        operator = around[0].operator
        near = slice(lags, lags + operator.shape[1])
        white[:, near, near] = operator @ operator.swapaxes(1, 2)
        white[:, 0, near] = white[:, near, 0] = operator[:, :, 0]
    return grams + noise * grams[:, :, :1, :1] * white


def _tables(
    kept: list[tuple[Surroundings, int]], slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sources, weights and shares of a `Stencil`."""
    nothing, counted = np.empty((len(slopes), 0)), 0
    sources, weights, shares = [nothing], [nothing], [nothing]
    for each, start in kept:
        own = slopes[:, start : start + each.operator.shape[1]]
        sources.append(each.sources + counted)
        weights.append(np.einsum("cf,cfs->cs", own, each.operator))
        shares.append(each.shares)
        counted += len(slopes) if each.patches is None else each.patches.shape[0]
    return (
        np.hstack(sources).astype(np.int32),
        np.hstack(weights).astype(np.float32),
        np.hstack(shares).astype(np.float32),
    )


def _grams(
    values: Table, rows: np.ndarray, own: tuple[tuple[int, ...], ...], around: list[Surroundings]
) -> np.ndarray:
    """As `local_slopes` takes them."""
    cells, size = values.shape[1], len(own) + sum(each.operator.shape[1] for each in around) + 1
    # Stretches of unequal length, so that the halves do not beat with a cycle.
    edges = (len(rows) * np.linspace(0, 1, _BLOCKS + 1)[1:-1] ** 1.1).astype(int)
    half, lower = np.full(len(values), -1), np.tril_indices(size)
    half[rows] = (np.searchsorted(edges, np.arange(len(rows)), "right") + 1) // 2 % 2

    features, patches = _features(cells, len(own), around), [each.patches for each in around[1:]]

    height = cells * (len(own) + 1) + sum(each.shape[0] for each in patches if each is not None)

    def tables(fields: np.ndarray, some: np.ndarray) -> Iterator[np.ndarray]:
        for lags in own:
            yield reduce(iadd, (fields[some - lag] for lag in lags)).T / len(lags)
        yield fields[some].T
        last = np.ascontiguousarray(fields[some - 1].T)
        yield from (each @ last for each in patches)

    def products(fields: np.ndarray, some: np.ndarray) -> np.ndarray:
        return features.products(tables(fields, some), (height, len(some)), np.float64)

    def of_halves(piece: Piece) -> dict[int, np.ndarray]:
        halves = half[piece.rows][piece.own]
        each = {k: piece.own.start + np.flatnonzero(halves == k) for k in (0, 1) if k in halves}
        return {k: products(piece.values, some) for k, some in each.items()}

    grams = np.zeros((2, cells, size, size))
    for k, sums in values.total(of_halves, before=LAGS).items():
        grams[k][:, *lower] = grams[k][:, *lower[::-1]] = sums
    return grams


def _features(cells: int, lags: int, around: list[Surroundings]) -> LocalFeatures:
    """They read a table of the cells at each of the `lags`, then now, and then the patches."""
    own, one = np.arange(cells)[:, None] + cells * np.arange(lags + 1), np.ones((cells, 1))
    sources, weights, reads = [own], [one] * lags, [range(k, k + 1) for k in range(lags)]
    column, row = lags + 1, own.size
    for each in around:
        _, count, width = each.operator.shape
        sources.append(each.sources + (0 if each.patches is None else row))
        weights.append(each.operator.reshape(cells, -1))
        reads += [range(column, column + width)] * count
        column, row = column + width, row + (0 if each.patches is None else each.patches.shape[0])
    return LocalFeatures.of(
        np.hstack(sources), np.hstack([*weights, one]), [*reads, range(lags, lags + 1)]
    )
