"""The fit's one calibration by simulation: draw from the model, and match the draws to the data.

Each adjustment fades where the fields are few. All are part of the layers, so the density stays
exact.
"""

import math
from dataclasses import replace

from xtm.fitting.calibration.intermittency import matched_correlations
from xtm.fitting.calibration.margins import matched_quantiles
from xtm.fitting.calibration.runs import matched_shape, matched_variance
from xtm.fitting.state import Fit


def calibration(fit: Fit) -> Fit:
    outcome = fit.outcome
    assert outcome is not None
    try:
        for match in (matched_variance, matched_correlations, matched_shape, matched_quantiles):
            fit = match(fit)
    except FloatingPointError:  # too rarely for the map's own check; the last stage warns of it
        return replace(fit, outcome=replace(outcome, spread=math.inf))
    return fit
