"""Positions that are the same whether a file held them in float32 or in float64.

A regular grid is full of equal distances, so round-off would decide the order of its cells.
"""

import numpy as np

_DENOMINATORS = np.arange(1, 3601)
_PROBES = 50
_FINEST = 0.01  # of the spacing: what rounding may move a cell by


def rounded(values: np.ndarray, spacing: float, turn: float | None = None) -> np.ndarray:
    """Simple fractions, such as tenths, if all `values` are such to float32; else float32 itself.

    `turn` is 360 for a longitude. A grid too fine for float32 stays as it is.
    """
    if turn is not None and not _is_single(values):
        wrapped = (values + turn / 2) % turn - turn / 2
        values = wrapped if _is_single(wrapped) else values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    distinct = np.unique(single[~np.isnan(single)])
    slack = 2 * float(np.spacing(abs(distinct).max(initial=0)))
    if not slack < _FINEST * spacing or not len(distinct):
        return values
    exact, coarse = distinct.astype(float), _DENOMINATORS[slack * _DENOMINATORS < 0.1]
    likely = coarse[_fits(exact[:: -(-len(exact) // _PROBES)], coarse[:, None], slack)]
    denominator = next((q for q in likely[:3] if _fits(exact, q, slack)), None)
    values = single.astype(float)
    return values if denominator is None else np.round(values * denominator) / denominator


def _fits(values: np.ndarray, denominator: np.ndarray, slack: float) -> np.ndarray:
    scaled = values * denominator
    return np.all(abs(scaled - scaled.round()) <= slack * denominator, axis=-1)


def _is_single(values: np.ndarray) -> bool:
    return np.allclose(values, values.astype(np.float32), rtol=0, atol=1e-12, equal_nan=True)
