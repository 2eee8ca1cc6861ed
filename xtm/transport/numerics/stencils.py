"""Where some cells' neighbours lie, and the separations among them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from xtm.transport.numerics.kriging import differences, pairs
from xtm.transport.numerics.matern import TablePlaces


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

    def masked(self, of_pairs: Tensor) -> Tensor:
        """`of_pairs` (pairs, cells), with 0 where a member is absent."""
        return of_pairs if self.paired is None else of_pairs * self.paired
