"""Draw censored values given all the others, by Gibbs sampling under a sparse Gaussian model."""

import numpy as np
from scipy import sparse

from xtm.estimation.shrinkage import shrink_detail
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.system.compiled import compiled
from xtm.tables.piece import Piece
from xtm.tables.table import Table


def impute(
    anomalies: np.ndarray,
    limits: np.ndarray,
    sides: np.ndarray,
    whitening: sparse.csc_array,
    generator: np.random.Generator,
    sweeps: int,
    runs: tuple[np.ndarray, np.ndarray] | None = None,
    widths: np.ndarray | float = np.inf,
) -> np.ndarray:
    """New anomalies (fields, cells), starting from the given ones.

    Where `sides` is −1 a value is at most its limit, and where it is 1 at least; it lies no more
    than its width beyond. `whitening` turns a field's innovations into independent standard
    normals. The fields are independent, unless `runs` gives each cell's correlation with its last
    step, and each field's history.
    """
    memory, history = runs or (np.zeros(anomalies.shape[1]), np.zeros(len(anomalies), int))
    anomalies = np.array(anomalies, order="C")
    if not whitening.has_canonical_format:  # `power` would reorder its entries in place
        (whitening := whitening.copy()).sum_duplicates()
    normals = np.ascontiguousarray(innovations(anomalies, memory, history) @ whitening.T)
    (fields, cells), widths = np.nonzero(sides), np.broadcast_to(widths, sides.shape)
    _sweep(
        anomalies,
        normals,
        (fields, cells, *(x[fields, cells].astype(float) for x in (sides, limits, widths))),
        (whitening.indptr.astype(np.uint64), whitening.indices.astype(np.uint32), whitening.data),
        np.asarray(whitening.power(2).sum(axis=0)),
        _filters(memory),
        np.minimum(history, 1).astype(np.int64),
        generator,
        sweeps,
    )
    return anomalies


def lag_one(anomalies: Table, steps: Steps, pools: Pools) -> np.ndarray:
    """(cells,): the correlation with the step before, which is all the memory that is used here."""
    if (pairs := np.count_nonzero(steps.history)) < 3:
        return np.zeros(anomalies.shape[1])

    def sums(piece: Piece) -> np.ndarray:
        rows = np.flatnonzero(steps.of(piece).history)
        now, before = piece.values[rows], piece.values[rows - 1]
        return np.array([np.sum(now * before, axis=0), np.sum(now**2 + before**2, axis=0)])

    products, squares = anomalies.total(sums, before=1)
    raw = 2 * products / (squares + 1e-12)
    return shrink_detail(raw, np.mean(1 - raw**2) / pairs, pools).clip(-0.99, 0.99)


def innovations(anomalies: np.ndarray, memory: np.ndarray, history: np.ndarray) -> np.ndarray:
    """Of unit variance, if the `anomalies` are."""
    found, rows, (own, last) = anomalies.copy(), np.flatnonzero(history), _filters(memory)[1]
    found[rows] = own * anomalies[rows] + last * anomalies[rows - 1]
    return found


def _filters(memory: np.ndarray) -> np.ndarray:
    """(order, lag, cells): the weights of anomalies in an innovation."""
    one = np.ones(len(memory))
    return np.array([[one, 0 * one], [one, -memory] / np.sqrt(1 - memory**2)])


@compiled(nogil=True)
def _normal_above(limit: float, generator: np.random.Generator) -> float:
    while limit < 0.3:
        z = generator.standard_normal()
        if z >= limit:
            return z
    rate = (limit + np.sqrt(limit**2 + 4)) / 2  # the best exponential envelope (Robert 1995)
    while True:
        z = limit + generator.standard_exponential() / rate
        if 2 * generator.standard_exponential() >= (z - rate) ** 2:
            return z


@compiled(nogil=True)
def _normal_within(low: float, width: float, generator: np.random.Generator) -> float:
    """Between `low` and `low` + `width`."""
    if width == np.inf:
        return _normal_above(low, generator)
    sign = 1.0 if 2 * low + width >= 0 else -1.0
    low = low if sign > 0 else -low - width
    peak = max(low, 0.0)
    is_narrow = width * max(peak, 1.0) < 2  # so that the density is nearly flat in it
    while True:
        if is_narrow:
            z = low + width * generator.random()
            if 2 * generator.standard_exponential() >= z**2 - peak**2:
                return sign * z
        else:
            z = _normal_above(low, generator)
            if z <= low + width:
                return sign * z


@compiled(inline="always")
def _column_times(
    matrix: tuple[np.ndarray, np.ndarray, np.ndarray], column: int, table: np.ndarray, row: int
) -> float:
    """A column of a sparse `matrix` times a row of the `table`."""
    (starts, rows, entries), total = matrix, 0.0
    for entry in range(starts[column], starts[column + 1]):
        total += entries[entry] * table[np.uint64(row), rows[entry]]
    return total


@compiled(nogil=True, error_model="numpy")
def _sweep(
    anomalies: np.ndarray,
    normals: np.ndarray,
    censored: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    whitening: tuple[np.ndarray, np.ndarray, np.ndarray],
    norms: np.ndarray,
    filters: np.ndarray,
    used: np.ndarray,
    generator: np.random.Generator,
    sweeps: int,
) -> None:
    fields, cells, sides, limits, widths = censored
    starts, rows, entries = whitening
    for _ in range(sweeps):
        for k in range(len(fields)):
            field, cell = fields[k], cells[k]
            # The value enters its own step's innovation and perhaps that of the next.
            reach, precision, pull = 0, 0.0, 0.0
            while field + reach < len(used) and used[field + reach] >= reach:
                weight = filters[used[field + reach], reach, cell]
                precision += weight**2 * norms[cell]
                pull += weight * _column_times(whitening, cell, normals, field + reach)
                reach += 1
            mean, sd = anomalies[field, cell] - pull / precision, sides[k] / np.sqrt(precision)
            change = mean + sd * _normal_within(
                (limits[k] - mean) / sd, widths[k] / abs(sd), generator
            )
            change -= anomalies[field, cell]
            anomalies[field, cell] += change
            for lag in range(reach):
                weight = change * filters[used[field + lag], lag, cell]
                for entry in range(starts[cell], starts[cell + 1]):
                    normals[np.uint64(field + lag), rows[entry]] += weight * entries[entry]
