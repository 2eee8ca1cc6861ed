"""Sums over fields of the products of a few features, which each cell reads from its surroundings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, store, summed, zero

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

    def products(self, table: np.ndarray, dtype: type, evened: bool = False) -> np.ndarray:
        """(cells, pairs), as `numpy.tril_indices` lists them, from a `table` (rows, fields).

        If `evened`, a field counts for less where all features but the last are large.
        """
        fields, count = table.shape[1], len(self.ends)
        padded = np.zeros((len(table), -(-fields // WIDTH) * WIDTH))
        padded[:, :fields] = table
        found: np.ndarray = np.empty((len(self.sources), count * (count + 1) // 2), dtype)
        _products(self, padded, fields if evened else 0, found)
        return found


@compiled(nogil=True, error_model="numpy")
def _products(features: LocalFeatures, table: np.ndarray, evened: int, found: np.ndarray) -> None:
    """`evened` is 0, or the number of fields."""
    sources, weights, columns, ends = features
    count, width = len(ends), table.shape[1]
    x = np.zeros((count + 3, width))
    for cell in range(len(sources)):
        for start in range(0, width, WIDTH):
            for feature in range(count):
                total = zero()
                for term in range(ends[feature - 1] if feature else 0, ends[feature]):
                    total += weights[cell, term] * load(
                        table, np.int64(sources[cell, columns[term]]) * width + start
                    )
                store(x, feature * width + start, total)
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
    roughness = np.zeros(x.shape[1])
    for feature in x[:-1]:
        for field in range(len(feature)):
            roughness[field] += feature[field] ** 2
    roughness /= len(x) - 1
    factors = 1 / np.sqrt(roughness + (roughness.sum() / fields + _CALM) / 2)
    for feature in x:
        for field in range(len(feature)):
            feature[field] *= factors[field]
