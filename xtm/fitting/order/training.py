"""The order in the training values: mend a few that break it, and find one that holds."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from xtm.fitting.order.naming import difference, level_by_level
from xtm.fitting.reading import Data
from xtm.labels.variables.layout import Layout, Variable
from xtm.model.chains import (
    Members,
    comparable,
    crossed_places,
    require_few_crossed,
    without_crossings,
)
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_PROBED_FIELDS, _RARE = 50, 0.005


def mended(data: Sequence[Data], chains: Sequence[tuple[int, ...]], layout: Layout) -> list[Data]:
    """With the values that are out of order swapped, if they are few."""
    if not chains:
        return [*data]
    each, tables = [Members.of(chain, data) for chain in chains], observed_tables(data)
    crossed, among = _tally(each, tables)
    require_few_crossed(crossed, among, "The input", layout.in_words(chains))

    def swapped(quantity: int) -> Data:
        def work(piece: Piece) -> np.ndarray:
            found = without_crossings(each, piece.beside, {})[0][quantity]
            return np.where(np.isnan(found), piece.values, found)

        return replace(data[quantity], values=data[quantity].values.mapped(work, beside=tables))

    ordered = {k for chain in chains for k in chain if crossed}
    return [swapped(k) if k in ordered else own for k, own in enumerate(data)]


def observed_tables(data: Sequence[Data]) -> list[Table]:
    """With NaN in their gaps."""
    return [own.values if own.gaps is None else Table.of(own.observed) for own in data]


def nearly_ordered(
    data: Sequence[Data], layout: Layout
) -> list[tuple[Variable, Variable, list[tuple[int, ...]], float]]:
    """Pairs of variables that hardly ever cross, their chains, and the share of values that do."""
    tables, found = observed_tables(data), []
    rows = tables[0].some_rows(_PROBED_FIELDS)
    some = [table[rows] for table in tables]
    for pair in permutations(layout.variables, 2):
        if difference(pair[0], pair[1], data) or not (chains := level_by_level(pair)):
            continue
        each = [Members.of(chain, data) for chain in chains]
        if crossed_places(each, some) < 4 * _RARE * comparable(each, some):
            crossed, among = _tally(each, tables)
            found += [(pair[0], pair[1], chains, crossed / among)] * bool(crossed < _RARE * among)
    return found


def _tally(chains: Sequence[Members], tables: Sequence[Table]) -> np.ndarray:
    """At how many places of the record the members cross, and at how many they could."""

    def counts(piece: Piece) -> np.ndarray:
        return np.array([count(chains, piece.beside) for count in (crossed_places, comparable)])

    return tables[0].total(counts, beside=tables)
