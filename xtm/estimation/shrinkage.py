"""Empirical-Bayes shrinkage of a map of noisy estimates.

    estimate = θ + error,        θ = prior mean + a constant + Σ_k (smooth part at scale k)

Part k has τ_k² times the variance that the sampling error has at that scale, so its posterior mean
is the estimate's part times the gain τ_k² / (1 + τ_k²). The gain is averaged over a heavy-tailed
prior for τ_k, so a clear part is left as it is. With prior probability ½, θ is just the prior mean
(a spike and slab, as in Johnstone and Silverman 2004), so a map that chance explains vanishes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.geometry.pooling import Pools
from xtm.system.products import product

# Equally likely values of 1 / (1 + τ²): a Beta(⅓, 1) prior.
_NOISE_SHARES = ((np.arange(400) + 0.5) / 400) ** 3
_OUTLIERS = 100  # times the number of cells: the odds against one that is at its shrunk value
_ROUND_OFF = 1e-24


class Estimate(NamedTuple):
    """A map of estimates, with their sampling errors.

    Attributes
    ----------
    value : (cells,)
    errors : (cells, replicates)
        Such that `errors @ errors.T` estimates the sampling covariance, as the jackknife's do.
    dof : float
        The degrees of freedom of that estimate.
    """

    value: np.ndarray
    errors: np.ndarray
    dof: float

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.errors, self.errors)


class Posterior(NamedTuple):
    """The mean and variance (cells,), and the share of the sampling error that the mean keeps.

    That share, the `gain`, is the degrees of freedom that the estimate takes from a cell.
    """

    mean: np.ndarray
    variance: np.ndarray
    gain: float


def shrink(
    estimate: Estimate, pools: Pools, unit: np.ndarray, prior_mean: np.ndarray | float = 0.0
) -> Posterior:
    """The smooth parts are measured in each cell's `unit`, such as its sd, which must be positive.

    A cell may also be an outlier with a flat prior, so one that would move much further than
    the others is left as it is.
    """
    table = np.column_stack([estimate.value - prior_mean, estimate.errors]) / unit[:, None]
    mean, variance = np.zeros((2, len(table)))
    (kept, spread), evidence = np.zeros((2, *estimate.errors.shape)), []
    for part in _parts(table, 1 / unit, pools):
        if np.sum(part**2) > _ROUND_OFF * np.sum(table**2):
            gain, gain_variance, log_factor = _gain(part, estimate.dof)
            mean += gain * part[:, 0]
            variance += gain_variance * part[:, 0] ** 2
            kept += gain * part[:, 1:]
            spread += np.sqrt(gain) * part[:, 1:]
            evidence.append(log_factor)
    # The parts are not independent, so their Bayes factors are averaged and not multiplied.
    real = special.expit(special.logsumexp(evidence, b=1 / len(evidence))) if evidence else 0.0
    variance = real * (variance + np.einsum("ij,ij->i", spread, spread) + (1 - real) * mean**2)
    noise = estimate.variance / unit**2
    gain = real * np.einsum("ij,ij", kept, table[:, 1:]) / (noise.sum() + 1e-300)
    moved, gain = real * mean - table[:, 0], float(np.clip(gain, 0, 1))
    usual = np.maximum(noise, noise.mean()) * (1 - gain)  # the variance of a move, under the prior
    own = special.expit(moved**2 / (2 * usual + 1e-300) - np.log(_OUTLIERS * len(table)))
    variance = own * noise + (1 - own) * (variance + own * moved**2)
    return Posterior(estimate.value + (1 - own) * moved * unit, variance * unit**2, gain)


def _parts(table: np.ndarray, constant: np.ndarray, pools: Pools) -> Iterator[np.ndarray]:
    """They add up to `table`: its projection on the map `constant`, and then ever finer scales."""
    constant = constant / np.linalg.norm(constant)
    yield (part := np.outer(constant, product(constant[None], table)))
    for pool in [*pools][::-1]:
        table = table - part
        yield (part := pool(table))
    yield table - part


def _gain(part: np.ndarray, dof: float) -> tuple[float, float, float]:
    """Its posterior mean and variance, and the log Bayes factor against τ = 0.

    The likelihood is that of the F ratio of the part's size to the size of its errors.
    """
    gram = product(part.T, part)
    noise = np.trace(gram[1:, 1:]) + _ROUND_OFF * gram[0, 0]
    # Satterthwaite's count of the independent numbers in the part.
    overlap = np.sum((gram[1:, 1:] / noise) ** 2)
    count = 1 / np.clip((dof * overlap - 1) / max(dof - 1, 1e-9), 1 / len(part), 1)
    ratio, shares = gram[0, 0] / noise / dof, _NOISE_SHARES
    logs = count / 2 * (np.log(shares) - (1 + dof) * (np.log1p(shares * ratio) - np.log1p(ratio)))
    weights = special.softmax(logs)
    mean, log_factor = weights @ shares, special.logsumexp(logs, b=1 / len(shares))
    return float(1 - mean), float(weights @ (shares - mean) ** 2), float(log_factor)
