"""Give emulated runs the variance and the shape that the margins take their anomalies to have.

A strong memory multiplies any error in the innovations, or in itself, into the spread of the runs.
"""

from dataclasses import replace

import numpy as np

from xtm.dynamics.layer import Dynamics
from xtm.estimation.sample_size import own_weight
from xtm.estimation.shrinkage import gain, scales
from xtm.fitting.calibration.draws import draws_of, sample_rows
from xtm.fitting.state import Fit
from xtm.layers.contract import inverse
from xtm.layers.quadratic_fit import fit_quadratic
from xtm.margins.far_tails_fit import fit_far_tails
from xtm.margins.residuals import independent_fields
from xtm.margins.varying import VaryingShape
from xtm.model.model import grouped
from xtm.modes.shapes import ModeShapes
from xtm.system.rounding import rounded
from xtm.transport.map import TransportMap

_VALUES, _LONGEST, _RUNS = 400_000, 200, (3, 200)
_NEGLIGIBLE, _LIMITS = 0.04, (0.25, 2.0)  # of variances


def matched_variance(fit: Fit) -> Fit:
    """With the innovations rescaled, as far as the dynamics miss the variance of the anomalies."""
    layers, steps = fit.layers, fit.plan.steps
    at = next((k for k, layer in enumerate(layers) if isinstance(layer, Dynamics)), None)
    if at is None:
        return fit
    dynamics, *mixing, transport_map = layers[at:]
    variance = float(fit.anomalies.values.mean_square().mean())
    assert isinstance(dynamics, Dynamics)
    assert isinstance(transport_map, TransportMap)
    cells, last = len(transport_map.points), int(steps.history.argmax())
    length = min(steps.history[last] + 1, _LONGEST, max(_VALUES // (_RUNS[0] * cells), 12))
    runs = int(np.clip(_VALUES // (length * cells), *_RUNS))
    # Segments from all through the record, since the innovations may change with time.
    ends = np.flatnonzero(steps.history >= length - 1)
    ends = ends[np.linspace(0, len(ends) - 1, runs).astype(int)]
    steps = steps[(ends[:, None] + np.arange(1 - length, 1)).ravel()]
    steps = replace(steps, history=np.tile(np.arange(length), runs))
    of_map = transport_map.sample(np.random.default_rng(0), len(steps))
    drawn = inverse(mixing, of_map, steps)

    def squares(innovations: np.ndarray) -> np.ndarray:
        """(runs, steps), of the anomalies that they give."""
        return np.mean(dynamics.inverse(innovations, steps) ** 2, axis=1).reshape(runs, length)

    first = (steps.history == 0)[:, None]
    from_first, from_others = squares(drawn * first), squares(drawn * ~first)
    as_first = inverse([dynamics, *mixing], of_map, steps.remembering(0))
    start = _factor(np.mean(as_first**2, axis=1), variance)
    left = variance - start * from_first[:, 1:].mean()
    later = _factor(from_others[:, 1:].mean(axis=1), max(left, 1e-3 * variance))
    sd = dynamics.sd * np.sqrt([[start], [later], [later]])
    return fit.with_layers(*layers[:at], replace(dynamics, sd=sd), *layers[at + 1 :])


def matched_shape(fit: Fit) -> Fit:
    """The margins take out the excess tails of the map, and any seasons in its draws."""
    if fit.plan.timeline is None or not fit.request.is_shaped:
        return fit
    margins, structure, transport_map = grouped(fit.layers)
    anomalies, covariates = fit.anomalies, fit.covariates
    plain = [layer for layer in structure if not isinstance(layer, ModeShapes)]
    rows, records = sample_rows(fit, _VALUES)
    draws = draws_of(fit.with_layers(*plain, transport_map), np.tile(rows, records))
    weight = own_weight(independent_fields(anomalies.values, anomalies.steps))
    terms, drawn = covariates.at(draws.steps), draws.scores
    waves, parts = terms[:, : covariates.waves], scales(anomalies.pools)
    excess = fit_quadratic(drawn, waves, covariates.waves, parts, 1.0)
    if excess is not None and weight * abs(excess).max() >= _NEGLIGIBLE:
        effects = np.zeros((terms.shape[1], *excess.shape[1:]))
        effects[: len(excess)] = -weight * excess
        drawn = draws.through([VaryingShape(covariates, rounded(effects))])
        if isinstance(last := margins[-1], VaryingShape) and last.covariates == covariates:
            margins, effects = margins[:-1], effects + last.effects
        margins = *margins, VaryingShape(covariates, rounded(effects))
    # Beside a limit one tail is imputed, and the warp is given the other.
    is_free = np.isinf(fit.limits).all()
    if is_free and (tails := fit_far_tails(anomalies.values, drawn, weight)) is not None:
        margins = *margins, tails
    return fit.with_layers(*margins, *structure, transport_map)


def _factor(found: np.ndarray, wanted: float) -> float:
    """For the mean of `found` (runs,), shrunk toward 1."""
    gap, error = np.log(wanted / found.mean()), found.std(ddof=1) / found.mean() / len(found) ** 0.5
    kept = gain(gap**2 / (error**2 + _NEGLIGIBLE**2), dof=len(found) - 1)
    return float(np.clip(np.exp(kept * gap), *_LIMITS))
