"""The fitted flow, which takes a draw's anomalies x from time 0 to π/2:

    dx/dt = Q [ strength · u(x, t) − Σ_k c_k(t) φ_k(x) ]

u is the network. Q takes out the regional means and the leading patterns, so those stay as they
were. A cell's distribution stays too if its velocity is uncorrelated with every function of its own
value, and the maps c_k make it so for four functions φ_k.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

from xtm.estimation.algebra import matrix_power
from xtm.layers.contract import NotSaved, Saved, require
from xtm.system.products import product
from xtm.texture.network import Network, count_of_weights
from xtm.texture.raster import Raster

STAGES, FUNCTIONS = 6, 4  # velocities of three midpoint steps; φ_k
_HALF_STEP = np.pi / 2 / STAGES
_SPACING = 12, 20  # of the splines' knots, in pixels: half the grid, within this range
_TILE, _HALO, _PIXELS = 384, 32, 2**14  # the network sees no further than the halo; in a batch
_BLUR = 1.2  # pixels
_CPU = torch.device("cpu")

Field = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Texture:
    """Tables are (fields, cells).

    Attributes
    ----------
    widths, curvature, weights
        Of the `Network`.
    context
        The cells' mean and sd, as it reads them.
    importance
        Each cell's weight in a regional mean of the anomalies.
    patterns
        What the splines leave of the leading EOFs, orthonormal under those weights.
    drift
        The c_k.
    gain
        The share of the held-out loss that the network removes.
    """

    raster: Raster
    widths: tuple[int, ...]
    curvature: float
    weights: Annotated[np.ndarray, Saved(("weight",), np.float32)]
    context: Annotated[np.ndarray, Saved(("moment", "cell"), np.float32)]
    importance: Annotated[np.ndarray, Saved(("cell",))]
    patterns: Annotated[np.ndarray, Saved(("pattern", "cell"), np.float32)]
    drift: Annotated[np.ndarray, Saved(("stage", "function", "cell"), np.float32)]
    strength: float
    gain: float
    device: Annotated[torch.device, NotSaved] = _CPU

    kind: ClassVar[str] = "texture"

    def check(self) -> None:
        cells, shown = len(self.importance), self.raster.cell
        require(shown.min() >= -1 and 0 <= shown.max() < cells, "its texture is of other cells")
        fits = min(self.widths, default=0) > 0 and count_of_weights(self.widths) == len(
            self.weights
        )
        require(fits, "its texture's weights do not fit its network")
        shapes = len(self.context), self.drift.shape[:2]
        require(shapes == (2, (STAGES, FUNCTIONS)), "its texture's maps are not all there")
        sizes = self.curvature, self.context[1].min(), self.importance.min()
        require(min(sizes) > 0, "its texture has a scale that is not positive")

    def summary(self) -> dict[str, str]:
        return {"texture": f"a neural flow, which gains {self.gain:.1%} on held-out tiles"}

    def __call__(self, anomalies: np.ndarray, restored: Field | None = None) -> np.ndarray:
        """After each step, `restored` puts back what was observed."""

        def velocity(state: np.ndarray, stage: int) -> np.ndarray:
            return self.detail(
                self.free_velocity(state, stage) - drift_of(self.drift[stage], state)
            )

        return integrated(anomalies, velocity, restored)

    def free_velocity(self, state: np.ndarray, stage: int) -> np.ndarray:
        """strength · u."""
        found, count = np.empty_like(state), max(_PIXELS // self.raster.cell.size, 1)
        for start in range(0, len(state), count):
            images = self._on_pixels(state[start : start + count], stage * _HALF_STEP)
            found[start : start + count] = self.strength * self._in_cells(images)
        return found

    def detail(self, table: np.ndarray) -> np.ndarray:
        """Q: what a weighted regression on splines and the `patterns` leaves."""
        splines, weighted, gram = self._regions
        means = spsolve(gram, weighted @ table.T).reshape(-1, len(table))
        table = table - (splines @ means.astype(np.float32)).T
        amplitudes = product(table, (self.patterns * self.importance).T)
        return product(-amplitudes, self.patterns, plus=table).astype(table.dtype)

    def keeping(self, patterns: np.ndarray) -> "Texture":
        """One that also leaves the amplitudes of these `patterns` as they were."""
        rest = self.detail(patterns)
        (whitening,) = matrix_power((rest * self.importance) @ rest.T, -0.5)
        return replace(
            self, patterns=np.vstack([self.patterns, whitening @ rest], dtype=np.float32)
        )

    def spread_out(self, table: np.ndarray, known: np.ndarray) -> np.ndarray:
        """The `known` values, smoothed, and fading to 0 within a few pixels of them."""
        raster = self.raster
        top, bottom = (
            raster.blurred(x[:, raster.nearest] * (raster.cell >= 0), _BLUR)
            for x in (table * known, 1.0 * known)
        )
        of_one = 1 / (2 * np.pi * _BLUR**2)
        return self._in_cells(top / np.maximum(bottom, of_one))

    @cached_property
    def context_of_pixels(self) -> np.ndarray:
        """(3, rows, columns)."""
        maps = *self.context[:, self.raster.nearest], self.raster.cell >= 0
        return np.array(maps, np.float32)

    @cached_property
    def network(self) -> Network:
        return Network.of(self.widths, self.curvature, self.weights, self.device)

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        return self.raster.averaging(len(self.importance))

    @cached_property
    def _regions(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csc_array]:
        spacing = np.clip(max(self.raster.cell.shape) / 2, *_SPACING)
        splines = self._averaging @ self.raster.splines(spacing)
        gram = (weighted := sparse.csr_array(splines.T * self.importance)) @ splines
        ridge = 1e-9 * gram.diagonal() + 1e-14 * gram.diagonal().max()  # a mask hides some knots
        return (
            splines.astype(np.float32),
            weighted,
            sparse.csc_array(gram + sparse.diags_array(ridge)),
        )

    def _in_cells(self, images: np.ndarray) -> np.ndarray:
        return (self._averaging @ images.reshape(len(images), -1).T).T

    @torch.no_grad()
    def _on_pixels(self, state: np.ndarray, time: float) -> np.ndarray:
        """u, a tile at a time."""
        count, (rows, columns) = len(state), self.raster.cell.shape
        found = np.empty((count, rows, columns), np.float32)
        tiles = itertools.product(_tiles(rows, False), _tiles(columns, self.raster.wraps))
        for (down, own_rows, to_rows), (along, own_columns, to_columns) in tiles:
            arrays = (
                state[:, None, self.raster.nearest[down[:, None], along]],
                np.tile(self.context_of_pixels[:, down[:, None], along], (count, 1, 1, 1)),
                np.full(count, time, np.float32),
                np.zeros((count, 2), np.float32),
            )
            velocity = self.network(*(torch.from_numpy(x).to(self.device) for x in arrays))
            found[:, to_rows, to_columns] = velocity[:, 0, own_rows, own_columns].cpu().numpy()
        return found


def _tiles(count: int, wraps: bool) -> Iterator[tuple[np.ndarray, slice, slice]]:
    """The pixels that each reads; those among them that are its own; and their place."""
    for start in range(0, count, _TILE):
        stop = min(start + _TILE, count)
        first, last = start - _HALO, stop + _HALO
        first, last = (first, last) if wraps else (max(first, 0), min(last, count))
        yield np.arange(first, last) % count, slice(start - first, stop - first), slice(start, stop)


def integrated(
    anomalies: np.ndarray,
    velocity: Callable[[np.ndarray, int], np.ndarray],
    restored: Field | None = None,
) -> np.ndarray:
    """By the midpoint rule. `velocity` takes the state and the number of the stage."""
    for stage in range(0, STAGES, 2):
        state = anomalies.astype(np.float32)
        middle = state + _HALF_STEP * velocity(state, stage)
        anomalies = anomalies + 2 * _HALF_STEP * velocity(middle, stage + 1)
        anomalies = anomalies if restored is None else restored(anomalies)
    return anomalies


def functions_of(state: np.ndarray) -> Iterator[np.ndarray]:
    """The φ_k: of location, scale, skewness and tail weight. A normal makes them orthonormal."""
    bell = np.exp(-(state**2) / 2)
    yield np.ones_like(state)
    yield state
    yield (bell - 2**-0.5) / (3**-0.5 - 1 / 2) ** 0.5
    yield state * (bell - 2**-1.5) / (3**-1.5 - 1 / 8) ** 0.5


def drift_of(coefficients: np.ndarray, state: np.ndarray) -> np.ndarray:
    """Σ_k c_k φ_k, from the `coefficients` (functions, cells)."""
    total = np.zeros_like(state)
    for own, function in zip(coefficients, functions_of(state), strict=True):
        total += own * function
    return total
