"""From the names in ``ordered=`` to chains of quantities."""

from collections.abc import Hashable, Sequence

import numpy as np

from xtm.fitting.reading import Data
from xtm.labels.frame import Frame
from xtm.labels.units import conversion
from xtm.labels.variables.layout import NOT_MODELLED, Layout, Variable
from xtm.model.chains import grid_like
from xtm.notices import option


def chains_of(
    names: Sequence[tuple[Hashable, ...]], layout: Layout, data: Sequence[Data]
) -> list[tuple[int, ...]]:
    """Variables with levels give a chain on each."""
    variables, found = {v.name: v for v in layout.variables}, []
    for chain in names:
        if unknown := [name for name in chain if name not in variables]:
            raise ValueError(
                f"{option('ordered')} names {unknown[0]!r}, which is not among the fitted "
                f"variables, {[*variables]}. Fit a Dataset that holds all that it names."
            )
        first, *others = (variables[name] for name in chain)
        for other in others:
            if fault := difference(first, other, data):
                raise ValueError(
                    f"{option('ordered')} compares {first.name!r} with {other.name!r} cell by "
                    f"cell, but their {fault} differ. Give them the same."
                )
        found += level_by_level([first, *others])
    return found


def level_by_level(variables: Sequence[Variable]) -> list[tuple[int, ...]]:
    each = zip(*(variable.quantities for variable in variables), strict=True)
    modelled = (tuple(k for k in chain if k != NOT_MODELLED) for chain in each)
    return [chain for chain in modelled if len(chain) > 1]


def difference(first: Variable, second: Variable, data: Sequence[Data]) -> str | None:
    """What keeps their values from being compared."""
    if [*first.levels.items()] != [*second.levels.items()]:
        return "levels"
    one, other = (data[max(variable.quantities)].frame for variable in (first, second))
    if one.sizes != other.sizes or not _same_places(one, other):
        return "grids"
    units = [str(frame.attrs.get("units", "")) for frame in (one, other)]
    if all(units) and not np.allclose(conversion(*units) or (0, 0), (1, 0)):
        return f"units, {units[0]!r} and {units[1]!r},"
    return None


def _same_places(one: Frame, other: Frame) -> bool:
    points = other.positions.points[grid_like(other, one)]
    return points.shape == one.positions.points.shape and np.allclose(
        points, one.positions.points, equal_nan=True
    )
