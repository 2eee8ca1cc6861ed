"""The fit's one calibration by simulation: draw from the model, and match the draws to the data.

An adjustment of one cell, or of the map's mean, fades where the fields are few. All are part of the
layers, so the density stays exact.
"""

from xtm.fitting.calibration.margins import matched_margins
from xtm.fitting.calibration.runs import matched_variance
from xtm.fitting.state import Fit


def calibration(fit: Fit) -> Fit:
    return matched_margins(matched_variance(fit))
