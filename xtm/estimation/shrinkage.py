"""Empirical-Bayes shrinkage of noisy estimates. Every stage of the fit shrinks by this one rule.

    estimate = θ + error,        θ = prior mean + Σ_k (part k)

For a map, the parts are a constant and ever finer scales. Part k has τ_k² times the variance that
the sampling error has in that part, so its posterior mean is the estimate's part times the gain
τ_k² / (1 + τ_k²). The gain is averaged over a heavy-tailed prior for τ_k, so a clear part is left
as it is. With prior probability ½, θ is just the prior mean (a spike and slab, as in Johnstone and
Silverman 2004), so an estimate that chance explains vanishes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from xtm.geometry.pooling import Average, Pools
from xtm.system import threads
from xtm.system.products import product

# Equally likely values of 1 / (1 + τ²): a Beta(⅓, 1) prior.
_NOISE_SHARES = ((np.arange(400) + 0.5) / 400) ** 3
_LOG_SHARES = np.log(_NOISE_SHARES)
_INCLUSION = (np.arange(50) + 0.5) / 50  # equally likely shares of the terms that are real
_OUTLIERS = 100  # times the number of cells: the odds against one that is at its shrunk value
_SURPRISE = np.log(20)  # the odds against a θ that is larger than expected
_REGION = 64  # cells a knot
_ROUND_OFF, _KNOWN = 1e-24, 1e6  # the degrees of freedom of a variance that is known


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

    @classmethod
    def of_mean(cls, replicates: np.ndarray) -> "Estimate":
        """The mean of independent `replicates` (replicates, cells)."""
        count, mean = len(replicates), replicates.mean(axis=0)
        return cls(mean, (replicates - mean).T / np.sqrt(count * (count - 1)), count - 1)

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


def scales(pools: Pools) -> list[Average]:
    """Parts from the whole map to the single cell."""
    return [*[*pools][::-1], lambda each_cell: each_cell]


def shrink(
    estimate: Estimate,
    parts: Pools | Sequence[Average],
    unit: np.ndarray | None = None,
    prior_mean: np.ndarray | float = 0.0,
    spike: float = 0.5,
) -> Posterior:
    """Each of the `parts` is taken of what those before it leave. Pools give their `scales`.

    They are measured in each cell's `unit`, such as its sd, which must be positive. A cell may also
    be an outlier with a flat prior, so one that would move much further than the others stays.
    `spike` is the prior probability that θ is just the prior mean.
    """
    slab = _Slab.of(estimate, parts, unit, prior_mean)
    return slab.posterior(special.expit(slab.log_factor - special.logit(spike)))


def shrink_terms(estimates: Sequence[Estimate], parts: Pools | Sequence[Average]) -> np.ndarray:
    """The posterior means (terms, cells) of the terms of one regression, shrunk toward 0.

    With prior probability ½ no term is real. Otherwise the share that is real is uniform (Scott and
    Berger 2010). So one clear term lends credit to the others, and many terms need more evidence.
    The means fade to exactly 0 as the probability that any is real falls to ½.
    """
    return np.array(_jointly(threads.shared(lambda x: _Slab.of(x, parts, None, 0.0), estimates)))


def _jointly(slabs: Sequence["_Slab"]) -> list[np.ndarray]:
    odds = special.logit(_INCLUSION)[:, None] + [slab.log_factor for slab in slabs]
    logs = np.sum(np.logaddexp(0, odds) + np.log1p(-_INCLUSION)[:, None], axis=1)
    any_real = special.expit(special.logsumexp(logs, b=1 / len(logs)))
    real = zip(slabs, special.softmax(logs) @ special.expit(odds), strict=True)
    return [max(2 * any_real - 1, 0) * slab.posterior(own).mean for slab, own in real]


def shrink_groups(
    groups: Sequence[tuple[np.ndarray, np.ndarray]], parts: Sequence[Average]
) -> list[np.ndarray]:
    """As `shrink_terms`, where the terms of a group share their gains, as harmonics do.

    Each has estimates (terms, cells) and errors (replicates, terms, cells).
    """
    cells = groups[0][0].shape[1]

    def of_each(part: Average) -> Average:
        return lambda values: part(values.reshape(cells, -1)).reshape(values.shape)

    def slab(group: tuple[np.ndarray, np.ndarray]) -> _Slab:
        estimates, errors = group
        stacked = Estimate(estimates.T.ravel(), errors.T.reshape(-1, len(errors)), len(errors) - 1)
        return _Slab.of(stacked, [*map(of_each, parts)], None, 0.0)

    return [mean.reshape(cells, -1).T for mean in _jointly(threads.shared(slab, groups))]


def gain(ratio: float, count: float = 1.0, dof: float = _KNOWN) -> float:
    """The factor for `count` independent estimates, whose mean square is `ratio` times their noise.

    `dof` is that of each one's estimated variance.
    """
    return float(gains(np.asarray(ratio), count, dof))


def gains(ratios: np.ndarray, counts: np.ndarray | float, dof: float = _KNOWN) -> np.ndarray:
    """The `gain` of each."""
    found, _, log_factor = _gain(ratios, counts, dof)
    return found * special.expit(log_factor)


def evidence_weight(ratios: np.ndarray, counts: np.ndarray, dof: float = _KNOWN) -> float:
    """From 0 to 1, as the probability that any of some groups is real rises from ½.

    Each group is as for `gain`.
    """
    log_factor = special.logsumexp(_gain(ratios, counts, dof)[2], b=1 / len(ratios))
    return max(2 * float(special.expit(log_factor)) - 1, 0)


def largest_gain(
    estimate: Estimate, parts: Sequence[Average], like: np.ndarray | None = None
) -> float:
    """The `gain` of whichever of the `parts` stands out most from its errors.

    If θ is expected to be no larger than a map `like` it, a higher gain needs strong evidence.
    """
    columns = estimate.value, estimate.errors, 0 * estimate.value if like is None else like
    left, found = np.column_stack(columns), [0.0]
    least = _ROUND_OFF * np.einsum("ij,ij", left, left)
    for part_of in parts:
        left = left - (part := part_of(left))
        gram, signal = product(part[:, :-1].T, part[:, :-1]), part[:, -1] @ part[:, -1]
        if np.trace(gram) > least:
            own, _, log_factor = _gain_of_part(gram, len(part), estimate.dof)
            own *= special.expit(log_factor)
            most = 1.0 if like is None else signal / (signal + np.trace(gram[1:, 1:]) + least)
            found.append(own - max(own - most, 0) * special.expit(_SURPRISE - log_factor))
    return float(max(found))


def shrink_by_region(estimate: Estimate, pools: Pools) -> np.ndarray:
    """(cells,): as from `shrink`, for a map whose detail is far larger in some regions than others.

    Each region has gains of its own, and the map's mean is left as it is.
    """
    whole, *parts = scales(pools)
    left = np.column_stack([estimate.value, estimate.errors])
    left = left - (found := whole(left))
    mean = found[:, 0]
    for part_of in parts:
        left = left - (part := part_of(left))
        noise, size = np.sum(part[:, 1:] ** 2, axis=1), getattr(part_of, "size", 1)
        mean = mean + part[:, 0] * _regional_gains(part[:, 0], noise, size, estimate.dof, pools)
    return mean


def shrink_detail(estimates: np.ndarray, variance: float, pools: Pools) -> np.ndarray:
    """As `shrink_by_region`, of the finest scales alone, where the sampling `variance` is known."""
    detail = estimates - (local := pools.nearest(4)(estimates))
    # Nearby cells share about half of their sampling error, which does not show as detail.
    return local + detail * _regional_gains(detail, 0 * detail + variance / 2, 1, _KNOWN, pools)


def _regional_gains(
    part: np.ndarray, noise: np.ndarray, size: float, dof: float, pools: Pools
) -> np.ndarray:
    """(cells,), of a `part` that has one independent number for so many cells."""
    region = pools.nearest(_REGION)
    ratios = region(part**2) / (region(noise) + _ROUND_OFF * np.mean(part**2) + 1e-300)
    nodes, count = np.unique(np.quantile(ratios, np.linspace(0, 1, 17))), max(region.size / size, 1)
    return np.interp(ratios, nodes, _gain(nodes, count, dof)[0])


class _Slab(NamedTuple):
    """The posterior if θ is not the prior mean, and the log Bayes factor for that.

    All are departures from the prior mean, in each cell's `unit`. `found` is the estimate's.
    """

    estimate: Estimate
    unit: np.ndarray
    found: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    gain: float
    log_factor: float

    @classmethod
    def of(
        cls,
        estimate: Estimate,
        parts: Pools | Sequence[Average],
        unit: np.ndarray | None,
        prior_mean: np.ndarray | float,
    ) -> "_Slab":
        parts = scales(parts) if isinstance(parts, Pools) else parts
        if unit is None:
            unit = np.ones(len(estimate.value))
        else:  # a constant in the user's units comes first
            constant = 1 / unit / np.linalg.norm(1 / unit)
            parts = [lambda x: np.outer(constant, product(constant[None], x)), *parts]
        table = np.column_stack([estimate.value - prior_mean, estimate.errors]) / unit[:, None]
        (mean, variance), spread = np.zeros((2, len(table))), np.zeros(estimate.errors.shape)
        left, kept, evidence, least = table, 0.0, [], _ROUND_OFF * np.einsum("ij,ij", table, table)
        for part_of in parts:
            left = left - (part := part_of(left))
            if np.trace(gram := product(part.T, part)) > least:
                gain, gain_variance, log_factor = _gain_of_part(gram, len(part), estimate.dof)
                mean += gain * part[:, 0]
                variance += gain_variance * part[:, 0] ** 2
                kept += gain * np.einsum("ij,ij", part[:, 1:], table[:, 1:])
                spread += np.sqrt(gain) * part[:, 1:]
                evidence.append(log_factor)
        variance += np.einsum("ij,ij->i", spread, spread)
        kept /= np.einsum("ij,ij", table[:, 1:], table[:, 1:]) + 1e-300
        # The parts are not independent, so their Bayes factors are averaged and not multiplied.
        log_factor = special.logsumexp(evidence, b=1 / len(evidence)) if evidence else -np.inf
        return cls(estimate, unit, table[:, 0].copy(), mean, variance, kept, float(log_factor))

    def posterior(self, real: float) -> Posterior:
        """If it has the probability `real`."""
        estimate, unit, cells = self.estimate, self.unit, len(self.unit)
        variance = real * (self.variance + (1 - real) * self.mean**2)
        noise, dof = estimate.variance / unit**2, estimate.dof * cells
        moved, gain = real * self.mean - self.found, float(np.clip(real * self.gain, 0, 1))
        usual = np.maximum(noise, noise.mean()) * (1 - gain)  # of a move, under the prior
        surprise = (dof + 1) / 2 * np.log1p(moved**2 / (dof * usual + 1e-200))
        own = special.expit(surprise - np.log(_OUTLIERS * cells))
        variance = own * noise + (1 - own) * (variance + own * moved**2)
        return Posterior(estimate.value + (1 - own) * moved * unit, variance * unit**2, gain)


def _gain_of_part(gram: np.ndarray, cells: int, dof: float) -> tuple[float, float, float]:
    """As `_gain`, from the products of a part's estimate and its errors."""
    noise = np.trace(gram[1:, 1:]) + _ROUND_OFF * gram[0, 0]
    # Satterthwaite's count of the independent numbers in the part.
    overlap = np.sum((gram[1:, 1:] / noise) ** 2)
    count = 1 / np.clip((dof * overlap - 1) / max(dof - 1, 1e-9), 1 / cells, 1)
    return _gain(gram[0, 0] / noise, count, dof)


def _gain(ratio: Any, count: Any, dof: float) -> tuple[Any, Any, Any]:
    """Its posterior mean and variance, and the log Bayes factor against τ = 0, from F ratios."""
    ratio, count = np.asarray(ratio)[..., None] / dof, np.asarray(count)[..., None]
    shares = _NOISE_SHARES
    logs = count / 2 * (_LOG_SHARES - (1 + dof) * (np.log1p(shares * ratio) - np.log1p(ratio)))
    most = logs.max(axis=-1)
    weights = np.exp(logs - most[..., None])
    total = weights.sum(axis=-1)
    mean, square = weights @ shares / total, weights @ shares**2 / total
    return 1 - mean, np.maximum(square - mean**2, 0), most + np.log(total / len(shares))
