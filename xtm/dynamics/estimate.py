"""Fit the dynamics. Held-out segments of the record choose their rank and order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xtm.dynamics import stencil_fit, vector_fit
from xtm.dynamics.layer import Dynamics
from xtm.dynamics.patterns import Tiles
from xtm.dynamics.stencil import Stencil
from xtm.dynamics.vector import EDGES, VectorAutoregression
from xtm.dynamics.vector_fit import Rows
from xtm.estimation.shrinkage import shrink_detail
from xtm.layers.projection import Projection, Tiled
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_RANKS = (1, 2, 4, 8, 16, 32, 60)
_STEPS_A_MODE, _CELLS_A_MODE = 10, 2
_FOLDS, _BLOCKS = 4, 12
_EVIDENCE = 1.5  # nats, for each doubling of the rank
_SURE = 3.0  # standard errors
_CHOOSING_STEPS = 6000
_MOST_LOST = 0.25  # of the variance


class Coarse(NamedTuple):
    """The record on its `tiles`.

    Attributes
    ----------
    some, steps
        All of it, or segments of a long one, on which the modes and their orders are chosen.
    weights : (modes, tiles)
        Of as many as the record could support.
    """

    tiles: Tiles
    values: Table
    some: np.ndarray
    steps: Steps
    weights: np.ndarray

    @classmethod
    def of(cls, training: Training, tiles: Tiles) -> "Coarse":
        (count, cells), steps = training.values.shape, training.steps
        values = training.values.mapped(lambda x: tiles.averages(x.values), width=len(tiles.areas))
        rows = steps.segments(max(values.length, _CHOOSING_STEPS))
        most, some = (
            min(_RANKS[-1], max(min(count // _STEPS_A_MODE, cells // _CELLS_A_MODE), 1)),
            values[rows],
        )
        return cls(tiles, values, some, steps.picked(rows), tiles.leading(some, most))


def fit_dynamics(training: Training, coarse: Coarse, basis: np.ndarray) -> Dynamics | None:
    """Each cell's mean was fitted as `basis @ basis.T @ values`."""
    values, steps, (tiles, _, some, some_steps, weights) = training.values, training.steps, coarse
    lost = _lost(basis, steps.history)
    local = stencil_fit.fit_stencil(Table.of(some), some_steps.history, tiles.pools, lost)
    orders = _orders(some, _expected(local, some, some_steps), some_steps, tiles, len(weights))
    rank = max(len(orders), _unshrunk(coarse, steps, len(weights))[0])
    orders = np.pad(orders, (0, rank - len(orders)))
    modes, vector, rest, stencil = Projection.empty(values.shape[1]), None, values, None
    if len(orders):
        coarse = coarse._replace(weights=weights[: len(orders)])
        slow_terms = sum(len(x) * np.sum(x.mean(axis=0) ** 2) for x in _blocks(basis))
        modes, vector = (
            _modes(values, tiles.on_cells(coarse.weights)),
            _vector(coarse, local, steps, orders, slow_terms),
        )
        rest = values.mapped(lambda piece: modes.split(piece.values)[1])
    if rest.mean_square().sum() > 1e-12 * values.mean_square().sum():
        stencil = stencil_fit.fit_stencil(rest, steps.history, training.pools, lost, modes)
    if stencil is None and vector is None:
        return None
    dynamics = Dynamics.of(modes, vector, stencil)
    return replace(dynamics, sd=_innovation_sd(dynamics, training))


def _expected(stencil: Stencil | None, values: np.ndarray, steps: Steps) -> np.ndarray:
    return (
        0 * values
        if stencil is None
        else stencil.predicted(values, steps.history, np.arange(len(steps)))
    )


