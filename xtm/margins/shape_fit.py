"""Each cell's shape from its L-moments, borrowing from cells that are nearby or alike."""

import numpy as np

from xtm.estimation.shrinkage import Estimate, scales, shrink_terms
from xtm.geometry.pooling import Pools
from xtm.margins.design import solver
from xtm.margins.shape import SCORES, Shape
from xtm.system.compiled import compiled
from xtm.tables.piece import Piece
from xtm.tables.table import Table

FEWEST_FIELDS = 4  # L-skewness needs three values, and the jackknife one more
_GROUPS = 10
_NEGLIGIBLE = 0.01  # RMS, of an L-moment ratio
_MOST = 0.7  # of the skew, and of the flatness
# The L-skewness of a unit skew: of the map's draws, and of a run, which sums many and is normal.
_OF_DRAWS, _OF_A_RUN = 0.33, 0.3
_NORMAL_KURTOSIS, _OF_FLATNESS = 0.1226, -0.172  # L-kurtosis, and its change with a unit flatness
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(41)
_HYPERBOLA = np.sqrt(1 + _NODES**2)
_MEAN = np.average(_HYPERBOLA, weights=_WEIGHTS)
_SIGMOID_SD = np.sqrt(np.average((_NODES / _HYPERBOLA) ** 2, weights=_WEIGHTS))
_CORRELATION = np.average(_NODES**2 / _HYPERBOLA, weights=_WEIGHTS) / _SIGMOID_SD


def fit_shape(
    anomalies: Table,
    traits: np.ndarray,
    pools: Pools,
    run: bool,
    warped: bool,
    lent: np.ndarray | float = 0.0,
) -> Shape | None:
    """Cells are alike if their `traits` (cells, traits) are. None if no shape stands out.

    Tails are only made lighter, since the map fits heavy ones; and only if `warped`, where a tail
    that is too heavy makes a cell too wide. A memory makes those of a `run` look light.
    `lent` (2, cells) is the prior mean of the two `l_moments`.
    """
    if len(anomalies) < FEWEST_FIELDS:
        return None
    of_skewness, of_excess = zip(l_moments(anomalies), np.ones((2, 1)) * lent, strict=True)
    skewness = _shrunk(*of_skewness, traits, pools)
    excess = _shrunk(*of_excess, traits, pools).clip(max=0) if warped and not run else 0 * skewness
    if np.sqrt(np.mean(skewness**2 + excess**2)) < _NEGLIGIBLE:
        return None
    skew = (skewness / (_OF_A_RUN if run else _OF_DRAWS)).clip(-_MOST, _MOST)
    flatness = (excess / _OF_FLATNESS).clip(max=_MOST)
    # The map takes the training fields to be about their own mean.
    first = _shape(SCORES[:, None], skew, flatness)
    center = anomalies.total(lambda x: first.scores(x.values).sum(axis=0)) / len(anomalies)
    return _shape(SCORES[:, None] + center, skew, flatness)


def _shape(scores: np.ndarray, skew: np.ndarray, flatness: np.ndarray) -> Shape:
    """v = (1 − flatness) u + flatness u / √(1 + u²), and then v + skew √(1 + v²).

    The sigmoid, v and the result are standardized. Each tail is that of the `scores` u, stretched
    by at most 1.7.
    """
    flat = (1 - flatness) * scores + flatness * scores / np.sqrt(1 + scores**2) / _SIGMOID_SD
    flat /= np.sqrt(1 - 2 * flatness * (1 - flatness) * (1 - _CORRELATION))
    knots = (flat + skew * (np.sqrt(1 + flat**2) - _MEAN)) / np.sqrt(1 + skew**2 * (2 - _MEAN**2))
    return Shape(np.ascontiguousarray(knots.T, np.float32))


def l_moments(anomalies: Table) -> list[Estimate]:
    """Of each cell's L-skewness, and of its L-kurtosis less a normal's.

    Leaving out whole fields shows their noise, however the cells are correlated. A long record
    gives the mean over its pieces.
    """
    count, groups = len(anomalies), min(len(anomalies), _GROUPS)

    def of_piece(piece: Piece) -> np.ndarray:
        series = np.ascontiguousarray(piece.values.T)
        return _l_moments(series, np.argsort(series), groups) * (len(piece.values) / count)

    left = anomalies.total(of_piece)
    left[..., 1:] -= left[..., 1:].mean(axis=-1, keepdims=True)
    left[..., 1:] *= np.sqrt((groups - 1) / groups / (1 + 4 / count))  # the jackknife errs high
    return [Estimate(x[:, 0], x[:, 1:], groups - 1) for x in left]


def _shrunk(
    estimate: Estimate, prior_mean: np.ndarray, traits: np.ndarray, pools: Pools
) -> np.ndarray:
    """(cells,). The parts are the map's mean, a regression on `traits`, and ever finer detail."""
    traits = traits - traits.mean(axis=0)
    traits /= traits.std(axis=0) + 1e-300
    whole, *local = scales(pools)
    parts = whole, lambda x: traits @ (solver(traits) @ x), *local
    departure = estimate._replace(value=estimate.value - prior_mean)
    return prior_mean + shrink_terms([departure], parts)[0]


@compiled(nogil=True)
def _l_moments(series: np.ndarray, orders: np.ndarray, groups: int) -> np.ndarray:
    """(2, cells, 1 + groups): of each cell's series, and of it without each stretch in turn."""
    found = np.zeros((2, len(series), 1 + groups))
    group_of = np.arange(series.shape[1]) * groups // series.shape[1] + 1
    sizes = series.shape[1] - np.bincount(group_of)
    for cell in range(len(series)):
        values, group = series[cell][orders[cell]], group_of[orders[cell]]
        for without in range(1 + groups):
            rank, b0, b1, b2, b3, n = 0.0, 0.0, 0.0, 0.0, 0.0, sizes[without]
            for k in range(len(values)):
                counts = np.float64(group[k] != without)  # a branch would be mispredicted
                value = values[k] * counts
                b0 += value
                b1 += value * rank
                b2 += value * rank * (rank - 1)
                b3 += value * rank * (rank - 1) * (rank - 2)
                rank += counts
            b1 /= n - 1
            b2 /= (n - 1) * (n - 2)
            scale = 2 * b1 - b0
            if scale > 1e-9 * n:
                found[0, cell, without] = (6 * b2 - 6 * b1 + b0) / scale
                if sizes[1:].min() > 3:
                    b3 /= (n - 1.0) * (n - 2) * (n - 3)
                    kurtosis = (20 * b3 - 30 * b2 + 12 * b1 - b0) / scale
                    found[1, cell, without] = kurtosis - _NORMAL_KURTOSIS
    return found
