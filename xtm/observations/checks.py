"""Observations that contradict each other, or that are very improbable under the model."""

import numpy as np

from xtm.labels.time.clock import Axis
from xtm.model.model import Model
from xtm.notices import counted, option, warn
from xtm.observations.exact import Exact
from xtm.observations.linear import LinearObservations
from xtm.observations.observed import described

# In sd. Real tails are heavy, so the largest of many z-scores is far above a Gaussian one.
_MARGINAL_Z, _LARGEST_Z, _PER_LOG_COUNT, _RMS_Z = 10.0, 8.0, 2.5, 4.0
_MANY, _STRAYING = 10, 3.0


def require_agreement(model: Model, observations: LinearObservations, axis: Axis | None) -> None:
    """Raise unless some fields within the bounds meet all the exact observations."""
    if not len(exact := observations[observations.errors == 0]):
        return
    steps, sizes = exact.step.max() + 1, abs(exact.values) / abs(exact.weights).sum(axis=1)
    start, scale = np.median(sizes), np.ptp(sizes) or sizes[0] or 1.0
    if (bounds := model.bounds) is not None:
        start = np.clip(start, bounds.low + bounds.span / 50, bounds.high - bounds.span / 50)
        scale = bounds.span / 10
    table = np.full((1, steps * exact.cells), start)
    Exact.of(exact.reduced(bounds), bounds, steps).impose(table, np.full(table.size, scale))
    require_met(model, exact, table, axis)


def require_met(
    model: Model, observations: LinearObservations, table: np.ndarray, axis: Axis | None = None
) -> None:
    """Raise unless the draws in `table` (runs, steps × cells) meet all exact observations."""
    if (rows := observations.unmet(table)).size:
        within = " within the bounds" * (model.bounds is not None)
        raise ValueError(
            f"The exact observations contradict each other: no field{within} meets them all. "
            f"Among those in conflict: {described(model, observations, rows, axis)}. Drop some, "
            f"or give them an {option('error')}."
        )


def warn_of_straying(model: Model, observations: LinearObservations, table: np.ndarray) -> None:
    """Draws (runs, steps × cells) should miss noisy observations by about their errors."""
    noisy, bounds = observations[observations.errors > 0], model.bounds
    if len(noisy) * len(table) < _MANY:
        return
    values = noisy.values if bounds is None else noisy.values.clip(*noisy.limits(*bounds[:2]))
    found = table @ noisy.over(table.shape[1] // observations.cells).T
    if np.sqrt(np.mean(((found - values) / noisy.errors) ** 2)) > _STRAYING:
        warn(
            f"The draws miss the observations by more than {_STRAYING:g} times their "
            f"{option('error')}. Either those contradict each other, or they are differences of a "
            f"quantity as skewed as rain. Give a larger {option('error')}, or observe each part "
            "of a difference on its own."
        )


def warn_of_improbable(
    model: Model,
    observations: LinearObservations,
    marginal_z: np.ndarray,
    conditional_z: np.ndarray,
    axis: Axis | None,
) -> None:
    """Judge each observation by its z-score under the model, alone and given some of the others."""
    remedy = (
        "Check their units, places and times; if they are uncertain, give a larger "
        f"{option('error')}."
    )
    limit = _LARGEST_Z + _PER_LOG_COUNT * np.log(len(observations))
    typical = np.sqrt(np.mean(conditional_z**2)) if len(observations) >= _MANY else 0.0
    if (sizes := abs(marginal_z)).max() > _MARGINAL_Z:
        count, how = np.sum(sizes > _MARGINAL_Z), "from the model's mean"
    elif (sizes := abs(conditional_z)).max() > limit or typical > _RMS_Z:
        count = np.sum(sizes > (_RMS_Z if typical > _RMS_Z else limit))
        how = "from what the model expects, given the other observations"
    else:
        return
    warn(
        f"Wildly improbable under the model: {counted(int(count), 'observation')} of "
        f"{len(observations):,}, up to {sizes.max():.0f} sd {how}: "
        f"{described(model, observations, np.argsort(-sizes)[:count], axis)}. The draws follow "
        f"them all the same. {remedy}"
    )
