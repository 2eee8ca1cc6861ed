"""Regress each cell on earlier neighbours, with a light ridge."""

import numpy as np

_RIDGE, _VALUES_AT_ONCE = 0.005, 2**22


def on_neighbors(by_rank: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
    """(cells, neighbours): of each row of `by_rank` on those of its `neighbors`."""
    weights, width = np.empty(neighbors.shape), neighbors.shape[1]
    at_once = max(_VALUES_AT_ONCE // (width * by_rank.shape[1]), 1)
    for start in range(0, len(weights), at_once):
        some = slice(start, start + at_once)
        around = by_rank[neighbors[some]] * (neighbors[some, :, None] >= 0)
        gram = around @ around.swapaxes(1, 2) + _RIDGE * by_rank.shape[1] * np.eye(width)
        weights[some] = np.linalg.solve(gram, around @ by_rank[some, :, None])[..., 0]
    return weights
