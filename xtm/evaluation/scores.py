"""How well an ensemble predicts each held-out value: CRPS, ranks, coverage and spread."""

from typing import Any

import numpy as np
import xarray as xr

_NOMINAL = 0.9
_RANK_BINS = 10


def crps(ensemble: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The fair CRPS, E|X − y| − E|X − X′| / 2, of an `ensemble` sorted along its first axis.

    It is summed as terms that are never negative, so that a wild draw cannot cancel the rest.
    """
    size, errors = len(ensemble), ensemble - truth
    below = np.arange(size) * 2 / (size * (size - 1))
    return np.tensordot(below[::-1], errors.clip(min=0), 1) - np.tensordot(
        below, errors.clip(max=0), 1
    )


def ensemble_scores(
    ensemble: np.ndarray,
    truth: np.ndarray,
    step: np.ndarray,
    generator: np.random.Generator,
    units: Any,
) -> xr.Dataset:
    """From a sorted ensemble (draws, steps, cells), and the truth (fields, cells) at `step`."""
    size = len(ensemble)
    score, quantile = np.empty((2, *truth.shape))
    for field, (value, at) in enumerate(zip(truth, step, strict=True)):
        draws = ensemble[:, at]
        score[field] = crps(draws, value)
        # Ties, as between dry days, take a random place among their equals.
        ties = (draws == value).sum(axis=0) + 1
        quantile[field] = ((draws < value).sum(axis=0) + ties * generator.random(len(value))) / (
            size + 1
        )
    error = np.mean((truth - ensemble.mean(axis=0)[step]) ** 2) * size / (size + 1)
    ratio = np.sqrt(ensemble.var(axis=0, ddof=1)[step].mean() / error)
    counts, edges = np.histogram(quantile, _RANK_BINS, (0, 1))
    inside = np.mean(abs(quantile - 0.5) <= _NOMINAL / 2)
    in_units = {} if units is None else {"units": units}
    return xr.Dataset(
        {
            "crps": (
                (),
                score.mean(),
                {"long_name": "mean CRPS of a cell; lower is better", **in_units},
            ),
            "coverage": (
                (),
                inside,
                {"long_name": "share inside the central interval", "nominal": _NOMINAL},
            ),
            "spread_ratio": (
                (),
                ratio,
                {"long_name": "sd of samples over RMS error of their mean"},
            ),
            "rank_histogram": (
                "rank",
                counts / counts.sum(),
                {"long_name": "share of held-out values"},
            ),
        },
        {
            "rank": (
                "rank",
                (edges[1:] + edges[:-1]) / 2,
                {"long_name": "relative rank among the samples"},
            )
        },
    )
