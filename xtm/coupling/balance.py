"""Keep the mean over the map from following a driver further than it really does.

Rain follows temperature from place to place, but its total hardly does. Slopes that are fitted
cell by cell miss that, and what they leave is drawn independently, so cannot make up for it.
"""

import numpy as np

from xtm.estimation.shrinkage import gain
from xtm.system.products import product
from xtm.tables.table import Table

_BLOCKS = 20
_NEGLIGIBLE = 0.1  # of the variance of the map's mean


def fit_balance(values: Table, driven: Table, weights: np.ndarray) -> np.ndarray | None:
    """As a `Coupling` holds it. The `weights` give the map's mean in the data's own units."""
    if len(values) < 3:  # a mean and a slope would leave no error
        return None
    weights = weights / weights.sum()
    real, predicted = (
        table.each(lambda piece: product(piece.values, weights[:, None])[:, 0])
        for table in (values, driven)
    )
    size = np.sum(predicted**2) + 1e-300
    slope = np.sum((real - predicted) * predicted) / size
    # By blocks of the record, since its fields need not be independent.
    misses = (real - (1 + slope) * predicted) * predicted / size
    sums = [each.sum() for each in np.array_split(misses, min(_BLOCKS, len(misses)))]
    slope *= gain(slope**2 / (np.var(sums, ddof=2) * len(sums) + 1e-200), dof=len(sums) - 2)
    if 2 * abs(slope) * size < _NEGLIGIBLE * np.sum(real**2):
        return None
    # Where nothing is predicted, nothing is added.
    pattern = (
        driven.total(lambda piece: product(predicted[None, piece.rows], piece.values)[0]) / size
    )
    return np.array([weights, slope * pattern])
