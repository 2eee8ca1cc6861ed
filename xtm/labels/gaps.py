"""Training fields with gaps: a first imputation, and which cells are constant."""

import numpy as np
from scipy.spatial import KDTree

from xtm.labels.place.cells import constant_cells
from xtm.labels.place.coordinates import Positions
from xtm.tables.table import Table

_ENOUGH_VALUES, _NEARBY = 8, 4  # values of a cell; cells


def hot_deck_imputed(values: np.ndarray, phases: np.ndarray | None) -> np.ndarray:
    """(fields, grid), with each gap given its cell's value in another field of a like season.

    That keeps each cell's distribution, and nothing else.
    """
    order = np.random.default_rng(0).permutation(len(values))
    if phases is not None:
        year, day = phases[order].T
        order = order[np.lexsort([day, np.floor(24 * year)])]
    found, donor = values.copy(), np.full(values.shape[1], np.nan)
    for field in (*order, *order):  # the first fields borrow from the last
        observed = ~np.isnan(values[field])
        found[field] = donor = np.where(observed, values[field], donor)
    return found


def constant_despite_gaps(
    values: np.ndarray,
    counts: np.ndarray,
    positions: Positions,
    precision: float,
    bounds: tuple[float, float] | None,
) -> np.ndarray:
    """As `constant_cells`, of imputed values, of which each cell has `counts` that were observed.

    A few equal values prove nothing, so such a cell is constant only beside a constant like it.
    """
    judged = counts >= min(_ENOUGH_VALUES, np.median(counts[counts > 0]))
    judged &= counts >= min(2, counts.max())
    constant = constant_cells(Table.of(values), positions, judged, precision, bounds)
    undecided = np.flatnonzero(
        (counts > 0)
        & (counts < min(_ENOUGH_VALUES, len(values)))
        & ~np.ptp(values, axis=0).astype(bool)
    )
    if len(undecided) and constant.any():
        ranks, cells = np.arange(1, min(_NEARBY + 1, judged.sum()) + 1), np.flatnonzero(judged)
        nearby = cells[
            KDTree(positions.points[cells]).query(positions.points[undecided], k=ranks)[1]
        ]
        alike = constant[nearby] & (values[0, nearby] == values[0, undecided, None])
        constant[undecided] = (alike & (nearby != undecided[:, None])).any(axis=1)
    return constant
