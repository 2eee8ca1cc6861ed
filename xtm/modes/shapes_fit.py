"""Estimate the asymmetries of the leading EOFs, and the shapes of their amplitudes."""

import numpy as np

from xtm.estimation.eofs import eofs
from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import Estimate, scales, shrink
from xtm.geometry.area import gathered
from xtm.geometry.pooling import Average
from xtm.layers.covariates import Covariates, Jackknife, groups, orthonormal
from xtm.layers.quadratic import PARAMETERS
from xtm.layers.quadratic_fit import fit_quadratic
from xtm.layers.training import Training
from xtm.modes.shapes import ModeShapes, size
from xtm.system.products import product
from xtm.tables.table import Table

_MODES, _CELLS_A_MODE, _PROBES, _FIELDS = 3, 4, 1024, 1000
_BLOCKS, _NEGLIGIBLE = 20, 0.02  # RMS


def fit_mode_shapes(
    anomalies: Training, covariates: Covariates, importance: np.ndarray, fields: float
) -> ModeShapes | None:
    """The EOFs weight each cell's variance by its `importance`.

    The record counts as so many independent `fields`.
    """
    values, probes = anomalies.values, anomalies.pools.order[:_PROBES].astype(np.int32)
    if not (count := min(_MODES, len(probes) // _CELLS_A_MODE)):
        return None
    root = np.sqrt(gathered(importance, anomalies.pools.points, probes))
    weights = root[:, None] * eofs(values[values.some_rows(_FIELDS)][:, probes] * root, count)
    amplitudes = values.each(lambda piece: product(piece.values[:, probes], weights))
    sd = np.sqrt(np.mean(amplitudes**2, axis=0))
    weights, amplitudes = weights / sd, amplitudes / sd
    patterns = values.total(lambda piece: product(amplitudes[piece.rows].T, piece.values))
    patterns = np.linalg.solve(patterns[:, probes] @ weights, patterns)
    asymmetries, parts = (
        np.zeros(patterns.shape),
        [*map(_along, patterns), *scales(anomalies.pools)],
    )
    for k in range(len(sd)):
        own = own_weight(fields) * _asymmetry(values, amplitudes[:, : k + 1], parts[k + 1 :])
        own -= own[probes] @ weights[:, : k + 1] @ patterns[: k + 1]
        if np.sqrt(np.mean(own**2)) > _NEGLIGIBLE:
            asymmetries[k] = own
            amplitudes = amplitudes - np.outer(size(amplitudes[:, k]), own[probes] @ weights)
    terms, each = covariates.at(anomalies.steps), groups(np.arange(len(sd)))
    effects = fit_quadratic(Table.of(amplitudes), terms, covariates.waves, each, own_weight(fields))
    if effects is None and not asymmetries.any():
        return None
    none = np.zeros((terms.shape[1], PARAMETERS, len(sd)), np.float32)
    effects = none if effects is None else effects
    return ModeShapes(covariates, probes, weights, patterns, asymmetries, effects)


def _asymmetry(values: Table, amplitudes: np.ndarray, parts: list[Average]) -> np.ndarray:
    """(cells,): the slopes on the size of the last of the `amplitudes`, beside all of those."""
    terms = np.column_stack([np.ones(len(values)), amplitudes, size(amplitudes[:, -1])])
    basis, to_terms = orthonormal(terms)
    if not to_terms[-1].any():
        return np.zeros(values.shape[1])
    slopes, errors = Jackknife.of(basis, _BLOCKS).regression(values, lambda piece: piece.values)
    estimate = Estimate(slopes[-1], errors[:, -1].T, len(errors) - 1)
    return to_terms[-1, -1] * shrink(estimate, parts).mean


def _along(pattern: np.ndarray) -> Average:
    return lambda values: np.outer(pattern, pattern @ values / (pattern @ pattern))
