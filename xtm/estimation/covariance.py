"""Empirical-Bayes shrinkage of a sample covariance matrix S toward the identity.

    C = blend(W; S, C₀),        C₀ = blend(W / 2; S_local, D),        W_j = ν / (ν + κ (1 + j / 5))
    blend(W; X, Y) = W^½ X W^½ + (I − W)^½ Y (I − W)^½

S has ν degrees of freedom, and j is the rank of a mode. S_local is S after localization, which
takes out the chance correlations of far places, and D is diagonal. With one weight for all modes, C
would be the posterior mean under an inverse-Wishart prior with mean C₀ that counts as κ fields
(Haff 1980). W is averaged over the posterior of κ, so S counts for more where it is plainly not I.

Prior models count as K further fields, under the same inverse Wishart: a power prior.
"""

from functools import partial
from itertools import product

import numpy as np
from scipy import linalg, special

from xtm.estimation.borrowing import blended, weights_by

_KAPPA, _NODES = 2.0, np.linspace(-2.5, 2.5, 11)  # log κ is normal about log 2, with sd 1
_HALF_RANK = 5  # at which the prior counts double
_TESTED = 5  # leading modes, on which the marginal likelihood of κ is computed
_SD_OF_LOG_VARIANCE = 0.3  # of the first mode, under the prior of D
_JUDGED = 12  # leading modes, on which that of K is computed
_LENT_FIELDS = np.geomspace(0.25, 32, 15)  # the values of K, which are equally likely
_SD_OF_LOG_SCALE = 0.3  # of the factor by which all of a prior's modes are too strong


def shrunk_covariance(
    sample: np.ndarray,
    localized: np.ndarray,
    dof: float,
    rank: np.ndarray,
    fixed: int,
    information: float = 1.0,
) -> np.ndarray:
    """C. Only the first `fixed` modes were chosen without regard to the sample, and inform D.

    A sample that is partly imputed has only that share of the `information`, in W.
    """
    priors = _KAPPA * np.exp(_NODES)[:, None] * (1 + rank / _HALF_RANK)
    tested = min(_TESTED, fixed)
    scatter = np.linalg.eigvalsh(dof * sample[:tested, :tested]).clip(0)
    logs = [_log_evidence(scatter, dof, prior[:tested].mean()) for prior in priors]
    weights = special.softmax(np.array(logs) - _NODES**2 / 2) @ (dof / (dof + priors / information))
    target = np.append(_variances(np.diag(sample)[:fixed], dof), np.ones(len(rank) - fixed))
    return _blend(weights, sample, _blend(weights / 2, localized, np.diag(target)))


def borrowed_covariance(
    own: np.ndarray, sample: np.ndarray, dof: float, rank: np.ndarray, lent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The data's `own` C, blended with those that priors have `lent`; and their weights in it.

    The `sample` is S, of the modes that were chosen without regard to it. Each prior is first
    scaled to that, since a smoother grid puts more of its variance in all the modes. It differs
    most in the finer ones, which therefore count less.
    """
    ratios = np.diag(sample) / np.diagonal(lent, axis1=1, axis2=2)[:, : len(sample)].clip(1e-12)
    precisions = 1 / (2 / dof + (_SD_OF_LOG_SCALE * rank[: len(sample)] / _HALF_RANK) ** 2)
    gain = 1 / (1 + 1 / (precisions.sum() * _SD_OF_LOG_SCALE**2))
    lent = lent * np.average(ratios, 1, precisions).clip(1e-12)[:, None, None] ** gain
    judged = slice(min(_JUDGED, len(sample)))
    kappa = _KAPPA * (1 + rank / _HALF_RANK)
    alone = partial(_weight_alone, dof * sample[judged, judged], dof, kappa[judged].mean())
    weights = weights_by(alone, lent[:, judged, judged])
    fields = (dof + kappa[judged].mean()) * weights.sum() / (1 - weights.sum())
    theirs = _tempered(blended(weights, lent), weights.sum())
    return _blend(fields / (fields + dof + kappa), theirs, own), weights


def _tempered(lent: np.ndarray, weight: float) -> np.ndarray:
    """So that where it is above I, blending it with I by that `weight` averages their sds.

    In an average of variances, one pattern that is far too strong would outweigh the data.
    """
    values, vectors = np.linalg.eigh(lent)
    return vectors * (values - (1 - weight) * (np.sqrt(values.clip(1)) - 1) ** 2) @ vectors.T


def _weight_alone(scatter: np.ndarray, dof: float, kappa: float, lent: np.ndarray) -> float:
    """The posterior mean of K / (K + ν + κ), where log κ is normal about that of `kappa`.

    Were κ fixed, any prior would gain weight where the data are close to the map.
    """
    logs, weights = [], []
    for node, fields in product(_NODES, _LENT_FIELDS):
        total = (of_map := kappa * np.exp(node)) + fields
        mean = (of_map * np.eye(len(lent)) + fields * lent) / total
        evidence = _log_evidence(linalg.eigvalsh(scatter, mean).clip(0), dof, total)
        logs.append(evidence - dof / 2 * np.linalg.slogdet(mean)[1] - node**2 / 2)
        weights.append(fields / (total + dof))
    return float(special.softmax(logs) @ weights)


def _blend(weights: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    of_first, of_second = (np.sqrt(np.outer(x, x)) for x in (weights, 1 - weights))
    return of_first * first + of_second * second


def _log_evidence(scatter: np.ndarray, dof: float, prior: float) -> float:
    """Of the eigenvalues of ν S, under an inverse Wishart with mean I that counts as `prior`."""
    size = len(scatter)
    before, after = (prior + size + 1) / 2, (prior + size + 1 + dof) / 2
    gammas = special.multigammaln(after, size) - special.multigammaln(before, size)
    return float(gammas + before * size * np.log(prior) - after * np.log(prior + scatter).sum())


def _variances(sample: np.ndarray, dof: float) -> np.ndarray:
    """D. Its log is the posterior mean of a Gaussian process in the log of the rank."""
    ranks = 1.0 + np.arange(len(sample))
    sd = _SD_OF_LOG_VARIANCE / np.sqrt(ranks)
    prior = np.outer(sd, sd) * np.minimum.outer(ranks, ranks) / np.maximum.outer(ranks, ranks)
    logs = np.log(sample.clip(1e-6)) - special.digamma(dof / 2) + np.log(dof / 2)
    noise = special.polygamma(1, dof / 2) * np.eye(len(sample))
    return np.exp(prior @ np.linalg.solve(prior + noise, logs))
