"""A model is fitted to one completion of the gaps. A few more show what that one left to chance."""

from dataclasses import replace

import numpy as np

from xtm.layers.contract import forward
from xtm.layers.steps import Steps
from xtm.margins.design import solver
from xtm.model.model import Model

# A fitted mean costs a new value three times: by its error, by the variance that it absorbs, and
# by the chance in one completion.
_COSTS, _MOST_MISSING = 3, 0.9


def with_imputation_error(model: Model, completions: np.ndarray, steps: Steps) -> Model:
    """The `model` was fitted on the first of the `completions` (draws, fields, cells).

    Its mean becomes that of them all. A cell's noise is widened by the share of the information
    that is missing there, which is the share of its variance in which the completions differ.
    """
    climatology, layers = model.climatology, [*model.margins]
    at = next(k for k, layer in enumerate(layers) if layer is climatology)
    if climatology.source != "cells":
        return model
    latent = [forward(layers[:at], each, steps)[0] for each in completions]
    change, basis = np.mean(latent, axis=0) - latent[0], climatology.hat_root(steps)
    mean = climatology.mean + (solver(climatology.design.of_mean(steps)) @ basis) @ (
        basis.T @ change
    )
    layers[at] = replace(climatology, mean=mean)

    gaussian, ordering = model.map.gaussian(), model.map.ordering
    anomalies = (forward(model.margins[at:], each, steps)[0] for each in latent)
    scores = np.array([gaussian.whiten(each.T[ordering.order]) for each in anomalies])
    missing = scores.var(axis=0, ddof=1).mean(axis=1) / (np.mean(scores**2, axis=(0, 2)) + 1e-300)
    square = climatology.inflation**2
    cost = _COSTS * (1 / len(steps) if model.timeline is None else (square - 1) / (square + 1))
    factor = np.sqrt((1 + cost / (1 - missing.clip(max=_MOST_MISSING))) / (1 + cost))
    return replace(model, margins=tuple(layers), map=model.map.widened(factor[ordering.rank]))
