"""Sums over fields of the products of features that each cell reads from its surroundings."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, aligned, load, sqrt, store, summed, zero

_CALM = 1e-6


class LocalFeatures(NamedTuple):
    """Each feature is a weighted sum of some of the cell's `sources`, which are rows of a table.

    Attributes
    ----------
    sources : (cells, sources)
    weights : (cells, terms)
    columns : (terms,)
        Which of its sources each term reads.
    ends : (features,)
        Where the terms of each feature end.
    """

    sources: np.ndarray
    weights: np.ndarray
    columns: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(
        cls, sources: np.ndarray, weights: np.ndarray, reads: Sequence[range]
    ) -> "LocalFeatures":
        """Each feature `reads` a range of the sources."""
        ends = np.cumsum([*map(len, reads)])
        return cls(
            np.ascontiguousarray(sources, np.int32),
            np.ascontiguousarray(weights),
            np.concatenate(reads),
            ends,
        )

    def products(
        self,
        tables: Iterable[np.ndarray],
        shape: tuple[int, int],
        dtype: type,
        evened: bool = False,
    ) -> np.ndarray:
        """(cells, pairs), as `numpy.tril_indices` lists them, from `tables` (rows, fields) on end.

        Together they have that `shape`, and only one need be in memory at a time.
        If `evened`, a field counts for less where all features but the last are large.
        """
        (rows, fields), count, start = shape, len(self.ends), 0
        padded = aligned(rows, -(-fields // (2 * WIDTH)) * 2 * WIDTH)
        padded[:, fields:] = 0
        for table in tables:
            padded[start : (start := start + len(table)), :fields] = table
            del table  # before the next is made
        found: np.ndarray = np.empty((len(self.sources), count * (count + 1) // 2), dtype)
        scratch = aligned(count + 3, padded.shape[1])
        _products(self, padded, fields if evened else 0, scratch, found)
        return found


@compiled(nogil=True, error_model="numpy")
def _products(
    features: LocalFeatures, table: np.ndarray, evened: int, x: np.ndarray, found: np.ndarray
) -> None:
    """`evened` is 0, or the number of fields. `x` is room for the features, and three more."""
    sources, weights, columns, ends = features
    count, width = len(ends), table.shape[1]
    x[:] = 0
    for cell in range(len(sources)):
        for feature in range(count):
            for start in range(0, width, 2 * WIDTH):
                a = b = zero()
                for term in range(ends[feature - 1] if feature else 0, ends[feature]):
                    place, weight = (
                        np.int64(sources[cell, columns[term]]) * width + start,
                        weights[cell, term],
                    )
                    a, b = a + weight * load(table, place), b + weight * load(table, place + WIDTH)
                store(x, feature * width + start, a)
                store(x, feature * width + start + WIDTH, b)
        if evened:
            _even(x[:count], evened)
        for i in range(count):
            for j in range(0, i + 1, 4):
                a = b = c = d = zero()
                for start in range(0, width, WIDTH):
                    own, other = load(x, i * width + start), j * width + start
                    a, b = a + own * load(x, other), b + own * load(x, other + width)
                    c, d = (
                        c + own * load(x, other + 2 * width),
                        d + own * load(x, other + 3 * width),
                    )
                for k, lanes in enumerate((a, b, c, d)):
                    if j + k <= i:
                        found[cell, i * (i + 1) // 2 + j + k] = summed(lanes)


@compiled(nogil=True, error_model="numpy")
def _even(x: np.ndarray, fields: int) -> None:
    (count, width), total = x.shape, 0.0
    roughness = np.empty(width)
    for start in range(0, width, WIDTH):
        squares = zero()
        for feature in range(count - 1):
            squares += load(x, feature * width + start) * load(x, feature * width + start)
        store(roughness, start, squares * (1 / (count - 1)))
        total += summed(squares) / (count - 1)
    for start in range(0, width, WIDTH):
        factor = 1.0 / sqrt(load(roughness, start) + (total / fields + _CALM) / 2)
        for place in range(start, count * width, width):
            store(x, place, factor * load(x, place))
