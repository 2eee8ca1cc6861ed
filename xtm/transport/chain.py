"""The cells in the order in which the map visits them, and blocks of their stencils."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xtm.geometry.ordering import Ordering
from xtm.geometry.space import local_offsets
from xtm.transport.kriging import differences, pairs
from xtm.transport.matern import TablePlaces

Rows = slice | np.ndarray


@dataclass(frozen=True)
class Stencils:
    """The geometry of some cells' stencils: m neighbours, then the cell itself.

    Attributes
    ----------
    offsets : (3, m + 1, cells)
        East, north and up from the cell.
    present : (m + 1, cells)
        False where an early cell has too few neighbours.
    scale : (cells,)
        ℓ / ℓ₀.
    """

    offsets: Tensor
    present: Tensor
    scale: Tensor

    @property
    def size(self) -> int:
        return len(self.present)

    def nearest(self, count: int) -> "Stencils":
        keep = [*range(min(count, self.size - 1)), self.size - 1]
        return Stencils(self.offsets[:, keep], self.present[keep], self.scale)

    @cached_property
    def paired(self) -> Tensor | None:
        """(pairs, cells), False where a member is absent; None if none is."""
        if self.present.all():
            return None
        first, second, _ = pairs(self.size, self.present.device)
        return self.present[first] & self.present[second]

    @cached_property
    def squares(self) -> Tensor:
        """(4, pairs, cells): e² + n², e² − n², 2en and u², for separations east, north and up."""
        east, north, up = (differences(axis) for axis in self.offsets)
        squares = east.new_empty((4, *east.shape))
        torch.mul(east, north, out=squares[2]).mul_(2)
        torch.add(east.square_(), north.square_(), out=squares[0])
        torch.sub(east, north, out=squares[1])
        torch.square(up, out=squares[3])
        if self.paired is not None:  # any positive distance will do for absent pairs
            squares[3] += ~self.paired * squares[0].max().clamp(min=1e-30)
        return squares

    @cached_property
    def places(self) -> TablePlaces:
        return TablePlaces.of(self.squares[0] + self.squares[3])


@dataclass(frozen=True)
class Chain:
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
    ) -> "Chain":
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

    def weights(self, rows: Rows, weight: np.ndarray | None) -> Tensor:
        """`weight` on the device, or else 1 for each row."""
        return self.tensor(np.ones(len(self.scale[rows])) if weight is None else weight)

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
