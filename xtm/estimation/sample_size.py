"""The effective sample size of values that are correlated."""

import numpy as np

from xtm.tables.table import Table

_PROBES = 300  # fields, and cells

_PRIOR_FIELDS = 50


def independent_cells(values: Table) -> float:
    """The effective number of cells of these anomalies, from their mean squared correlation."""
    generator = np.random.default_rng(0)
    rows, cells = (generator.permutation(size)[:_PROBES] for size in values.shape)
    chosen = np.isin(np.arange(len(values)), rows)
    some = values.each(lambda piece: piece.values[np.ix_(chosen[piece.rows], cells)])
    some = some / (np.linalg.norm(some, axis=0) + 1e-300)
    shared = (np.sum((some.T @ some) ** 2) - len(cells)) / max(len(cells) ** 2 - len(cells), 1)
    return 1 / (max(shared - 1 / len(rows), 0) + 1 / values.shape[1])


def own_weight(fields: float) -> float:
    """Of the details of a shape that so many independent fields show, beside the model's."""
    return fields**2 / (fields**2 + _PRIOR_FIELDS**2)
