"""A first guess at the gaps in a record, and the cells of which it says too little."""

from collections.abc import Iterator

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.margins.design import solver

_ROUNDS, _WIDER = 8, 0.02  # the weight of the next wider pool
_PASSES, _STEPS_A_VALUE = 3, 5.0  # how many steps count as one independent value


def first_guess(
    values: np.ndarray, gaps: np.ndarray, regressors: np.ndarray, pools: Pools
) -> np.ndarray:
    """With each gap at its cell's mean, plus the departures of the nearest cells that are seen.

    The first of the `regressors` is the constant.
    """
    seen, operator = 1.0 * ~gaps.T, solver(regressors)
    varying = regressors[:, 1:] @ _pooled_coefficients(values, seen, regressors[:, 1:], pools)[0].T
    mean = varying + np.mean(values - varying, axis=0, where=~gaps)
    shares = [(pool, pool(seen) + _WIDER) for pool in [*pools][::-1]]
    for _ in range(_ROUNDS):
        departures, guess = (values - mean).T * seen, np.zeros(seen.shape)
        for pool, share in shares:
            guess = (pool(departures) + _WIDER * guess) / share
        values = np.where(gaps, mean + guess.T, values)
        mean = regressors @ (operator @ values)
    return values


def extrapolated(
    values: np.ndarray, gaps: np.ndarray, regressors: np.ndarray, pools: Pools
) -> np.ndarray:
    """The cells whose mean, in their gaps, has a standard error above the weather's own sd."""
    seen, terms = 1.0 * ~gaps.T, regressors[:, 1:]
    if not terms.shape[1]:
        return np.empty(0, int)
    precision = _pooled_coefficients(values, seen, terms, pools)[1]
    unseen, count = 1 - seen, gaps.sum(axis=0)[:, None, None]
    center = (seen @ terms / seen.sum(axis=1, keepdims=True))[:, None]
    cross = (unseen @ terms)[..., None] * center
    apart = (
        _grams(unseen, terms)
        - cross
        - cross.swapaxes(1, 2)
        + count * center.swapaxes(1, 2) * center
    )
    leverage = np.trace(np.linalg.solve(precision, apart), axis1=1, axis2=2)
    return np.flatnonzero(_STEPS_A_VALUE * leverage > count.ravel())


def _pooled_coefficients(
    values: np.ndarray, seen: np.ndarray, terms: np.ndarray, pools: Pools
) -> tuple[np.ndarray, np.ndarray]:
    """(cells, terms), and their precision. What a cell leaves open comes from those around it."""
    if not terms.shape[1]:
        return np.empty((len(seen), 0)), np.empty((len(seen), 0, 0))
    counts, sums = seen.sum(axis=1, keepdims=True), seen @ terms
    centered = (values.T - (values.T * seen).sum(axis=1, keepdims=True) / counts) * seen
    grams = _grams(seen, terms) - sums[:, :, None] * (sums / counts)[:, None]
    moments, total = centered @ terms, np.sum(centered**2)

    def ever_narrower(ridge: np.ndarray) -> Iterator[np.ndarray]:
        found = np.zeros(moments.shape)
        for gram, moment in (*((x(grams), x(moments)) for x in [*pools][::-1]), (grams, moments)):
            found = np.linalg.solve(gram + np.diag(ridge), (moment + ridge * found)[..., None])[
                ..., 0
            ]
            yield found

    ridge = np.full(terms.shape[1], _STEPS_A_VALUE)
    for _ in range(_PASSES):
        widest, *_, own = ever_narrower(ridge)
        left = total - np.sum(own * (2 * moments - (grams @ own[..., None])[..., 0]))
        noise = max(left, 1e-6 * total) / counts.sum() + 1e-300
        ridge = _STEPS_A_VALUE * noise / (np.mean((own - widest) ** 2, axis=0) + 1e-3 * noise)
    return own, grams + np.diag(ridge)


def _grams(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """(cells, terms, terms), from `weights` (cells, fields)."""
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)
    return (weights @ products).reshape(len(weights), terms.shape[1], terms.shape[1])
