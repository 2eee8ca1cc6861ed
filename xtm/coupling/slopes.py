"""Slopes for the whole map, by empirical Bayes; then their differences from place to place."""

import numpy as np

from xtm.estimation.local_slopes import local_slopes
from xtm.estimation.sample_size import independent_cells
from xtm.estimation.shrinkage import Estimate, scales, shrink, shrink_terms
from xtm.geometry.pooling import Pools
from xtm.tables.table import Table

_BLOCKS, _GROUPS, _FEWEST_BLOCKS = 20, 8, 4
_UNLINKED = 0.1  # the prior probability of no plain slope; a fit's variables are seldom unrelated
_AT_ONCE = 2**16
_SIZES = (1, 3, 6, 9)  # of the terms whose slopes are refined together
NEGLIGIBLE = 1e-3  # of the variance


def fit_slopes(target: np.ndarray, terms: np.ndarray, pools: Pools) -> np.ndarray:
    """(terms, cells), of `target` (cells, fields) on `terms`, which are overwritten.

    Each term is made orthogonal to those before it, so that it can be shrunk on its own.
    """
    flat = terms.reshape(len(terms), -1)
    to_terms = _orthonormal(flat)
    for start in range(0, flat.shape[1], _AT_ONCE):
        flat[:, start : start + _AT_ONCE] = to_terms.T @ flat[:, start : start + _AT_ONCE]
    whole = np.array([np.vdot(x, target) for x in terms]) / target.size
    left = target - np.tensordot(whole.astype(np.float32), terms, 1)
    slopes, groups = np.zeros(terms.shape[:2]), _groups(target.shape, pools)
    moves = np.transpose([_left_out(terms[:, own], left[own], left.size) for own in groups])
    each = zip(whole[:, None], moves[:, None], strict=True)
    # The fields are about their own mean, and each term takes one more degree of freedom.
    free = len(target) * max(target.shape[1] - 1, 1) - int(to_terms.any(axis=0).sum())
    if (dof := min(len(groups) - 1, free)) < 1:
        return slopes
    estimates, alone = [Estimate(*x, dof) for x in each], scales(pools)[-1:]
    slopes += shrink_terms(estimates, alone)
    slopes[0] = shrink(estimates[0], alone, spike=_UNLINKED).mean
    independent = max(target.shape[1] - 1, 1) * independent_cells(Table.of(left.T))
    for start in range(0, len(terms), _SIZES[-1]):
        some = terms[start : start + _SIZES[-1]]
        sizes = np.unique(np.minimum(_SIZES, len(some)))
        change = local_slopes(_grams(some, left), sizes, pools, independent).T
        slopes[start : start + _SIZES[-1]] += change
        left -= np.einsum("tc,tcf->cf", change.astype(np.float32), some)
    slopes[np.mean(slopes**2, axis=1) < NEGLIGIBLE * np.mean(left**2)] = 0
    return to_terms @ slopes


def _grams(terms: np.ndarray, target: np.ndarray) -> np.ndarray:
    """As `local_slopes` takes them.

    Two halves of centred fields have opposite means. Only the second keeps that contrast.
    """
    whole = np.concatenate([terms, target[None]], dtype=float).swapaxes(0, 1)
    first = whole[..., : (whole.shape[2] + 1) // 2]
    first, whole = (x @ x.swapaxes(1, 2) for x in (first - first.mean(2, keepdims=True), whole))
    return np.array([first, whole - first])


def _orthonormal(terms: np.ndarray) -> np.ndarray:
    """Columns that give what each row adds to those before it, with a mean square of 1; or 0."""
    some = terms[:, :: max(terms.shape[1] // 2**17, 1) | 1].astype(float)
    gram, to_terms = some @ some.T / some.shape[1], np.zeros((len(terms),) * 2)
    for k, unit in enumerate(np.eye(len(terms))):
        new = unit - to_terms @ (gram[k] @ to_terms)
        if (size := new @ gram @ new) > max(1e-6 * gram[k, k], 1e-10 * gram.max()):
            to_terms[:, k] = new / np.sqrt(size)
    return to_terms


def _left_out(terms: np.ndarray, left: np.ndarray, values: int) -> np.ndarray:
    """How far orthonormal terms' slopes move, if these of all the `values` are left out."""
    leverage = terms @ terms.T / values
    return np.linalg.solve(np.eye(len(terms)) - 0.98 * leverage, terms @ left / values)


def _groups(shape: tuple[int, ...], pools: Pools) -> list[np.ndarray]:
    """Masks (cells, fields) of nearly independent values. Very few fields are cut into regions."""
    # Two fields about their own mean are one field twice.
    blocks = min(shape[1], _BLOCKS) if shape[1] >= _FEWEST_BLOCKS else 1
    centers = pools.points[pools.order[: _GROUPS if blocks == 1 else 1]]
    region = np.linalg.norm(pools.points[:, None] - centers, axis=-1).argmin(axis=1)
    group = region[:, None] * blocks + np.arange(shape[1]) * blocks // shape[1]
    return [group == k for k in range(len(centers) * blocks)]
