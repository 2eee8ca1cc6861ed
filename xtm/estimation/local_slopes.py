"""Regressions whose slopes vary over the map, as those on a cell's neighbourhood do.

    slopes = Σ_k c_k (local least squares at width k, of what the wider ones leave)

The widths run from the whole map to the single cell. At each, two-fold cross-validation chooses
how many of the features take part, and the factor c_k between 0 and 1.
"""

from typing import NamedTuple

import numpy as np

from xtm.geometry.pooling import Pool, Pools

_EVIDENCE, _NEGLIGIBLE = 4.0, 1e-4  # twice the nats; of the variance
_NARROW = 64  # cells a knot, from which features that earn nothing are tried no more


class _Trial(NamedTuple):
    """What the held-out halves gain, by a `change` (cells, halves and whole, some features)."""

    gain: float
    change: np.ndarray


def local_slopes(
    grams: np.ndarray, sizes: np.ndarray, pools: Pools, independent: float
) -> np.ndarray:
    """(cells, features).

    Parameters
    ----------
    grams : (2, cells, features + 1, features + 1)
        Sums of products, with the target last, over two independent halves of the fields.
    sizes
        The numbers of leading features that may take part, rising.
    independent
        The effective sample size of all the values.
    """
    grams = np.concatenate([grams, grams.sum(axis=0, keepdims=True)]).swapaxes(0, 1)
    products, slopes = grams[:, :, :-1, :-1], np.zeros((*grams.shape[:2], grams.shape[2] - 1))
    scores, variance = grams[:, :, :-1, -1].copy(), grams[:, 2, -1, -1].sum()
    for pool in (*[*pools][::-1], None):
        pooled = products[..., : sizes[-1], : sizes[-1]]
        pooled = pooled if pool is None else pool.at_knots(pooled)
        for choices in (sizes, sizes[:1]):
            trials = [_trial(products, pooled, scores, slopes, pool, size) for size in choices]
            # Each further set of features pays a penalty, as in Akaike's criterion.
            least = variance * max(_EVIDENCE / independent, _NEGLIGIBLE)
            best = np.argmax([gain - least * (k + 1) / 2 for k, (gain, _) in enumerate(trials)])
            gain, change = trials[best]
            if gain > least:
                slopes[..., : change.shape[-1]] += change
                scores -= np.einsum("cgij,cgj->cgi", products[..., : change.shape[-1]], change)
                variance = max(variance - gain, 1e-6 * variance)
            if choices is sizes and pool is not None and pool.size <= _NARROW:
                sizes = sizes[: best + 3]
    return slopes[:, 2]


def _trial(
    products: np.ndarray,
    pooled: np.ndarray,
    scores: np.ndarray,
    slopes: np.ndarray,
    pool: Pool | None,
    size: int,
) -> _Trial:
    """The `pooled` products are those at the knots; the `scores` those with the residuals."""
    whole, products, own = products, products[..., :size, :size], scores[..., :size]
    left, right = pooled[..., :size, :size], own if pool is None else pool.at_knots(own)
    scale = np.einsum("...ii->...i", left)
    ridge = 1e-4 * scale + 1e-9 * scale.max(axis=-1, keepdims=True) + 1e-30
    change = np.linalg.solve(left + ridge[..., None] * np.eye(size), right[..., None])[..., 0]
    change = change if pool is None else pool.from_knots(change)
    crossed = change[:, 1::-1]
    others = np.einsum("cgij,cgj->cgi", whole[:, :2, :size], slopes[:, :2] - slopes[:, 1::-1])
    agreed = np.sum(crossed * (own[:, :2] + others))
    cost = np.sum(crossed * np.einsum("cgij,cgj->cgi", products[:, :2], crossed)) + 1e-300
    share = float(np.clip(agreed / cost, 0, 1))
    shares = np.array([share, share, 2 * share / (1 + share)])  # the whole has half the noise
    return _Trial(share * (2 * agreed - share * cost), change * shares[:, None])
