"""Each cell's skew from few fields, borrowing from cells that are nearby or alike."""

import numpy as np

from xtm.estimation.shrinkage import Estimate, scales, shrink_terms
from xtm.geometry.pooling import Pools
from xtm.margins.design import solver
from xtm.margins.shape import SCORES, Shape
from xtm.system.compiled import compiled
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_GROUPS = 10
_NEGLIGIBLE = 0.01  # RMS L-skewness
_MOST_SKEW = 0.7
# The L-skewness of a unit skew: of the map's draws, and of a run, which sums many and is normal.
_OF_DRAWS, _OF_A_RUN = 0.33, 0.3
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_HYPERBOLA = np.sqrt(1 + _NODES**2)
_MEAN = np.average(_HYPERBOLA, weights=_WEIGHTS)


def fit_shape(
    anomalies: Table, traits: np.ndarray, pools: Pools, run: bool = False
) -> Shape | None:
    """Cells are alike if their `traits` (cells, traits) are. None if no skew stands out.

    An anomaly is u + skew √(1 + u²), standardized, for a symmetric u. So each tail is that of u,
    stretched by at most 1.7.
    """
    if len(anomalies) < 4:  # L-skewness needs three values, and the jackknife one more
        return None
    skewness = shrunk_skewness(anomalies, traits, pools)
    if np.sqrt(np.mean(skewness**2)) < _NEGLIGIBLE:
        return None
    skew = (skewness / (_OF_A_RUN if run else _OF_DRAWS)).clip(-_MOST_SKEW, _MOST_SKEW)
    sd = np.sqrt(1 + skew**2 * (2 - _MEAN**2))

    def unskewed(piece: Piece) -> np.ndarray:
        lifted = sd * piece.values + skew * _MEAN
        return (lifted - skew * np.sqrt(lifted**2 + 1 - skew**2)).sum(axis=0)

    # The map takes the training fields to be about their own mean.
    center = anomalies.total(unskewed) / len(anomalies) / (1 - skew**2)
    scores = SCORES[:, None] + center
    knots = (scores + skew * (np.sqrt(1 + scores**2) - _MEAN)) / sd
    return Shape(np.ascontiguousarray(knots.T, np.float32))


def shrunk_skewness(anomalies: Table, traits: np.ndarray, pools: Pools) -> np.ndarray:
    """(cells,): the L-skewness, shrunk by empirical Bayes.

    The parts are the map's mean, a regression on `traits`, and ever finer detail. Leaving out
    whole fields shows the noise of each, however the cells are correlated. A long record gives the
    mean over its pieces.
    """
    count, groups = len(anomalies), min(len(anomalies), _GROUPS)

    def of_piece(piece: Piece) -> np.ndarray:
        series = np.ascontiguousarray(piece.values.T)
        return _l_skewness(series, np.argsort(series), groups) * (len(piece.values) / count)

    left = anomalies.total(of_piece)
    left[:, 1:] -= left[:, 1:].mean(axis=1, keepdims=True)
    left[:, 1:] *= np.sqrt((groups - 1) / groups / (1 + 4 / count))  # the jackknife errs high
    traits = traits - traits.mean(axis=0)
    traits /= traits.std(axis=0) + 1e-300
    whole, *local = scales(pools)
    parts = whole, lambda x: traits @ (solver(traits) @ x), *local
    return shrink_terms([Estimate(left[:, 0], left[:, 1:], groups - 1)], parts)[0]


@compiled(nogil=True)
def _l_skewness(series: np.ndarray, orders: np.ndarray, groups: int) -> np.ndarray:
    """(cells, 1 + groups): of each cell's series, and of it without each stretch in turn."""
    found = np.zeros((len(series), 1 + groups))
    group_of = np.arange(series.shape[1]) * groups // series.shape[1] + 1
    sizes = series.shape[1] - np.bincount(group_of)
    for cell in range(len(series)):
        values, group = series[cell][orders[cell]], group_of[orders[cell]]
        for without in range(1 + groups):
            rank, total, by_rank, by_pairs, n = 0.0, 0.0, 0.0, 0.0, sizes[without]
            for k in range(len(values)):
                counts = np.float64(group[k] != without)  # a branch would be mispredicted
                value = values[k] * counts
                total += value
                by_rank += value * rank
                by_pairs += value * rank * (rank - 1)
                rank += counts
            by_rank /= n - 1
            by_pairs /= (n - 1) * (n - 2)
            scale = 2 * by_rank - total
            if scale > 1e-9 * n:
                found[cell, without] = (6 * by_pairs - 6 * by_rank + total) / scale
    return found
