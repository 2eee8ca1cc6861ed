"""Keep of a coupling's fine detail only as much as the quantity itself shows.

Least squares hardly sees the finest scales. So a slope, which roughens, would make a smooth field
rough, and the map would have to undo that cell by cell.
"""

from dataclasses import replace

import numpy as np

from xtm.coupling.layer import Coupling
from xtm.transport.numerics.vecchia import Vecchia

_KNOTS, _COARSEST = 6, 8  # cells
_WORTHWHILE = 0.02  # of the squared innovations


def with_gains(
    coupling: Coupling, driven: np.ndarray, values: np.ndarray, order: np.ndarray, model: Vecchia
) -> Coupling:
    """`values` (fields, cells) follow the `model`, and `driven` is what is predicted of them."""
    predicted, found = (model.whiten(x.T[order]) for x in (driven, values))
    squares, products = np.sum(predicted**2, axis=1), np.sum(predicted * found, axis=1)
    depth = np.log(np.arange(len(order)) + _COARSEST)
    knots = np.linspace(depth[0], depth[-1], _KNOTS)
    hats = np.array([np.interp(depth, knots, unit) for unit in np.eye(_KNOTS)])
    gains = np.linalg.lstsq((hats * squares) @ hats.T, hats @ products)[0]
    # The coarsest scales have few values here, and least squares has judged them already.
    gains = np.r_[1, np.maximum.accumulate(gains[:0:-1])[::-1]].clip(0, 1) @ hats
    before, after = (np.sum((found - x * predicted) ** 2) for x in (1, gains[:, None]))
    if after > (1 - _WORTHWHILE) * before:
        return coupling
    order, neighbors = order.astype(np.int32), model.neighbors.astype(np.int32)
    kriging = model.weights.astype(np.float32)
    return replace(coupling, order=order, neighbors=neighbors, kriging=kriging, gains=gains)
