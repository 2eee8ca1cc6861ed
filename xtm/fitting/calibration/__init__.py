"""The fit's one calibration by simulation: draw from the model, and match the draws to the data.

Each adjustment fades where the fields are few. All are part of the layers, so the density stays
exact.
"""

from xtm.fitting.calibration.intermittency import matched_correlations
from xtm.fitting.calibration.margins import matched_quantiles
from xtm.fitting.calibration.runs import matched_shape, matched_variance
from xtm.fitting.state import Fit


def calibration(fit: Fit) -> Fit:
    for match in (matched_variance, matched_correlations, matched_shape, matched_quantiles):
        fit = match(fit)
    return fit
