"""The shape that a change of dependence has given each cell, from draws before it and after."""

import numpy as np

from xtm.margins.shape import SCORES

_GROUPS, _VALUES, _BEYOND, _FLATTEST = 5, 200_000, 10, 0.1


def gained_shapes(before: np.ndarray, after: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """(cells, knots) of a `Shape`. Cells with like `loadings` (cells,) gain a like one."""
    some = slice(None, None, -(-before.size // _VALUES) | 1)
    groups = np.array_split(np.argsort(loadings), min(_GROUPS, len(loadings)))
    tables = [
        _knots(*(np.sort(x[some][:, own], axis=None) for x in (before, after))) for own in groups
    ]
    centers = [loadings[own].mean() for own in groups]
    knots = [np.interp(loadings, centers, each) for each in np.transpose(tables)]
    return np.ascontiguousarray(np.transpose(knots), np.float32)


def _knots(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Both are sorted. Where few values lie beyond a score, it goes on as it last rose."""
    beyond = min(_BEYOND, len(before) // 4)
    reached = SCORES.clip(before[beyond], before[-1 - beyond])
    found = np.interp(reached, before, after)
    (known,) = np.nonzero(np.diff(reached) > 0.2)
    if not len(known):
        return SCORES
    slopes = np.diff(found)[known] / np.diff(reached)[known]
    rises = np.interp(range(len(SCORES) - 1), known, slopes).clip(_FLATTEST) * np.diff(SCORES)
    risen, middle = np.append(0, rises.cumsum()), len(SCORES) // 2
    return found[middle] + risen - risen[middle]
