"""Estimate how the roughness changes with the season and the forcing."""

import numpy as np
from scipy import sparse

from xtm.estimation.neighbors import on_neighbors
from xtm.layers.covariates import Covariates, Search, groups
from xtm.layers.training import Training
from xtm.modes.scales import VaryingScales
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_NEIGHBORS, _STEPS_A_NEIGHBOR = 12, 10
_STEPS = 500  # for the regressions
_TOLERABLE = 0.02


def fit_varying_scales(training: Training, covariates: Covariates) -> VaryingScales | None:
    ordering, values, terms = training.ordering, training.values, covariates.at(training.steps)
    if len(order := ordering.order.astype(np.int32)) < 2:
        return None
    neighbors = ordering.neighbors[:, : min(_NEIGHBORS, -(-len(values) // _STEPS_A_NEIGHBOR))]
    neighbors = np.ascontiguousarray(neighbors, np.int32)
    some = np.random.default_rng(0).permutation(len(values))[: min(_STEPS, values.length)]
    weights = on_neighbors(values[some].T[order], neighbors).astype(np.float32)
    places = order.repeat(neighbors.shape[1]), order[neighbors].ravel()
    following = sparse.csr_array((weights.ravel(), places), shape=(len(order),) * 2, dtype=float)
    followed = values.mapped(lambda piece: piece.values @ following.T)
    size = followed.mean_square()
    size += 0.2 * size.mean() + 1e-30  # a cell that follows little says little of g

    # Each band of the order halves the spacing. Within them, places may differ.
    bands = groups((np.log2(np.maximum(ordering.rank, 1)) // 2).astype(int))

    def score(piece: Piece, gain: np.ndarray | float) -> np.ndarray:
        return (piece.values - (1 + gain) * piece.beside[0]) * (piece.beside[0] / size)

    for parts in ([*bands, *[*training.pools][-2:0:-1]], bands):
        search, effects = (
            Search(terms, parts),
            np.zeros((terms.shape[1], 2, len(order))),
        )
        gains = search.effects(values, score, beside=[followed])
        effects[:, 0] = 0 if gains is None else gains
        scales = search.on_log_sd(_detail(values, followed, terms, effects[:, 0]))
        effects[:, 1] = 0 if scales is None else scales
        layer = VaryingScales(covariates, order, neighbors, weights, rounded(effects))
        if not effects.any():
            break
        if _roughening(layer, training, some) < _TOLERABLE:
            return layer
    return None


def _detail(values: Table, followed: Table, terms: np.ndarray, gains: np.ndarray) -> Table:
    return values.mapped(
        lambda x: x.values - (1 + product(terms[x.rows], gains)) * x.beside[0], beside=[followed]
    )


def _roughening(layer: VaryingScales, training: Training, rows: np.ndarray) -> float:
    """How much rougher fields are when moved to other steps, as a log ratio.

    In a very smooth field the details cancel one another, which unequal scaling undoes.
    """
    fields, steps, near = training.values[rows], training.steps[rows], training.pools.nearest(1)
    plain = layer.forward(fields, steps)[0]
    moved = layer.inverse(np.roll(plain, 1, axis=0), steps)
    before, after = (abs(x.T - near(x.T)).mean() for x in (fields, moved))
    return float(np.log(after / before))
