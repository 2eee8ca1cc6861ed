"""Slopes for the whole map, which then differ by place as far as the fields agree."""

import numpy as np

from xtm.estimation.shrinkage import Estimate, scales, shrink, shrink_terms
from xtm.geometry.pooling import Pools

_BLOCKS, _GROUPS, _FIELDS_TO_REFINE = 20, 8, 4
_UNLINKED = (
    0.1  # the prior probability of no plain slope; variables of one fit are seldom unrelated
)
_CALM = 0.1  # of a term's mean square: where it has less, its slope is drawn toward the map's
_AT_ONCE, _SLIGHT = 2**16, 0.05
NEGLIGIBLE = 1e-3  # of the variance


def fit_slopes(target: np.ndarray, terms: np.ndarray, pools: Pools) -> np.ndarray:
    """(terms, cells), of `target` (cells, fields) on `terms`, which are overwritten.

    Each term is freed of those before it, so that it can be shrunk on its own. The slopes for the
    whole map are shrunk together, and then each term's differences from place to place.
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
    if target.shape[1] >= _FIELDS_TO_REFINE:
        edges = np.unique(np.linspace(0, target.shape[1], _BLOCKS, False).astype(int))
        for own, x in zip(slopes, terms, strict=True):
            size = pools.nearest(1)(np.einsum("cf,cf->c", x, x, dtype=float)) + _CALM * x.shape[1]
            parts_of_slope = x * left / size[:, None]
            # A main term also follows its own local correlation. That differs from its slope where
            # the terms are entangled, in ways that the driver's samples do not repeat.
            share = min(own[0] ** 2 / (np.mean(target**2) + 1e-300), 1)
            if (weight := 2 * share * (1 - share)) > _SLIGHT:
                parts_of_slope += weight * (_local_correlation(x, target, pools) - parts_of_slope)
            sums = np.add.reduceat(parts_of_slope, edges, axis=1)
            change = shrink(
                Estimate(sums.sum(axis=1), _errors(sums), len(edges) - 2), scales(pools)[1:]
            ).mean
            own += change
            left -= change[:, None] * x
    slopes[np.mean(slopes**2, axis=1) < NEGLIGIBLE * np.mean(left**2)] = 0
    return to_terms @ slopes


def _local_correlation(x: np.ndarray, y: np.ndarray, pools: Pools) -> np.ndarray:
    """(cells, fields): each field's part in a cell's correlation, less the map's mean one."""
    x, y = (v / np.sqrt(pools.nearest(1)(np.sum(v**2, axis=1)) + 1e-30)[:, None] for v in (x, y))
    correlation = np.sum(x * y, axis=1, keepdims=True)
    influence = x * y - correlation * (x**2 + y**2) / 2
    influence -= influence.mean(axis=1, keepdims=True)
    return influence + (correlation - correlation.mean()) / x.shape[1]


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
    blocks = min(shape[1], _BLOCKS) if shape[1] >= _FIELDS_TO_REFINE else 1
    centers = pools.points[pools.order[: _GROUPS if blocks == 1 else 1]]
    region = np.linalg.norm(pools.points[:, None] - centers, axis=-1).argmin(axis=1)
    group = region[:, None] * blocks + np.arange(shape[1]) * blocks // shape[1]
    return [group == k for k in range(len(centers) * blocks)]


def _errors(sums: np.ndarray) -> np.ndarray:
    """Whose squares add up to the variance of the total of `sums` (..., groups)."""
    groups = sums.shape[-1]
    return (sums - sums.mean(axis=-1, keepdims=True)) * np.sqrt(groups / max(groups - 2, 0.5))
