"""Estimate how a warped model goes on beyond the fitted range of its forcing."""

import numpy as np

from xtm.layers.contract import Layer
from xtm.layers.steps import Steps
from xtm.margins.climatology import Climatology
from xtm.margins.extrapolation import BoundedExtrapolation, Extrapolation
from xtm.margins.warp import Warp

_SHIFTS = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 16])  # in sd


def fit_extrapolation(
    warp: Warp, climatology: Climatology, latent: np.ndarray, limits: tuple[float, float]
) -> Layer | None:
    """From some `latent` training fields. Between two finite `limits`, nothing can run away."""
    if np.isfinite(limits).all():
        return None
    design, sd = climatology.design, np.exp(climatology.log_sd[0])
    response = climatology.mean[1 + 2 * sum(design.harmonics) :]

    def mean(shift: float) -> np.ndarray:
        return warp.inverse(latent + shift * sd, Steps.independent(0)).mean(axis=0)

    if not (side := int(np.isfinite(limits[0])) - int(np.isfinite(limits[1]))):
        slopes = (mean(_SHIFTS[1]) - mean(-_SHIFTS[1])) / (2 * _SHIFTS[1] * sd)
        return Extrapolation(design, response, slopes, warp.values, warp.latent)
    slopes = side * np.diff([mean(side * x) for x in _SHIFTS], axis=0) / np.diff(_SHIFTS)[:, None]
    # A cell that hardly leaves its bound has no slope to keep to, and takes some of the map's.
    slopes = slopes / sd + 1e-3 * np.mean(slopes / sd, axis=1, keepdims=True) + 1e-300
    steps = np.outer(np.diff(_SHIFTS, prepend=0), sd)
    faster = np.vstack([np.ones(len(sd)), np.maximum(slopes / slopes[0], 1)])
    return BoundedExtrapolation(design, response, side, (steps * faster).cumsum(0), steps.cumsum(0))
