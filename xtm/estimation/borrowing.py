"""How far the data bear out prior models: a weight from 0 to 1 for each.

Each gives a prior mean: an array whose last axis is the cells, with NaN in those that it lacks.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import Estimate, largest_gain
from xtm.geometry.pooling import Average

_SLOPES = np.linspace(0, 1, 21)


def blended(weights: np.ndarray, prior_means: np.ndarray) -> np.ndarray:
    """The weighted mean over the priors, in each cell of those that have it; else NaN."""
    total = np.tensordot(weights + 1e-12, ~np.isnan(prior_means), 1)
    return np.tensordot(weights + 1e-12, np.nan_to_num(prior_means), 1) / np.where(
        total, total, np.nan
    )


def weights_by(alone: Callable[[np.ndarray], float], prior_means: np.ndarray) -> np.ndarray:
    """(priors,): in proportion to the weight that each gets `alone`, adding up to the blend's."""
    each = np.array([*map(alone, prior_means)])
    if len(each) < 2 or not each.any():
        return each
    return each / each.sum() * alone(blended(each, prior_means))


def by_agreement(
    differences: Sequence[Estimate], parts: Sequence[Average], sizes: Sequence[np.ndarray] = ()
) -> float:
    """The share of the `differences` from a prior that is chance, in the part where it is least.

    It suits what the prior is to stand in for. Cells without a difference are left out. Each
    may come with a map of the `sizes` that it is not expected to pass.
    """
    known = (
        Estimate(np.nan_to_num(x.value), np.nan_to_num(x.errors + 0 * x.value[:, None]), x.dof)
        for x in differences
    )
    return 1 - max(largest_gain(x, parts, like) for x, like in zip_longest(known, sizes))


def by_regression(estimate: Estimate, pattern: np.ndarray) -> float:
    """The posterior mean of the `estimate`'s slope on a prior's `pattern`, if that is from 0 to 1.

    It suits what would otherwise be shrunk toward 0.
    """
    pattern = np.nan_to_num(pattern)
    misfit = pattern @ estimate.value - _SLOPES * (pattern @ pattern)
    variance = np.sum((pattern @ estimate.errors) ** 2) + 1e-300
    log_likelihood = -(estimate.dof + 1) / 2 * np.log(estimate.dof * variance + misfit**2)
    return float(special.softmax(log_likelihood) @ _SLOPES)
