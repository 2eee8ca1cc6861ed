"""Each cell's standard deviation from few fields, borrowing from nearby cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from xtm.geometry.pooling import Average, Pools
from xtm.margins.design import solver
from xtm.system.products import product
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_FOLDS = 10
_MEAN_KNOTS, _FEWEST_CELLS = 6, 50
_TUNING_VALUES = 12_000
_FLOORS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.2)  # of the mean sd
_WIDEST_POOL = 128  # a wider region has no need to borrow
_STENCIL = 5  # a cell and its nearest
# Two fields leave nothing to cross-validate with. Pools are in cells a knot.
_DEFAULT_POOLS = (16, 64)
_LENT_POOLS = (16, 2**30)  # the last is the whole map
_SD_ERROR = 0.07  # how much the error of a pooled sd from two fields widens new anomalies
_EXCEPTIONS, _EXCEPTION_WIDTH = 0.01, 2.0  # how many cells are unlike the rest; how far, in log
_CALM_PER_FIELD = 0.25


class Spread(NamedTuple):
    """Each cell's `sd`; how much wider new errors are; and the weight of each prior's pattern."""

    sd: np.ndarray
    inflation: float
    borrowed: np.ndarray


def pooled_sd(
    errors: Table,
    pools: Pools,
    means: np.ndarray | None = None,
    patterns: Sequence[np.ndarray] = (),
) -> Spread:
    """Of `errors` (fields, cells) about 0.

    log sd is a weighted mean of the cell's own and of its pools', with the weights that best
    predict held-out errors. If the errors are about their own `means`, that takes a degree of
    freedom, and one pool allows for how the sd goes with the mean. Further pools average the ratio
    to each of the `patterns` of log sd that priors lend.
    """
    fields, centered = len(errors), means is not None
    folds, count = np.array_split(np.arange(fields), min(_FOLDS, fields)), fields - centered
    fold = np.repeat(np.arange(len(folds)), [*map(len, folds)])

    def by_fold(piece: Piece) -> tuple[np.ndarray, ...]:
        inside = np.eye(len(folds))[:, fold[piece.rows]]
        return tuple(product(inside, x).T for x in (piece.values, piece.values**2))

    sums, squares = errors.total(by_fold)
    own = np.sqrt(squares.sum(axis=1) / count)
    inflation, borrowed = 1 + _SD_ERROR / count**2, np.zeros((len(_LENT_POOLS), len(patterns)))
    if count == 1:
        wide = [np.log(pools.nearest(size)(own) + 0.02 * own.mean()) for size in _DEFAULT_POOLS]
        sd = np.exp(np.mean(wide, axis=0))
    else:
        others = fields - np.bincount(fold)
        shift = centered * sums / others  # the other folds' mean lies so far the other way
        rest = squares @ (1 - np.eye(len(folds))) - others * shift**2
        rest = rest.clip(0) / (others - centered)
        averages: list[Average] = [x for x in pools if x.size <= pools.nearest(_WIDEST_POOL).size]
        if means is not None and len(own) >= _FEWEST_CELLS and np.ptp(means) > 1e-5 * own.mean():
            averages.insert(1, _among_like_cells(means, pools))
        lent = [_along(x, pools.nearest(size)) for size in _LENT_POOLS for x in patterns]
        averages[1:1] = lent
        logs = _candidates(np.sqrt(rest), averages, count)
        held = errors[[rows[0] for rows in folds]].T + shift
        held = np.ascontiguousarray(held / np.sqrt(1 + centered / others))
        weights = _best_weights(logs, held, pools)
        borrowed = weights[2 : 2 + len(lent)].reshape(borrowed.shape)
        sd = np.exp(_candidates(own[:, None], averages, count)[:, 0] @ weights)
        of_folds = np.exp(logs @ weights)
        floor = own.mean() * _best_floor(of_folds / own.mean(), held / own.mean())
        sd += floor
        inflation = max(inflation, _held_out_excess(of_folds + floor, held) / (1 + 0.5 / count))
    sd *= np.median((own / sd)[own > 0]) / np.sqrt(special.chdtri(count, 0.5) / count)
    sd = _keep_exceptions(sd, own, count)
    return Spread(sd * np.sqrt(np.mean((own / sd) ** 2)), inflation, borrowed.sum(axis=0))


def _along(log_pattern: np.ndarray, pool: Average) -> Average:
    """The pattern, times the local mean of the ratio to it. Where it is NaN, the plain mean."""
    known = ~np.isnan(log_pattern[:, None])
    logs = np.nan_to_num(log_pattern - np.nanmean(log_pattern))[:, None]
    pattern = np.exp(logs) * known

    def average(own: np.ndarray) -> np.ndarray:
        return np.where(known, pattern * pool(own * known) / (pool(pattern) + 1e-300), pool(own))

    return average


def _among_like_cells(means: np.ndarray, pools: Pools) -> Average:
    """A local average of sds in which a desert is calmer than the coast beside it.

    log sd is regressed on a curve in the mean, and on its excess over the means nearby. Only local
    contrasts count, since at large the two may go together by chance.
    """
    near, wide = pools.nearest(4), pools.nearest(16)
    knots = np.unique(np.quantile(means, np.linspace(0, 1, _MEAN_KNOTS)))
    hats = [np.interp(means, knots, unit) for unit in np.eye(len(knots))[1:]]
    traits = np.column_stack([*hats, (means - near(means)) / np.ptp(means)])
    traits -= traits.mean(axis=0)
    operator = solver(traits - wide(traits))

    def average(own: np.ndarray) -> np.ndarray:
        logs = np.log(own + 0.1 * near(own) + 1e-6 * own.mean() + np.finfo(float).tiny)
        factor = np.exp(traits @ (operator @ (logs - wide(logs))))
        return factor * near(own / factor)

    return average


def _candidates(own: np.ndarray, pools: list[Average], count: int) -> np.ndarray:
    """log sd (cells, folds, candidates): nearly the cell's own, then each pool's."""
    # A few calm fields do not prove a place to be thousands of times calmer than the rest.
    least = own.mean() * max(np.exp(-2 - 0.7 * count), 1e-9)
    pooled = [pool(own) for pool in pools]
    return np.log(np.maximum(np.stack([own + 0.02 * pooled[0], *pooled], axis=-1), least))


def _best_floor(sd: np.ndarray, held: np.ndarray) -> float:
    """What to add to every sd, for data in which places lie calm and then burst."""
    losses = [
        np.log(np.mean(abs(held) / (sd + f)) + 1e-300) + np.log(sd + f).mean() for f in _FLOORS
    ]
    return _FLOORS[int(np.argmin(losses))]


def _held_out_excess(sd: np.ndarray, held: np.ndarray) -> float:
    """How much farther out errors fall when left out of the sd than when not, at the 90% level.

    These sds had one fold less than the real one, so some excess is to be expected.
    """
    outside, inside = (np.quantile(abs(held) / np.roll(sd, k, axis=1), 0.9, axis=0) for k in (0, 1))
    # The median fold, since one El Niño among coherent fields says little about the rest.
    return float(min(np.median(outside / np.maximum(inside, 1e-300)), 1.6))


def _best_weights(logs: np.ndarray, held: np.ndarray, pools: Pools) -> np.ndarray:
    """Cross-validate on each value, and on its departure from its neighbours.

    The second counts against an sd so noisy that it would roughen the anomalies. Both are scored
    by absolute size, since squares would let a few outliers choose.
    """
    stencil = pools.around(pools.order[:: -(-held.size // _TUNING_VALUES)], _STENCIL).T
    logs, held = logs[stencil], held[stencil] * np.exp(-logs[stencil][..., -1])
    logs = logs - logs[..., -1:]
    views = np.zeros((2, len(stencil)))
    views[:, 0], views[1, 1:] = 1, -0.95 / max(len(stencil) - 1, 1)
    mean_log = logs[0].mean(axis=(0, 1))
    logs, held = logs.reshape(held.size, -1).T.copy(), held.reshape(len(held), -1)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        anomalies = held * np.exp(-weights @ logs).reshape(held.shape)
        seen = views @ anomalies
        sizes = np.sqrt(seen**2 + 1e-4)
        pull = views.T @ (seen / sizes / sizes.sum(axis=1, keepdims=True))
        gradient = mean_log - logs @ (pull * anomalies).ravel() / 2
        return np.log(sizes.mean(axis=1)).mean() + mean_log @ weights, gradient

    weights = optimize.minimize(
        loss,
        np.full(len(mean_log), 1 / len(mean_log)),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(np.ones(len(mean_log)), 1, 1),
        options={"ftol": 1e-14, "maxiter": 200},
    ).x
    return weights / weights.sum()


def _keep_exceptions(sd: np.ndarray, own: np.ndarray, count: int) -> np.ndarray:
    """Give a cell its own sd where chance cannot explain the gap, as for a desert by a coast."""
    gap = np.log(np.where(own > 0, own / sd, 1.0))
    half = (count + 1) / 4  # half the degrees of freedom, halved again to allow for heavy tails
    by_chance = half * (np.log(half) + 2 * gap - np.exp(2 * gap)) - special.gammaln(half)
    by_nature = np.log(_EXCEPTIONS / (2 * np.pi * _EXCEPTION_WIDTH))
    by_nature = by_nature - np.log1p((gap / _EXCEPTION_WIDTH) ** 2)
    # A cell can lie calm for a few fields and then move, so few fields lower its sd but little.
    gap = np.maximum(gap, -_CALM_PER_FIELD * (count - 1))
    return sd * np.exp(gap * special.expit(by_nature - by_chance))
