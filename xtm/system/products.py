"""Products of matrices for drawing. BLAS would set its threads against those that share the draws.

A row of the result depends on that row of the left alone, to the last bit.
"""

import numpy as np

from xtm.system.compiled import compiled
from xtm.system.lanes import WIDTH, load, store, zero

_ROWS = 4  # at once, so that each number that is read serves several


def product(left: np.ndarray, right: np.ndarray, plus: np.ndarray | None = None) -> np.ndarray:
    """left @ right + plus, as a new array of float64."""
    shape = len(left), right.shape[1]
    found = np.zeros(shape) if plus is None else np.array(plus, float, order="C")
    if found.shape != shape or left.shape[1] != len(right):
        raise ValueError(f"The shapes {left.shape} and {right.shape} do not give {found.shape}.")
    if right.size:
        padded = np.zeros((-(-len(left) // _ROWS) * _ROWS, len(right)))
        padded[: len(left)] = left
        _add_product(found, padded, right if right.flags.forc else right.copy())
    return found


@compiled(nogil=True)
def _add_product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    (rows, columns), strip = target.shape, np.zeros((len(right), WIDTH))
    sums = np.empty((_ROWS, WIDTH))
    for start in range(0, columns, WIDTH):
        width = min(WIDTH, columns - start)
        for k in range(len(right)):
            own = right[k, start:]
            for column in range(width):
                strip[k, column] = own[column]
        for row in range(0, rows, _ROWS):
            a, b, c, d = zero(), zero(), zero(), zero()
            for k in range(len(right)):
                x = load(strip, k * WIDTH)
                a, b = a + left[row, k] * x, b + left[row + 1, k] * x
                c, d = c + left[row + 2, k] * x, d + left[row + 3, k] * x
            store(sums, 0, a)
            store(sums, WIDTH, b)
            store(sums, 2 * WIDTH, c)
            store(sums, 3 * WIDTH, d)
            for k in range(min(_ROWS, rows - row)):
                if width == WIDTH:
                    place = (row + k) * columns + start
                    store(target, place, load(target, place) + load(sums, k * WIDTH))
                else:
                    for column in range(width):
                        target[row + k, start + column] += sums[k, column]
