"""A Gaussian field given by each cell's regression on earlier ones, as products with matrices."""

from dataclasses import dataclass

import numpy as np

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, aligned, load, put_lanes, store, zero


@dataclass(frozen=True)
class Vecchia:
    """x_i = Σ_k weights_ik · x_neighbors_ik + sd_i · e_i, or x = L e with e standard normal.

    Everything is by rank in the order, and the products take and give (cells, columns). L is
    dense, and is never formed.
    """

    neighbors: np.ndarray
    weights: np.ndarray
    sd: np.ndarray

    def head(self, count: int) -> "Vecchia":
        """The first cells, which depend on no others."""
        return Vecchia(self.neighbors[:count], self.weights[:count], self.sd[:count])

    def reordered(self, ranks: np.ndarray) -> "Vecchia":
        """The same field by `ranks`, in which each cell still follows its neighbours."""
        neighbors = np.argsort(ranks).astype(np.int32)[self.neighbors[ranks]]
        return Vecchia(neighbors, self.weights[ranks], self.sd[ranks])

    def color(self, e: np.ndarray) -> np.ndarray:
        """L e."""
        x = _in_lanes(e, self.sd)
        _gather(self.neighbors, self.weights, x, x)
        return x[:, : e.shape[1]]

    def color_fields(self, fields: np.ndarray, rank: np.ndarray, transposed: bool) -> np.ndarray:
        """As `color` or its transpose, of (fields, cells) whose cells have this `rank`."""
        found, lanes = np.empty(fields.shape), aligned(len(rank), WIDTH)
        before = np.ones(len(rank)) if transposed else self.sd
        for some in (slice(k, k + WIDTH) for k in range(0, len(fields), WIDTH)):
            _take_fields(np.ascontiguousarray(fields[some], float), rank, before, lanes)
            (_scatter if transposed else _gather)(self.neighbors, self.weights, lanes, lanes)
            put_lanes(lanes, rank, found[some])
        return np.multiply(found, self.sd[rank], out=found) if transposed else found

    def whiten(self, x: np.ndarray) -> np.ndarray:
        """L⁻¹ x."""
        e = _in_lanes(x)
        _gather(self.neighbors, self.weights, -e, e)
        return e[:, : x.shape[1]] / self.sd[:, None]

    def color_transposed(self, b: np.ndarray) -> np.ndarray:
        """Lᵀ b: how the sums bᵀx depend on e."""
        total = _in_lanes(b)
        _scatter(self.neighbors, self.weights, total, total)
        return total[:, : b.shape[1]] * self.sd[:, None]

    def whiten_transposed(self, v: np.ndarray) -> np.ndarray:
        """L⁻ᵀ v: the inverse of `color_transposed`."""
        b = _in_lanes(v / self.sd[:, None])
        _scatter(self.neighbors, self.weights, -b, b)
        return np.ascontiguousarray(b[:, : v.shape[1]])


def _in_lanes(table: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
    """Its rows times their `factors`, with zeros to fill the last lanes."""
    rows, columns = table.shape
    found = aligned(rows, -(-columns // WIDTH) * WIDTH)
    found[:, columns:] = 0
    np.multiply(table, 1.0 if factors is None else factors[:, None], out=found[:, :columns])
    return found


@compiled(nogil=True)
def _take_fields(
    fields: np.ndarray, rank: np.ndarray, factors: np.ndarray, lanes: np.ndarray
) -> None:
    for cell, row in enumerate(rank):
        store(lanes, row * WIDTH, zero())
        for lane in range(len(fields)):
            lanes[row, lane] = factors[row] * fields[lane, cell]


@compiled(nogil=True)
def _gather(
    neighbors: np.ndarray, weights: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """From first to last, add to each row of `target` its neighbours' in `source`, weighted."""
    cells, width = source.shape
    for cell in range(cells):
        for start in range(0, width, WIDTH):
            own = load(target, cell * width + start)
            for k in range(min(cell, neighbors.shape[1])):
                own += weights[cell, k] * load(source, neighbors[cell, k] * width + start)
            store(target, cell * width + start, own)


@compiled(nogil=True)
def _scatter(
    neighbors: np.ndarray, weights: np.ndarray, source: np.ndarray, target: np.ndarray
) -> None:
    """From last to first, add each row of `source`, weighted, to its neighbours' in `target`."""
    cells, width = source.shape
    for cell in range(cells - 1, -1, -1):
        for start in range(0, width, WIDTH):
            own = load(source, cell * width + start)
            for k in range(min(cell, neighbors.shape[1])):
                other = neighbors[cell, k] * width + start
                store(target, other, load(target, other) + weights[cell, k] * own)
