"""Estimate the asymmetries of the leading EOFs, and the shapes of their amplitudes."""

import numpy as np

from xtm.estimation.eofs import eofs
from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import Estimate, gain, scales, shrink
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
    chosen = np.random.default_rng(0).permutation(len(values)) < _FIELDS
    some = values.each(lambda piece: piece.values[np.ix_(chosen[piece.rows], probes)])
    weights = root[:, None] * eofs(some * root, count)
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
    terms = covariates.at(anomalies.steps)
    effects = np.zeros((terms.shape[1], PARAMETERS, len(sd)), np.float32)
    for k, own in enumerate(amplitudes.T[..., None]):
        # A mode with an asymmetry is plainly nonlinear, and its amplitude is taken as it is.
        unshrunk = 1.0 if asymmetries[k].any() else _gain_of_skewness(own[:, 0])
        how = groups(np.zeros(1)), own_weight(fields), unshrunk
        found = fit_quadratic(Table.of(own), terms, covariates.waves, *how)
        effects[..., k : k + 1] = 0 if found is None else found
    if not (effects.any() or asymmetries.any()):
        return None
    return ModeShapes(covariates, probes, weights, patterns, asymmetries, effects)


def _gain_of_skewness(amplitude: np.ndarray) -> float:
    """From 0 to 1, as its third moment stands out from that of the record's blocks."""
    blocks = np.array_split(amplitude**3 - 3 * amplitude, min(_BLOCKS, len(amplitude)))
    skewness = Estimate.of_mean(np.array([[block.mean()] for block in blocks]))
    return gain(skewness.value[0] ** 2 / (skewness.variance[0] + 1e-12), dof=skewness.dof)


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
