"""The directed graph of cells and their neighbours, laid out for work in blocks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from xtm.geometry.ordering import Ordering
from xtm.geometry.space import local_offsets
from xtm.transport.numerics.stencils import Stencils

Rows = slice | np.ndarray

_BLOCK_VALUES = 2**14  # cells × fields


def block_size(fields: int) -> int:
    """How many cells to work on at once, so that the temporaries stay in cache."""
    return max(1, _BLOCK_VALUES // max(fields, 8))


@dataclass(frozen=True)
class Graph:
    """A maximin order, rearranged so that cells that can be drawn at once are adjacent rows.

    Arrays by row have one more row, of zeros, at which absent neighbours point.

    Attributes
    ----------
    cells : (rows,)
        The cell in each row.
    by_rank : (rows,)
        The row of each position in the maximin order.
    neighbors : (rows, m)
        Rows.
    points : (rows, axes)
    scale : (rows,)
        ℓ / ℓ₀.
    edges : (levels + 1,)
        Where the levels start and end. The rows before the first are observed.
    """

    cells: np.ndarray
    by_rank: np.ndarray
    neighbors: np.ndarray
    points: np.ndarray
    scale: np.ndarray
    edges: np.ndarray
    device: torch.device

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        ordering: Ordering,
        unit: float,
        device: torch.device,
        observed: int = 0,
    ) -> "Graph":
        levels = ordering.levels(observed)
        ranks = np.concatenate([np.arange(observed), *levels])
        by_rank = np.append(np.argsort(ranks), len(ranks)).astype(np.int32)
        cells = ordering.order[ranks]
        return cls(
            cells,
            by_rank[:-1],
            by_rank[ordering.neighbors[ranks]],
            points[cells],
            ordering.distance(points)[ranks] / unit,
            np.cumsum([observed, *map(len, levels)]),
            device,
        )

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def observed(self) -> int:
        return int(self.edges[0])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(np.ascontiguousarray(array), device=self.device)

    def has_neighbors(self, rows: Rows) -> Tensor:
        """(cells,): False for the first cell of the order."""
        return self.tensor(self.neighbors[rows, 0] < len(self))

    def to_rows(self, fields: np.ndarray) -> Tensor:
        """(rows + 1, fields) from (fields, cells)."""
        rows = np.zeros((len(self) + 1, len(fields)))
        rows[:-1] = fields.T[self.cells]
        return self.tensor(rows)

    def to_fields(self, rows: Tensor) -> np.ndarray:
        """The inverse of `to_rows`."""
        fields = np.empty((len(self), rows.shape[1]))
        fields[self.cells] = rows[: len(self)].cpu().numpy()
        return fields.T

    def blocks(self, size: int, start: int = 0, stop: int | None = None) -> Iterator[slice]:
        stop = len(self) if stop is None else stop
        return (slice(row, min(row + size, stop)) for row in range(start, stop, size))

    def levels(self, size: int) -> Iterator[slice]:
        for start, stop in zip(self.edges[:-1].tolist(), self.edges[1:].tolist(), strict=True):
            yield from self.blocks(size, start, stop)

    def stencils(self, rows: Rows, count: int | None = None) -> Stencils:
        own = self.points[rows]
        neighbors = self.neighbors[rows, :count]
        present = np.column_stack([neighbors < len(self), np.ones(len(own), dtype=bool)])
        offsets = np.zeros((3, present.shape[1], len(own)))
        around = local_offsets(own, self.points.take(neighbors, axis=0, mode="clip"))
        offsets[: around.shape[-1], :-1] = around.T
        return Stencils(*map(self.tensor, (offsets, present.T, self.scale[rows])))

    def around(self, values: Tensor, rows: Rows, count: int | None = None) -> Tensor:
        """The neighbours' values, (cells, m, fields)."""
        neighbors = self.tensor(self.neighbors[rows, :count])
        return values.index_select(0, neighbors.view(-1)).view(*neighbors.shape, values.shape[1])
