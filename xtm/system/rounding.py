"""Arrays with no more digits than they need, which a file can then compress."""

import numpy as np

_BITS = 15


def rounded(rows: np.ndarray) -> np.ndarray:
    """In float32, and to about 3e-5 of the largest in each row."""
    step = 2.0 ** (np.frexp(abs(rows).max(axis=-1, keepdims=True, initial=0))[1] - _BITS)
    return (np.round(rows / step) * step).astype(np.float32)