def _modes(values: Table, weights: Tiled) -> Projection:
    def sums(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = weights(piece.values)
        return product(amplitudes.T, amplitudes), product(amplitudes.T, piece.values)

    patterns = np.linalg.solve(*values.total(sums))
    return Projection.onto(rounded(patterns), weights)


def _blocks(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, min(_BLOCKS, len(rows)))


def _lost(basis: np.ndarray, history: np.ndarray) -> np.ndarray:
    """By lag, from 1: the autocorrelation that fitting the `basis` takes from white noise."""
    lost = []
    for lag in range(1, stencil_fit.LAGS + 1):
        rows = np.flatnonzero(history >= lag)
        lost.append(np.vdot(basis[rows], basis[rows - lag]) / max(len(rows), 1))
    return np.clip(lost, -_MOST_LOST, _MOST_LOST)


def _innovation_sd(dynamics: Dynamics, training: Training) -> np.ndarray:
    """As a share of each cell's own in the record, which is steadier than either."""
    steps = training.steps

    def sd(most: int) -> np.ndarray:
        counted = steps.history >= min(most, 2, steps.history.max())

        def squares(piece: Piece) -> np.ndarray:
            errors = dynamics.errors(piece, steps.remembering(most))
            rows = counted[piece.rows][piece.own]
            return np.array(
                [np.einsum("i,ij,ij->j", rows, x, x) for x in (errors, piece.values[piece.own])]
            )

        count = np.count_nonzero(counted)
        left, whole = training.values.total(squares, before=max(most, 2)) + 1e-12 * count
        return np.exp(shrink_detail(np.log(left / whole), 4 / count, training.pools) / 2)

    return np.array([np.ones(training.values.shape[1]), sd(1), sd(dynamics.memory)])


def _unshrunk(coarse: Coarse, steps: Steps, rank: int) -> np.ndarray:
    """(windows,): the leading modes that are fitted as they are, if the map's mean persists.

    An oscillation gains little from one step to the next, so cross-validation would miss it.
    """
    mean, follows = coarse.some @ coarse.weights[0], np.flatnonzero(coarse.steps.history)
    persists = np.sum(mean[follows] * mean[follows - 1]) > _SURE * len(follows) ** 0.5
    return persists * vector_fit.unshrunk(vector_fit.untrained(rank, steps), len(steps))


def _vector(
    coarse: Coarse, local: Stencil | None, steps: Steps, orders: np.ndarray, slow_terms: float
) -> VectorAutoregression:
    form, weights = vector_fit.untrained(len(orders), steps), coarse.weights
    mean = coarse.values.each(lambda piece: piece.values @ weights[0])
    free = _unshrunk(coarse, steps, len(orders))
    orders = np.maximum(orders, np.sum(free > np.arange(len(orders))[:, None], axis=1))
    # Fitting the climatology took the slowest part of the map's mean. An offset stands in for it.
    slow = np.var([part.mean() for part in _blocks(mean)])
    offset = np.sqrt(min(slow_terms * slow / _BLOCKS, _MOST_LOST))

    def sums(piece: Piece) -> dict[int, vector_fit.Sums]:
        own, amplitudes = steps.of(piece), piece.values @ weights.T
        amplitudes[:, 0] += offset
        expected = _expected(local, piece.values, own) @ weights.T
        rows = Rows(amplitudes, expected, form.terms(amplitudes, own), own.history)
        return rows.picked(piece.own).sums(len(form.widths))

    record = coarse.values.total(sums, before=int(EDGES[-1]))
    fitted = vector_fit.with_orders(
        vector_fit.trained(form, record, free)[1], orders.clip(1, len(form.widths))
    )
    return vector_fit.stabilized(fitted, coarse.some @ weights.T, coarse.steps)


def _orders(
    coarse: np.ndarray, local: np.ndarray, steps: Steps, tiles: Tiles, most: int
) -> np.ndarray:
    """Of each mode, for as many modes as add most to the stencil's `local` predictions.

    Each fold has EOFs of its own, since a record's EOFs favour what happened to persist in it.
    """
    history, best, choice = steps.history, 0.0, np.empty(0, int)
    pairs = np.count_nonzero(history)
    fold = np.arange(len(steps)) * _FOLDS // len(steps)
    weights = [tiles.leading(coarse[fold != k], most) for k in range(_FOLDS)]
    series = [(coarse @ each.T, local @ each.T) for each in weights]
    for rank in sorted({min(rank, *map(len, weights)) for rank in _RANKS} - {0}):
        form, depth = vector_fit.untrained(rank, steps), vector_fit.depths(rank)
        errors = np.full((2, len(form.widths), rank), 1e-12)
        for k, (amplitudes, expected) in enumerate(series):
            terms = form.terms(amplitudes[:, :rank], steps)
            rows = Rows(amplitudes[:, :rank], expected[:, :rank], terms, history)
            held = rows.picked((fold == k) & (history > 0))
            both = vector_fit.trained(form, rows.picked(fold != k).sums(len(form.widths)))
            for fitted, totals in zip(both, errors, strict=True):
                for edge, total in zip(EDGES[1:], totals, strict=False):
                    predicted = fitted.predicted(held.terms, held.history.clip(0, edge))
                    total += np.sum((held.amplitudes - predicted) ** 2, axis=0)
        before, after = pairs / 2 * np.log(errors) @ np.eye(depth[-1] + 1)[depth]
        gain = np.sum(before.min(axis=0) - after.min(axis=0) - _EVIDENCE)
        if gain > best:
            best, choice = gain, 1 + after.argmin(axis=0)[depth]
    return choice
