"""The last stage of a fit: draw from the whole model, and warn if that is unlike the data."""

import math
from contextlib import suppress

import numpy as np

from xtm.fitting.calibration.draws import Draws, draws_of
from xtm.fitting.state import Fit
from xtm.layers.steps import Steps
from xtm.margins.residuals import Residuals
from xtm.model.model import grouped
from xtm.notices import option, phrase, warn
from xtm.tables.table import Table

_VALUES, _FIELDS, _SEGMENTS = 100_000, (4, 400), 4  # that are drawn
_MAP_TOO_WIDE, _WILD, _FARTHEST = 1.5, 2.0, 10.0  # times the training values'
_TAIL = 0.01  # of the values, on each side of their usual range
_FORGETS, _BY_CHANCE, _FEWEST_PAIRS = 0.2, 2.0, 20  # of a lag-one correlation; over √n; to judge it


def predictive_check(fit: Fit) -> Fit:
    """It changes nothing."""
    assert fit.outcome is not None
    if not fit.outcome.converged:
        warn(
            "Training did not converge; the best values found are used. Check the samples with "
            f"{phrase('model.evaluate and model.plot', 'xtm evaluate')}, or hold an unstable "
            f"parameter with {option('parameters')}."
        )
    spread, reach, memory = max(fit.outcome.spread, 1.0), 1.0, (0.0, 0.0)
    tails = None
    if spread <= _MAP_TOO_WIDE and fit.data.known is None:
        spread = math.inf
        with np.errstate(all="ignore"), suppress(FloatingPointError):
            draws, rows = _draws(fit)
            drawn = draws.through(grouped(fit.layers)[0]).whole
            spread, reach = _against_training_values(fit, drawn, rows)
            tails = _wide_tails(fit, drawn, rows)
            memory = (
                _memory(draws.scores, fit.plan.steps.picked(np.resize(rows, len(draws.steps)))),
                _memory(fit.anomalies.values, fit.plan.steps),
            )
        spread = 1.0 if 1 / _WILD < spread < _WILD else spread
    compare = phrase("Compare them with model.plot.fields", "Check them with xtm evaluate")
    remedy = "" if fit.is_adaptive else f", and try {option('method', 'adaptive')}"
    if not math.isfinite(spread):
        warn(
            "Samples of this model can grow without limit, and drawing will then fail. If many "
            f"values sit on a floor or a ceiling, pass {option('bounds')}; or try "
            f"{option('method', 'gaussian')}."
        )
    elif not 1 / _WILD < spread <= _MAP_TOO_WIDE:
        warn(
            f"Samples of this model are about {spread:.1f} times as wide as the training "
            f"fields. {compare} before use{remedy}."
        )
    elif tails is not None:
        warn(f"Samples of this model are about {tails}. {compare} before use{remedy}.")
    elif reach > _FARTHEST:
        warn(
            f"Some samples of this model lie {reach:.0f} times as far out as any training value. "
            f"{compare} before use{remedy}."
        )
    elif memory[1] - memory[0] > _FORGETS + _BY_CHANCE / len(fit.plan.steps) ** 0.5:
        warn(
            f"Samples of this model forget too soon: they correlate at {memory[0]:.2f} from one "
            f"step to the next, and the training runs at {memory[1]:.2f}. Take spells and means "
            f"over time from the real runs, or give slow changes as {option('forcing')}."
        )
    return fit


def _draws(fit: Fit) -> tuple[Draws, np.ndarray]:
    """With the rows of the record that they stand for."""
    count, cells = fit.data.values.shape
    fields = int(np.clip(_VALUES // cells, *_FIELDS))
    rows = fit.plan.steps.segments(fields, min(_SEGMENTS, count))
    return draws_of(fit, np.tile(rows, max(fields // len(rows), 1))), rows


def _memory(anomalies: Table, steps: Steps) -> float:
    """The cells' mean lag-one correlation; NaN if there are too few pairs of steps."""
    if np.count_nonzero(steps.history) < _FEWEST_PAIRS:
        return math.nan
    return float(Residuals.of(anomalies, steps).correlation.mean())


def _wide_tails(fit: Fit, drawn: np.ndarray, rows: np.ndarray) -> str | None:
    """In words, if the draws' usual range is far wider than the data's, as a user sees both."""
    real = fit.data.values[rows]
    if (lattice := fit.data.lattice) is not None:
        drawn, real = (lattice.rounded(x, *(fit.request.bounds or ())) for x in (drawn, real))
    share = min(max(_TAIL, 1 / real.size), 0.25)  # few values say nothing of a farther one
    ends = np.array([np.quantile(x, [share, 1 - share], method="nearest") for x in (drawn, real)])
    ours, theirs = np.ptp(ends, axis=1)
    if not ours >= max(_WILD, _MAP_TOO_WIDE * _allowance(fit) ** 0.5) * theirs > 0:
        return None
    ranges = [f"{low + 0:.4g} to {high + 0:.4g}" for low, high in ends]
    return (
        f"{ours / theirs:.1f} times as wide in their tails: the middle {1 - 2 * share:.0%} of them "
        f"run from {ranges[0]}, and of the training values from {ranges[1]}"
    )


def _allowance(fit: Fit) -> float:
    """In variance: new fields are further from an estimated mean than those that gave it."""
    count = len(fit.data.values)
    return (count + 1) / max(count - 1, 1)


def _against_training_values(fit: Fit, drawn: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """The size of the draws' departures from the cells' means, and their reach, ÷ the data's."""
    values, (count, cells) = fit.data.values, fit.data.values.shape
    mean = values.mean() if count > 1 else np.full(cells, values.mean().mean())
    ours = abs(drawn - mean)
    # The rows may be from a calm or a wild part of the record.
    squares = values.total(lambda piece: np.sum((piece.values - mean) ** 2)) / values.size
    real, allowance = abs(values[rows] - mean), _allowance(fit)
    wide = np.sqrt(np.mean(ours**2) / max(np.mean(real**2), squares) / allowance)
    narrow = ours.mean() / real.mean()  # by squares, one wild value would count for too much
    farthest = max(abs(end - mean).max() for end in (values.survey.low, values.survey.high))
    return float(narrow if narrow < 1 / _WILD > wide else np.maximum(wide, 1)), float(
        ours.max() / farthest / allowance
    )
