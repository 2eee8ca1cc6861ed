"""Estimate how much whole fields differ in roughness.

The map passes roughness on from cell to cell, and loses a part at each step. As with the modes, a
likelihood hardly sees the one number that a whole field has.
"""

from dataclasses import replace

import numpy as np

from xtm.estimation.shrinkage import gain
from xtm.geometry.pooling import Pools
from xtm.layers.steps import Steps
from xtm.modes.amplitude import Amplitude, log_roughness

_PAIRS = 4096
_NEGLIGIBLE, _MOST_POWER = 1.1, 2.0
_REACH = 3.0  # in sd of the draws' log roughness


def fit_amplitude(real: np.ndarray, drawn: np.ndarray, pools: Pools) -> Amplitude | None:
    """γ is the ratio of the sds of the log roughness in `real` and `drawn` fields, shrunk to 1."""
    if min(real.shape) < 2 or not np.isfinite(drawn).all():
        return None
    pairs = np.ascontiguousarray(pools.around(pools.order[-_PAIRS:], 2).T, np.int32)
    found, ours = (log_roughness(fields, pairs)[:, 0] for fields in (real, drawn))
    # A flat field, such as a dry one, has an arbitrarily low log roughness.
    found, ours = (np.clip(x, *np.quantile(x, [0.02, 0.98])) for x in (found, ours))
    log_ratio = np.log((found.std(ddof=1) + 1e-300) / ours.std(ddof=1))
    noise = 1 / (len(found) - 1) + 1 / (len(ours) - 1)  # twice a normal's, for heavier tails
    if (power := np.exp(log_ratio * gain(log_ratio**2 / noise))) < _NEGLIGIBLE:
        return None
    layer = Amplitude(
        pairs, float(min(power, _MOST_POWER)), float(ours.mean()), _REACH * float(ours.std())
    )
    scaled = layer.inverse(drawn, Steps.independent(len(drawn)))
    return replace(layer, offset=float(np.log(np.mean(scaled**2) / np.mean(drawn**2)) / 2))
