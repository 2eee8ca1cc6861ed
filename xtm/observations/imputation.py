"""Draw censored values given all the others, by Gibbs sampling under a sparse Gaussian model."""

import numpy as np
from scipy import sparse

from xtm.dynamics.autoregression import Autoregression
from xtm.system.compiled import compiled


def impute(
    anomalies: np.ndarray,
    limits: np.ndarray,
    sides: np.ndarray,
    whitening: sparse.csc_array,
    generator: np.random.Generator,
    sweeps: int,
    runs: tuple[Autoregression, np.ndarray] | None = None,
) -> np.ndarray:
    """New anomalies (fields, cells), starting from the given ones.

    Where `sides` is −1 a value is at most its limit, and where it is 1 at least. `whitening`
    turns a field's innovations into independent standard normals. The fields are independent,
    unless `runs` gives their autoregression and each one's history.
    """
    memory, history = runs or (Autoregression(anomalies[:0]), np.zeros(len(anomalies), int))
    anomalies = np.array(anomalies, order="C")
    normals = np.ascontiguousarray(memory.whiten(anomalies, history) @ whitening.T)
    fields, cells = np.nonzero(sides)
    _sweep(
        anomalies,
        normals,
        (fields, cells, sides[fields, cells].astype(float), limits[fields, cells]),
        (whitening.indptr.astype(np.int64), whitening.indices.astype(np.int64), whitening.data),
        np.asarray(whitening.power(2).sum(axis=0)),
        memory.filters,
        memory.orders(history).astype(np.int64),
        generator,
        sweeps,
    )
    return anomalies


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
def _sweep(
    anomalies: np.ndarray,
    normals: np.ndarray,
    censored: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    whitening: tuple[np.ndarray, np.ndarray, np.ndarray],
    norms: np.ndarray,
    filters: np.ndarray,
    used: np.ndarray,
    generator: np.random.Generator,
    sweeps: int,
) -> None:
    fields, cells, sides, limits = censored
    starts, rows, entries = whitening
    for _ in range(sweeps):
        for k in range(len(fields)):
            field, cell = fields[k], cells[k]
            # The value enters its own step's innovation and those of the next few.
            reach, precision, pull = 0, 0.0, 0.0
            while field + reach < len(used) and used[field + reach] >= reach:
                weight = filters[used[field + reach], reach, cell]
                precision += weight**2 * norms[cell]
                for entry in range(starts[cell], starts[cell + 1]):
                    pull += weight * entries[entry] * normals[field + reach, rows[entry]]
                reach += 1
            mean, sd = anomalies[field, cell] - pull / precision, sides[k] / np.sqrt(precision)
            change = mean + sd * _normal_above((limits[k] - mean) / sd, generator)
            change -= anomalies[field, cell]
            anomalies[field, cell] += change
            for lag in range(reach):
                weight = change * filters[used[field + lag], lag, cell]
                for entry in range(starts[cell], starts[cell + 1]):
                    normals[field + lag, rows[entry]] += weight * entries[entry]
