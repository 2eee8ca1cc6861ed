"""Products of matrices for drawing. BLAS would set its threads against those that share the draws.

A row of the result depends on that row of the left alone, to the last bit.
"""

import numpy as np

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, store, zero

_ROWS = 4  # at once, so that each number that is read serves several
_PANEL = 1024  # lanes of the right at once, so that they stay in the cache


def product(left: np.ndarray, right: np.ndarray, plus: np.ndarray | None = None) -> np.ndarray:
    """left @ right + plus, as a new array of float64."""
    shape = len(left), right.shape[1]
    # Pages from `zeros` would fault twice, when read and when written.
    found = np.full(shape, 0.0) if plus is None else np.array(plus, float, order="C")
    if found.shape != shape or left.shape[1] != len(right):
        raise ValueError(f"The shapes {left.shape} and {right.shape} do not give {found.shape}.")
    if right.size:
        padded = np.zeros((-(-len(left) // _ROWS) * _ROWS, len(right)))
        padded[: len(left)] = left
        _add_product(found, padded, right if right.flags.forc else right.copy())
    return found


@compiled(nogil=True)
def _add_product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """A panel of the `right` at a time: some terms of the sums, in some strips of columns."""
    (rows, columns), depth = target.shape, min(len(right), _PANEL)
    across = min(_PANEL // depth, -(-columns // WIDTH)) * WIDTH
    panel, sums = np.zeros((across // WIDTH * depth, WIDTH)), np.empty((_ROWS, WIDTH))
    for first in range(0, len(right), depth):
        terms = min(depth, len(right) - first)
        for edge in range(0, columns, across):
            starts = range(edge, min(edge + across, columns), WIDTH)
            for strip, start in enumerate(starts):
                _pack(right, first, start, panel[strip * depth :][:terms])
            for row in range(0, rows, _ROWS):
                for strip, start in enumerate(starts):
                    a, b, c, d = zero(), zero(), zero(), zero()
                    for k in range(terms):
                        x, j = load(panel, (strip * depth + k) * WIDTH), np.uint64(first + k)
                        a, b = a + left[row, j] * x, b + left[row + 1, j] * x
                        c, d = c + left[row + 2, j] * x, d + left[row + 3, j] * x
                    store(sums, 0, a)
                    store(sums, WIDTH, b)
                    store(sums, 2 * WIDTH, c)
                    store(sums, 3 * WIDTH, d)
                    _add(target, row, start, sums)


@compiled(forceinline=True)
def _pack(right: np.ndarray, first: int, start: int, lanes: np.ndarray) -> None:
    """Its rows from `first` on and its columns from `start` on, read as they lie in memory."""
    width = min(WIDTH, right.shape[1] - start)
    if right.strides[0] < right.strides[1]:
        for lane in range(width):
            for k in range(len(lanes)):
                lanes[k, lane] = right[np.uint64(first + k), np.uint64(start + lane)]
    else:
        for k in range(len(lanes)):
            for lane in range(width):
                lanes[k, lane] = right[np.uint64(first + k), np.uint64(start + lane)]


@compiled(inline="always")
def _add(target: np.ndarray, row: int, start: int, sums: np.ndarray) -> None:
    """As much of the `sums` as fits there."""
    rows, columns = target.shape
    for k in range(min(_ROWS, rows - row)):
        if start + WIDTH <= columns:
            place = (row + k) * columns + start
            store(target, place, load(target, place) + load(sums, k * WIDTH))
        else:
            for column in range(columns - start):
                target[row + k, start + column] += sums[k, column]
