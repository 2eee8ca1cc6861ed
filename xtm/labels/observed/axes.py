"""The two axes of a rectilinear grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xtm.labels.place.coordinates import Positions

_TURN = 360.0
_EVEN = 0.02  # as Gaussian latitudes are


@dataclass(frozen=True)
class Axis:
    """Its distinct coordinates, rising. Longitudes start after their widest gap, and may pass 360.

    Attributes
    ----------
    offsets
        What each adds to a flat index of the grid.
    """

    centers: np.ndarray
    offsets: np.ndarray
    is_longitude: bool
    is_latitude: bool

    @classmethod
    def of(cls, values: np.ndarray, stride: int, longitude: bool, latitude: bool) -> "Axis":
        if longitude:
            around = np.sort(values % _TURN)
            gaps = np.diff(around, prepend=around[-1] - _TURN)
            start = around[gaps.argmax()] if gaps.max() > 1.5 * np.median(gaps) else values.min()
            values = start + (values - start + 1e-6) % _TURN - 1e-6
        centers, first = np.unique(values.round(9), return_index=True)
        return cls(centers, stride * first, longitude, latitude)

    @cached_property
    def is_cyclic(self) -> bool:
        gaps = np.diff(self.centers, append=self.centers[0] + _TURN)
        return self.is_longitude and len(gaps) > 1 and bool(gaps[-1] < 1.5 * gaps[:-1].max())

    @cached_property
    def edges(self) -> np.ndarray:
        """Halfway between the centres, and as far beyond the last."""
        centers = self.centers
        if len(centers) == 1:
            return np.repeat(centers, 2)
        beyond = 2 * centers[[0, -1]] - centers[[1, -2]]
        if self.is_cyclic:
            beyond = centers[[-1, 0]] + [-_TURN, _TURN]
        padded = np.r_[beyond[0], centers, beyond[1]]
        edges = (padded[1:] + padded[:-1]) / 2
        if self.is_latitude:  # a Gaussian grid stops short of the poles
            ends = edges[[0, -1]]
            edges[[0, -1]] = np.where(abs(beyond) > 90 + 1e-4, 90 * np.sign(beyond), ends)
        return edges

    @property
    def sizes(self) -> np.ndarray:
        """In proportion to the cells' areas: on an even grid, the usual cosine of latitude."""
        widths = np.gradient(self.centers) if len(self.centers) > 1 else np.ones(1)
        widths = np.ones(len(widths)) if np.ptp(widths) < _EVEN * widths.min() else widths
        return widths * np.cos(np.radians(self.centers)) if self.is_latitude else widths

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """Longitudes in the turn that holds this axis."""
        start = (self.edges[0] + self.edges[-1] - _TURN) / 2
        return start + (values - start) % _TURN if self.is_longitude else values


def axes_of(positions: Positions) -> tuple[Axis, Axis] | None:
    """x and y, if each lies along a dimension of its own."""
    if len(positions.dims) != 2 or not positions.placed.all():
        return None
    x, y, sphere = positions.x.values, positions.y.values, not positions.planar
    for of_x, of_y, strides in (
        (x[:1], y[:, :1], (1, x.shape[1])),
        (x[:, :1], y[:1], (x.shape[1], 1)),
    ):
        if (x == of_x).all() and (y == of_y).all():
            return (
                Axis.of(of_x.ravel(), strides[0], sphere, False),
                Axis.of(of_y.ravel(), strides[1], False, sphere),
            )
    return None
