"""Draw from a model that has a warp, and adjust it until the draws match the training fields."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy import special

from xtm.fitting.forced import Plan
from xtm.fitting.reading import Data
from xtm.geometry.smoothing import shrunk_mean
from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology, variance_inflation
from xtm.margins.design import Design
from xtm.margins.level import LevelSearch
from xtm.margins.matching import matched_shape, matched_warp
from xtm.margins.shape import SCORES, Shape
from xtm.margins.warp import Warp
from xtm.margins.warping import drifts
from xtm.transport.map import TransportMap

_VALUES, _VALUES_IF_LONG = 400_000, 3_000_000
_LONG = 100  # independent fields; fewer say too little of one cell, or of the map's mean
_DRAWS_A_FIELD, _MOST_DRAWS = 5, 15_000
_LEVEL_STEPS = 4
_FORESEEN = 0.25  # of the variance of the map's mean
_NUDGE = 0.15  # in sd: the most that a cell is moved to match its mean


def calibrated(layers: Sequence[Layer], warped: Training, data: Data, plan: Plan) -> list[Layer]:
    """`layers` start with a warp, which made `warped` of the data, and a climatology.

    The random numbers are always the same.
    """
    (warp, climatology, *rest, transport_map), latent = layers, warped.values
    assert isinstance(warp, Warp), "the warp must be the first layer"
    assert isinstance(climatology, Climatology)
    assert isinstance(transport_map, TransportMap)
    varying = [*takewhile(lambda layer: layer.is_margin, rest)]
    rest, shapes = rest[len(varying) :], [x for x in varying if isinstance(x, Shape)]
    standardizing = [climatology, *varying[: len(varying) - len(shapes)]]
    anomalies = forward(standardizing, latent, plan.steps)[0]
    worth = len(latent) / float(np.mean(variance_inflation(anomalies, plan.steps)))
    steps = _steps(plan, latent.shape[1], worth >= _LONG)
    scores = inverse(rest, transport_map.sample(np.random.default_rng(0), len(steps)), steps)
    steady = not drifts(data.values, plan.steps, plan.design or Design())
    if worth < _LONG:
        if plan.timeline is None and len(latent) > 1:
            # Noisy means widen the draws over all cells, which matching would take from each cell.
            standardizing = [replace(climatology, mean=shrunk_mean(latent, warped.pools)[None])]
            scores = scores / (1 + 1 / len(latent) ** 2)
        margins = [*standardizing, *shapes]
        warp = matched_warp(warp, inverse(margins, scores, steps), data.values, steady)
        return [warp, *margins, *rest, transport_map]

    first, ordered = shapes[0] if shapes else Shape.plain(latent.shape[1]), np.sort(anomalies.T)
    shape, areas = matched_shape(first, scores, ordered, worth), data.cells.areas
    areas = areas / areas.sum()

    def drawn(shift: np.ndarray | float = 0.0) -> np.ndarray:
        return inverse([warp, *standardizing, shape], scores + shift, steps)

    # Where seasons or a trend rule the map's mean, its quantiles say nothing of the weather's.
    weather = np.var(climatology.at(plan.steps).mean @ areas) < _FORESEEN * np.var(latent @ areas)
    if weather and (search := LevelSearch.of(scores, drawn(), data.values, areas, worth)):
        level, plain = None, scores
        for _ in range(_LEVEL_STEPS):
            level = search.step(level, drawn())
            scores = level.inverse(plain, steps)
            shape = matched_shape(first, scores, ordered, worth)
        rest = [level, *rest] if level else rest
    warp = matched_warp(warp, inverse([*standardizing, shape], scores, steps), data.values, steady)
    # Quantiles at a few knots leave the mean of a mostly dry cell some percent off.
    means, dry = drawn().mean(axis=0), special.ndtri(np.mean(drawn() <= warp.low, axis=0))

    def nudge(at: np.ndarray) -> np.ndarray:
        """It leaves each cell's dry share as it is."""
        return _NUDGE * (at - dry).clip(0, 1)

    response = np.maximum(drawn(nudge(scores)).mean(axis=0) - means, 1e-300)
    gap = (data.values.mean(axis=0) - means).clip(-response, response)
    shape = shape.shifted(nudge(SCORES[:, None]) * (gap / response))
    return [warp, *standardizing, shape, *rest, transport_map]


def _steps(plan: Plan, cells: int, long: bool) -> Steps:
    """Those to draw."""
    count = len(plan.steps)
    fields = int(np.clip(_VALUES / cells, 4, 2000))
    if long:
        fields = max(
            fields, count, min(_DRAWS_A_FIELD * count, _VALUES_IF_LONG // cells, _MOST_DRAWS)
        )
    if plan.timeline is None:
        return plan.steps[np.arange(fields) % count]
    return plan.steps.repeated(max(round(fields / count), 1))
