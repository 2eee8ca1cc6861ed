"""Put a model's draws in the order of its chains, and undo that to score values."""

from collections.abc import Sequence

import numpy as np

from xtm.model.chains import Chain, Masks, Members, without_crossings
from xtm.model.model import Model
from xtm.notices import counted


def in_order(
    models: Sequence[Model], chains: Sequence[Chain], tables: list[np.ndarray], observed: Masks
) -> list[np.ndarray]:
    """From `tables` that are not yet rounded. Values that are `observed` or on a bound stay."""
    held, each = dict(observed), [Members.of(chain.quantities, models) for chain in chains]
    for chain, members in zip(chains, each, strict=True):
        bounds = {k: own for k in chain.quantities if (own := models[k].bounds) is not None}
        held |= {k: held.get(k, False) | (x.sides(tables[k]) != 0) for k, x in bounds.items()}
        values = members.stacked(tables)
        tables = members.replaced(tables, chain.rising(values, members.held(held, values.shape[1])))
        for k, own in bounds.items():
            tables[k] = tables[k].clip(own.low, own.high)
        held |= {k: np.ones(tables[k].shape, bool) for k in chain.quantities}
    tables = [model.rounded(table) for model, table in zip(models, tables, strict=True)]
    return without_crossings(each, tables, observed)[0]


def unordered(
    models: Sequence[Model], chains: Sequence[Chain], tables: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The inverse of `in_order`, and its log Jacobian for each field."""
    total = np.zeros(len(tables[0]))
    for place, chain in reversed([*enumerate(chains)]):
        members = Members.of(chain.quantities, models)
        held = {k: np.ones(tables[k].shape, bool) for x in chains[:place] for k in x.quantities}
        values, held_on_grid = members.stacked(tables), members.held(held, len(total))
        lattices = (models[k].lattice for k in chain.quantities)
        least = max(0.0 if lattice is None else lattice.step / 3 for lattice in lattices)
        is_tied = (np.diff(values, axis=0) == 0) & ~(held_on_grid[1:] & held_on_grid[:-1])
        if not least and (ties := int(is_tied.sum())):
            raise ValueError(
                f"Ordered variables are equal in {counted(ties, 'place')}, where the model has no "
                "density or single normal score. Judge such fields with model.evaluate."
            )
        values, logs = chain.unbounded(values, held_on_grid, least or 1.0)
        tables = members.replaced(tables, values)
        counted_once = np.unique(np.concatenate([own.home for own in members.cells]))
        total += logs[..., counted_once].sum(axis=(0, 2))
    return tables, total
