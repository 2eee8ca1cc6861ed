"""Observations that contradict each other, or that the model can hardly believe."""

import numpy as np

from xtm.labels.time.clock import Axis
from xtm.model.model import Model
from xtm.notices import counted, option, warn
from xtm.observations.exact import Exact
from xtm.observations.observed import described
from xtm.observations.seen import Seen

# In sd. Real tails are heavy, so that the largest of many surprises is far above a normal one.
_FAR_OUT, _ONE_SURPRISE, _PER_LOG_COUNT, _ALL_SURPRISES = 10.0, 8.0, 2.5, 4.0
_MANY, _STRAYING = 10, 3.0


def require_agreement(model: Model, seen: Seen, axis: Axis | None) -> None:
    """Raise unless some fields within the bounds meet all the exact observations."""
    if not len(exact := seen[seen.errors == 0]):
        return
    steps, sizes = exact.step.max() + 1, abs(exact.values) / abs(exact.weights).sum(axis=1)
    start, scale = np.median(sizes), np.ptp(sizes) or sizes[0] or 1.0
    if (bounds := model.bounds) is not None:
        start = np.clip(start, bounds.low + bounds.span / 50, bounds.high - bounds.span / 50)
        scale = bounds.span / 10
    table = np.full((1, steps * exact.weights.shape[1]), start)
    Exact.of(exact.reduced(bounds), bounds, steps).impose(table, np.full(table.size, scale))
    require_met(model, exact, table, axis)


def require_met(model: Model, seen: Seen, table: np.ndarray, axis: Axis | None = None) -> None:
    """`table` is (runs, steps × cells)."""
    if (rows := seen.unmet(table)).size:
        within = " within the bounds" * (model.bounds is not None)
        raise ValueError(
            f"The exact observations contradict each other: no field{within} meets them all. "
            f"Among those in conflict: {described(model, seen, rows, axis)}. Drop some, or give "
            f"them an {option('error')}."
        )


def warn_of_straying(model: Model, seen: Seen, table: np.ndarray) -> None:
    """Draws (runs, steps × cells) should miss noisy observations by about their errors."""
    noisy, bounds = seen[seen.errors > 0], model.bounds
    if len(noisy) * len(table) < _MANY:
        return
    values = noisy.values if bounds is None else noisy.values.clip(*noisy.limits(*bounds[:2]))
    found = table @ noisy.over(table.shape[1] // seen.weights.shape[1]).T
    if np.sqrt(np.mean(((found - values) / noisy.errors) ** 2)) > _STRAYING:
        warn(
            f"The draws miss the observations by more than {_STRAYING:g} times their "
            f"{option('error')}. Either those contradict each other, or they are differences of a "
            f"quantity as skewed as rain. Give a larger {option('error')}, or observe each part "
            "of a difference on its own."
        )


def warn_of_improbable(
    model: Model, seen: Seen, alone: np.ndarray, surprises: np.ndarray, axis: Axis | None
) -> None:
    """How many sd out each observation lies `alone`, and given some others."""
    remedy = (
        "Check their units, places and times; if they are uncertain, give a larger "
        f"{option('error')}."
    )
    limit = _ONE_SURPRISE + _PER_LOG_COUNT * np.log(len(seen))
    typical = np.sqrt(np.mean(surprises**2)) if len(seen) >= _MANY else 0.0
    if (sizes := abs(alone)).max() > _FAR_OUT:
        count, how = np.sum(sizes > _FAR_OUT), "from the model's mean"
    elif (sizes := abs(surprises)).max() > limit or typical > _ALL_SURPRISES:
        count = np.sum(sizes > (_ALL_SURPRISES if typical > _ALL_SURPRISES else limit))
        how = "from what the model expects, given the other observations"
    else:
        return
    warn(
        f"Wildly improbable under the model: {counted(int(count), 'observation')} of "
        f"{len(seen):,}, up to {sizes.max():.0f} sd {how}: "
        f"{described(model, seen, np.argsort(-sizes)[:count], axis)}. The draws follow them all "
        f"the same. {remedy}"
    )
