"""Variables that never decrease from one to the next, as tmin, tas and tmax do.

Each has a model of its own. The steps between their draws are then made positive, and the
variables share the change, so each keeps nearly its own distribution. Tables are (fields, cells),
and lists of them go by quantity.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from xtm.labels.frame import Frame
from xtm.labels.place.cells import Cells
from xtm.layers.rising import Floor, crossings, uncrossed, with_steps
from xtm.notices import counted, option, warn

Masks = Mapping[int, np.ndarray]
_FEW, _ENOUGH = 0.03, 10  # the share of the values that may be out of order; or one, among so many


class Placed(Protocol):
    @property
    def frame(self) -> Frame: ...

    @property
    def cells(self) -> Cells: ...


class Members(NamedTuple):
    """Some `quantities`, with their `cells` on the grid of the first."""

    quantities: tuple[int, ...]
    cells: list[Cells]

    @classmethod
    def of(cls, quantities: Sequence[int], each: Sequence[Placed]) -> "Members":
        cells = []
        for k in quantities:
            own, places = each[k].cells, grid_like(each[k].frame, each[quantities[0]].frame)
            cells.append(replace(own, source=own.source[places], fill=own.fill[places]))
        return cls(tuple(quantities), cells)

    def stacked(self, tables: Sequence[np.ndarray] | Masks) -> np.ndarray:
        """(members, fields, grid)."""
        return np.array([own.spread(tables[k]) for k, own in zip(*self, strict=True)], float)

    def held(self, masks: Masks, fields: int) -> np.ndarray:
        """As `stacked`: where a member is constant, or in its mask."""
        found = np.array([np.tile(own.constant, (fields, 1)) for own in self.cells])
        for mask, k, own in zip(found, *self, strict=True):
            if k in masks:
                mask |= own.spread(masks[k], own.constant)
        return found

    def replaced(self, tables: Sequence[np.ndarray], stacked: np.ndarray) -> list[np.ndarray]:
        new = {k: x[:, own.home] for x, k, own in zip(stacked, *self, strict=True)}
        return [new.get(k, table) for k, table in enumerate(tables)]


def grid_like(frame: Frame, other: Frame) -> np.ndarray:
    """Its grid's cells in the order of the `other`, whose dimensions may be transposed."""
    numbers = xr.Variable(
        [*frame.sizes], np.arange(np.prod(frame.shape, dtype=int)).reshape(frame.shape)
    )
    return numbers.transpose(*other.sizes).values.ravel()


@dataclass(frozen=True)
class Chain:
    """The `floors` act on the steps ÷ their `usual` sizes (steps, the first member's grid)."""

    quantities: tuple[int, ...]
    usual: np.ndarray
    floors: tuple[Floor, ...]

    def rising(self, values: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Both are (members, fields, grid)."""
        each = zip(self.floors, np.diff(values, axis=0), self.usual, strict=True)
        steps = np.array([floor.positive(step / usual) * usual for floor, step, usual in each])
        return with_steps(values, steps, held)

    def unbounded(
        self, values: np.ndarray, held: np.ndarray, least: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `rising`, and its log slopes by step. A tie counts as the `least` step."""
        steps = np.diff(values, axis=0)
        each = zip(self.floors, np.where(steps > 0, steps, steps + least), self.usual, strict=True)
        new, logs = np.array([floor.unbounded(x / usual) for floor, x, usual in each]).swapaxes(
            0, 1
        )
        moved = with_steps(values, new * self.usual[:, None], held)
        return moved, np.where(held[1:] & held[:-1] | np.isnan(steps), 0, logs)


def without_crossings(
    chains: Sequence[Members], tables: Sequence[np.ndarray], held: Masks
) -> tuple[list[np.ndarray], int]:
    """With the number of places at which any was crossed. Chains may share members."""
    tables, count = [*tables], 0
    for turn in range(sum(len(members.quantities) for members in chains) ** 2):
        found = 0
        for members in chains:
            if crossed := int(crossings(values := members.stacked(tables)).sum()):
                mended = uncrossed(values, members.held(held, values.shape[1]))
                tables, found = members.replaced(tables, mended), found + crossed
        count += 0 if turn else found
        if not found or len(chains) == 1:
            break
    return tables, count


def crossed_places(chains: Sequence[Members], tables: Sequence[np.ndarray]) -> int:
    return sum(int(crossings(x.stacked(tables)).sum()) for x in chains)


def comparable(chains: Sequence[Members], tables: Sequence[np.ndarray]) -> int:
    """At how many places two or more members of a chain have values."""
    return sum(int(np.sum((~np.isnan(x.stacked(tables))).sum(axis=0) > 1)) for x in chains)


def require_few_crossed(crossed: int, among: int, what: str, order: str) -> None:
    """Warn that so many are swapped, or refuse them. `order` is in words."""
    if not crossed:
        return
    places = f"{counted(crossed, 'place')} of {among:,} ({crossed / among:.2%})"
    fault = f"{what} breaks {order} in {places}."
    if crossed > max(_FEW * among, among >= _ENOUGH):
        raise ValueError(
            f"{fault} That is too many to mend. Check the variables' units, and that "
            f"{option('ordered')} names the lowest first."
        )
    warn(f"{fault} Those values are swapped; set them to NaN if they should be left out.")
