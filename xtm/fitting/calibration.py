"""Draw from a model that has a warp, and adjust it until the draws match the training fields."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from xtm.estimation.shrinkage import Estimate, shrink
from xtm.fitting.forced import Plan
from xtm.fitting.reading import Data
from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design
from xtm.margins.level_fit import LevelSearch, area_means
from xtm.margins.matching import matched_shape, matched_warp
from xtm.margins.quantiles import CellQuantiles
from xtm.margins.residuals import Residuals
from xtm.margins.shape import SCORES, Shape
from xtm.margins.warp import Warp
from xtm.margins.warping import drifts
from xtm.model.model import grouped
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.map import TransportMap

_VALUES, _VALUES_IF_AMPLE = 400_000, 3_000_000
_AMPLE = 100  # independent fields; fewer say too little of one cell, or of the map's mean
_DRAWS_A_FIELD, _MOST_DRAWS = 5, 15_000
_LEVEL_STEPS = 4
_FORESEEN = 0.25  # of the variance of the map's mean
_NUDGE = 0.15  # in sd: the most that a cell is moved to match its mean


def calibrated(
    layers: Sequence[Layer], warped: Training, driven: Table | None, data: Data, plan: Plan
) -> list[Layer]:
    """`layers` start with a warp, which made `warped` of the data, and a climatology.

    `driven` is as in `Steps`. The random numbers are always the same.
    """
    (warp, *margins), structure, transport_map = grouped(layers)
    climatology, rest, latent = margins[0], [*structure], warped.values
    assert isinstance(warp, Warp), "the warp must be the first layer"
    assert isinstance(climatology, Climatology)
    # Only a shape that comes last is matched; after any other margin, a new one is.
    shapes = [layer for layer in margins[-1:] if isinstance(layer, Shape)]
    standardizing = margins[: len(margins) - len(shapes)]
    trained = plan.steps
    anomalies = latent.mapped(lambda x: forward(standardizing, x.values, trained.of(x))[0])
    worth = len(latent) / float(np.mean(Residuals.of(anomalies, trained).inflation))
    steps, scores = _scores(rest, transport_map, plan, latent, driven, worth >= _AMPLE)
    steady = not drifts(data.values, trained, plan.design or Design())

    def matched(margins: Sequence[Layer]) -> Warp:
        drawn = _undone(margins, scores, steps).thinned()
        return matched_warp(warp, drawn, data.values.thinned(), steady)

    if worth < _AMPLE:
        if plan.timeline is None and len(latent) > 1 and latent.is_whole:
            # Noisy means widen the draws over all cells, which matching would take from each cell.
            mean = shrink(
                Estimate.of_mean(latent.whole), warped.pools, prior_mean=latent.mean().mean()
            ).mean[None]
            standardizing[0] = replace(climatology, mean=mean)
            scores = Table.of(scores.whole / (1 + 1 / len(latent) ** 2))
        return [matched([*standardizing, *shapes]), *standardizing, *shapes, *rest, transport_map]

    first, real = shapes[0] if shapes else Shape.plain(latent.shape[1]), CellQuantiles.of(anomalies)
    del anomalies
    shape, areas = matched_shape(first, scores, real, worth), data.cells.areas
    areas = areas / areas.sum()

    def means() -> np.ndarray:
        return area_means(_undone([warp, *standardizing, shape], scores, steps), areas)

    # Where seasons or a trend rule the map's mean, its quantiles say nothing of the weather's.
    foreseen = np.var(climatology.design.of_mean(trained) @ (climatology.mean @ areas))
    weather = foreseen < _FORESEEN * np.var(area_means(latent, areas))
    if weather and (
        search := LevelSearch.of(scores, means(), area_means(data.values, areas), areas, worth)
    ):
        level, plain = None, scores
        for _ in range(_LEVEL_STEPS):
            level = search.step(level, means())
            scores = _undone([level], plain, steps)
            shape = matched_shape(first, scores, real, worth)
        rest = [level, *rest] if level else rest
    above = matched([*standardizing, shape]), *standardizing
    return [
        *above,
        _nudged(above, shape, scores, steps, data.values.mean()),
        *rest,
        transport_map,
    ]


def _undone(layers: Sequence[Layer], scores: Table, steps: Steps) -> Table:
    return scores.mapped(lambda piece: inverse(layers, piece.values, steps.of(piece)))


def _nudged(
    above: Sequence[Any], shape: Shape, scores: Table, steps: Steps, wanted: np.ndarray
) -> Shape:
    """Quantiles at a few knots leave the mean of a mostly dry cell some percent off."""
    layers, low = [*above, shape], above[0].low

    def sums(piece: Piece) -> np.ndarray:
        drawn = inverse(layers, piece.values, steps.of(piece))
        return np.array([drawn.sum(axis=0), np.count_nonzero(drawn <= low, axis=0)])

    means, share = scores.total(sums) / len(scores)
    dry = special.ndtri(share)

    def nudge(at: np.ndarray) -> np.ndarray:
        """It leaves each cell's dry share as it is."""
        return _NUDGE * (at - dry).clip(0, 1)

    moved = scores.total(
        lambda x: inverse(layers, x.values + nudge(x.values), steps.of(x)).sum(axis=0)
    )
    response = np.maximum(moved / len(scores) - means, 1e-300)
    gap = (wanted - means).clip(-response, response)
    return shape.shifted(nudge(SCORES[:, None]) * (gap / response))


def _scores(
    layers: Sequence[Layer],
    fitted: TransportMap,
    plan: Plan,
    latent: Table,
    driven: Table | None,
    is_ample: bool,
) -> tuple[Steps, Table]:
    """Draws of the map and the `layers` above it. Each piece of a long record starts afresh."""
    rows, is_driven = _rows(plan, latent.shape[1], is_ample), driven is not None
    steps, like = plan.steps[rows], latent if driven is None else driven
    like = Table.of(like.whole[rows]) if like.is_whole else like.taken(rows)

    def noise(piece: Piece) -> np.ndarray:
        return fitted.noise(np.random.default_rng(piece.rows.start), len(piece.values))

    # A chance offset of the draws would stay in the model, as a wet or a dry bias.
    offset = (
        like.total(lambda x: noise(x).sum(axis=1, keepdims=True)) / len(rows) if is_ample else 0
    )

    def draw(piece: Piece) -> np.ndarray:
        own = steps.picked(np.arange(piece.rows.start, piece.rows.stop))
        drawn = fitted.posterior.inverse(noise(piece) - offset)
        return inverse(layers, drawn, replace(own, driven=piece.values if is_driven else None))

    return steps, like.mapped(draw)


def _rows(plan: Plan, cells: int, is_ample: bool) -> np.ndarray:
    """Of the steps to draw."""
    count = len(plan.steps)
    fields = int(np.clip(_VALUES / cells, 4, 2000))
    if is_ample:
        fields = max(
            fields, count, min(_DRAWS_A_FIELD * count, _VALUES_IF_AMPLE // cells, _MOST_DRAWS)
        )
    if plan.timeline is not None:
        fields = count * max(round(fields / count), 1)
    return np.arange(fields) % count
