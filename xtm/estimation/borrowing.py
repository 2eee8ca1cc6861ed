"""How far the data bear out what prior models say: a weight from 0 to 1 for each.

What a prior says is an array whose last axis is the cells, with NaN in those that it lacks.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import Estimate, largest_gain
from xtm.geometry.pooling import Average

SHARES = np.linspace(0, 1, 21)


def blended(weights: np.ndarray, said: np.ndarray) -> np.ndarray:
    """The weighted mean over the priors, in each cell of those that have it; else NaN."""
    total = np.tensordot(weights + 1e-12, ~np.isnan(said), 1)
    return np.tensordot(weights + 1e-12, np.nan_to_num(said), 1) / np.where(total, total, np.nan)


def weights_by(credit: Callable[[np.ndarray], float], said: np.ndarray) -> np.ndarray:
    """(priors,): in proportion to each one's `credit`. They add up to the credit of their blend."""
    each = np.array([*map(credit, said)])
    if len(each) < 2 or not each.any():
        return each
    return each / each.sum() * credit(blended(each, said))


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
    misfit = pattern @ estimate.value - SHARES * (pattern @ pattern)
    variance = np.sum((pattern @ estimate.errors) ** 2) + 1e-300
    return posterior_share(-(estimate.dof + 1) / 2 * np.log(estimate.dof * variance + misfit**2))


def posterior_share(log_likelihood: np.ndarray) -> float:
    """From that of each of the `SHARES`, which are equally likely."""
    return float(special.softmax(log_likelihood) @ SHARES)
