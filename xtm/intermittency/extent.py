"""How far a whole map is wet or dry together, and how far heavy rain extends over it."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from xtm.layers.contract import Layer, Saved, require
from xtm.layers.covariates import Covariates
from xtm.layers.steps import Steps
from xtm.margins.shape import Shape
from xtm.system.compiled import compiled
from xtm.system.products import product

PIECES = 5
_KNOTS = np.array([-1.5, -0.5, 0.5, 1.5])
_EDGES = np.r_[-np.inf, _KNOTS, np.inf]


def _lengths(levels: np.ndarray) -> np.ndarray:
    """(levels, pieces): how far each has gone from 0 along each piece."""
    return levels.clip(_EDGES[:-1], _EDGES[1:]) - np.clip(0, _EDGES[:-1], _EDGES[1:])


_NODES = np.linspace(-6, 6, 601)
_COVARIANCE = np.cov(_lengths(_NODES[:, None]).T, aweights=np.exp(-(_NODES**2) / 2), ddof=0)
_MEANS = np.average(_lengths(_NODES[:, None]), axis=0, weights=np.exp(-(_NODES**2) / 2))


class _Bend(NamedTuple):
    """Straight pieces with `slopes` (steps, pieces), which give a standard normal a mean of 0."""

    slopes: np.ndarray

    def of(self, plain: np.ndarray) -> np.ndarray:
        return np.sum(self.slopes * (_lengths(plain) - _MEANS), axis=1, keepdims=True)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.sum(product(self.slopes, _COVARIANCE) * self.slopes, 1, keepdims=True))

    def partly(
        self, values: np.ndarray, shares: np.ndarray, undo: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """x + share (H(x) − x), for each column's share, or its inverse; and the slope of that."""
        slopes = np.broadcast_to(self.slopes, (len(values), PIECES)).copy()
        images = product(slopes, (_lengths(_KNOTS[:, None]) - _MEANS).T)
        return _partly(np.ascontiguousarray(values), slopes, images, shares, undo)


@compiled(nogil=True, error_model="numpy")
def _partly(
    values: np.ndarray, slopes: np.ndarray, images: np.ndarray, shares: np.ndarray, undo: bool
) -> tuple[np.ndarray, np.ndarray]:
    found, rises = np.empty_like(values), np.empty_like(values)
    for step in range(len(values)):
        for cell, share in enumerate(shares):
            value, piece = values[step, cell], 0
            for k in range(len(_KNOTS)):
                piece += value > _KNOTS[k] + undo * share * (images[step, k] - _KNOTS[k])
            k = max(piece - 1, 0)
            image = _KNOTS[k] + share * (images[step, k] - _KNOTS[k])
            rise = 1 + share * (slopes[step, piece] - 1)
            if undo:
                found[step, cell], rises[step, cell] = _KNOTS[k] + (value - image) / rise, 1 / rise
            else:
                found[step, cell], rises[step, cell] = image + (value - _KNOTS[k]) * rise, rise
    return found, rises


@dataclass(frozen=True)
class Extent(Layer):
    """x + p (H(a) − a), for the map's mean a = wᵀx; then each cell's distribution is restored.

    That is done for the seasonal terms, and then for the constant.

    Attributes
    ----------
    weights, pattern : (cells,)
        w, which gives a unit sd; and p, each cell's regression on a.
    effects : (terms, pieces)
        On the log slopes of H, which is straight between ±½ and ±1½.
    restoring : (cells, knots)
        The knots of the `Shape` that each cell has gained, here and in the layers below.
    """

    kind = "extent"
    mixes_cells = True

    covariates: Covariates
    weights: Annotated[np.ndarray, Saved(("cell",))]
    pattern: Annotated[np.ndarray, Saved(("cell",))]
    effects: Annotated[np.ndarray, Saved(("term", "piece"))]
    restoring: Annotated[np.ndarray, Saved(("cell", "score"), np.float32)]

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        values = (shape := Shape(self.restoring)).inverse(values, steps)
        log_slope = -shape.forward(values, steps)[1]
        for bend, shares in reversed(self._bends(steps)):
            values, rise = _Bend(bend.slopes / bend.sd).partly(values, shares, False)
            values *= (sd := self._cell_sd(bend))
            shaped = product(values, self.weights[:, None])
            plain, slope = bend.partly(shaped, np.ones(1), True)
            values += (plain - shaped) * self.pattern
            log_slope += np.log(sd * rise) + np.log(slope) / len(self.weights)
        return values, log_slope

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return Shape(self.restoring).scores(self.unrestored(values, steps))

    def unrestored(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """As `inverse`, but each cell keeps the shape that it has gained in all seasons."""
        for bend, shares in self._bends(steps):
            plain = product(values, self.weights[:, None])
            values = (values + (bend.of(plain) - plain) * self.pattern) / self._cell_sd(bend)
            if shares.any():
                values = _Bend(bend.slopes / bend.sd).partly(values, shares, True)[0]
        return values

    def summary(self) -> dict[str, str]:
        return {"occurrence and amount": "each has its own extent"}

    def check(self) -> None:
        fits = self.covariates.fits(self.effects) and self.effects.shape[1] == PIECES
        require(fits, "the extent has the wrong terms")
        Shape(self.restoring).check()
        require(abs(self.weights @ self.pattern - 1) < 1e-9, "the extent does not fit its pattern")

    def _bends(self, steps: Steps) -> list[tuple[_Bend, np.ndarray]]:
        """Each with the shares of its shape that the cells lose at once.

        Skewness reaches a cell by the cube of its correlation with the mean.
        """
        loading, bends = self.pattern.clip(0, 1), []
        if len(self.effects) > 1:
            seasonal = product(self.covariates.at(steps)[:, 1:], self.effects[1:])
            bends.append((_Bend(np.exp(seasonal)), loading**3))
        return [*bends, (_Bend(np.exp(self.effects[:1])), 0 * loading)]

    def _cell_sd(self, bend: _Bend) -> np.ndarray:
        return np.sqrt(1 + self.pattern.clip(-1, 1) ** 2 * (bend.sd**2 - 1))
