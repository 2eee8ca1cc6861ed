"""A sparse matrix in sliced ELLPACK form (Kreutzer et al. 2014), for products in compiled loops.

Rows of like length share a slice, and each has a lane of it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, gather, load, store, zero


class Sliced(NamedTuple):
    """Empty rows are left out.

    Attributes
    ----------
    rows
        Of the matrix, the longest first.
    edges : (slices + 1,)
        Among the terms.
    columns, weights : (terms, lanes)
    """

    rows: np.ndarray
    edges: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Sliced":
        matrix = sparse.csr_array(matrix)
        lengths = np.diff(matrix.indptr)
        rows = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        edges = np.append(0, np.cumsum(lengths[rows[::WIDTH]], dtype=np.int64))
        shape = edges[-1], WIDTH
        found = cls(rows, edges, np.zeros(shape, np.uint32), np.zeros(shape, matrix.dtype))
        _pack(matrix.indptr, matrix.indices, matrix.data, found)
        return found


@compiled(nogil=True)
def _pack(starts: np.ndarray, columns: np.ndarray, weights: np.ndarray, into: Sliced) -> None:
    for k, row in enumerate(into.rows):
        for term, entry in enumerate(range(starts[row], starts[row + 1]), into.edges[k // WIDTH]):
            into.columns[term, k % WIDTH] = columns[entry]
            into.weights[term, k % WIDTH] = weights[entry]


@compiled(nogil=True)
def add_product(target: np.ndarray, matrix: Sliced, vector: np.ndarray) -> None:
    """To `target`, `matrix` @ `vector`. The vector is finite, as padding multiplies it by 0."""
    rows, edges, columns, weights = matrix
    sums = np.empty(WIDTH)
    for k in range(len(edges) - 1):
        total = zero()
        for start in range(edges[k] * WIDTH, edges[k + 1] * WIDTH, WIDTH):
            total += load(weights, start) * gather(vector, columns, start)
        store(sums, 0, total)
        for lane in range(min(WIDTH, len(rows) - k * WIDTH)):
            target[np.uint64(rows[k * WIDTH + lane])] += sums[lane]
