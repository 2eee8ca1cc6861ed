"""Estimate how the large patterns change with the season and the forcing."""

import numpy as np

from xtm.geometry.pooling import Average
from xtm.layers.covariates import Covariates, Search, groups
from xtm.layers.projection import Projection, Tiled
from xtm.layers.training import Training
from xtm.modes.varying import VaryingModes
from xtm.system.products import product
from xtm.system.rounding import rounded
from xtm.tables.table import Table

_MODES = 10


def fit_varying_modes(
    training: Training, covariates: Covariates, weights: Tiled
) -> VaryingModes | None:
    """The `weights` give the leading amplitudes."""
    steps, weights = training.steps, weights[:_MODES]
    terms = covariates.at(steps)
    sums = training.values.each(lambda piece: weights(piece.values))
    if np.linalg.cond(sums) > 1e5:
        return None
    root = np.linalg.cholesky(sums.T @ sums / len(sums))
    amplitudes, rank = np.linalg.solve(root, sums.T).T, len(weights)
    effect, cause = np.tril_indices(rank, -1)
    effects = np.zeros((terms.shape[1], rank, rank))
    plain, causes = amplitudes, amplitudes[:, cause]
    if rank > 1:
        each = [_only(effect < 3), _only((effect >= 3) & (cause < 3)), _only(cause >= 3)]
        links = Search(terms, each).effects(
            Table.of(amplitudes), lambda _, x: causes * (amplitudes[:, effect] - x * causes)
        )
        if links is not None:
            effects[:, effect, cause] = links
            mixing = np.tensordot(terms, effects, 1) + np.eye(rank)
            plain = np.linalg.solve(mixing, amplitudes[..., None])[..., 0]
    sizes = Search(terms, groups(np.minimum(np.arange(rank), 4))).on_log_sd(Table.of(plain))
    if sizes is not None:
        effects[:, range(rank), range(rank)] = sizes
    if not effects.any():
        return None
    patterns = training.values.total(lambda x: product(amplitudes[x.rows].T, x.values)) / len(sums)
    return VaryingModes(
        covariates, Projection.onto(rounded(patterns), weights.unmixed(root)), effects
    )


def _only(inside: np.ndarray) -> Average:
    return lambda values: values * inside[:, None]
