"""Adjust the margins of a model that has a warp, until its draws are distributed like the data.

The margins were fitted as if the anomalies were normal. The map's tails are heavier, and under a
warp a small error in them is a large one in rain.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from xtm.estimation.sample_size import independent_cells
from xtm.estimation.shrinkage import Estimate, shrink_by_region
from xtm.fitting.calibration.draws import Draws, draws_of
from xtm.fitting.state import Fit
from xtm.layers.contract import Layer, forward, inverse
from xtm.margins.climatology import Climatology
from xtm.margins.design import Design
from xtm.margins.level_fit import LevelSearch, area_means
from xtm.margins.matching import matched_shape, matched_warp, own_weight
from xtm.margins.quantiles import CellQuantiles
from xtm.margins.residuals import Residuals
from xtm.margins.shape import SCORES, Shape
from xtm.margins.warp import Warp
from xtm.margins.warping import drifts
from xtm.model.model import grouped
from xtm.tables.piece import Piece
from xtm.tables.table import Table

_VALUES, _FIELDS = (400_000, 3_000_000), (4, 2000, 15_000)  # drawn: see `_rows`
_DRAWS_A_FIELD = 5
_LEVEL_STEPS = 4
_PREDICTABLE = 0.25  # of the variance of the map's mean
_MOST_SHIFT = 0.15  # in sd, to match a cell's mean


class _Size(NamedTuple):
    """The effective numbers of independent fields, and of independent cells."""

    fields: float
    cells: float


def matched_margins(fit: Fit) -> Fit:
    """Of each cell's quantiles, of the map's mean, of all cells' quantiles, and of their means."""
    if fit.warp is None:
        return fit
    warp: Warp = fit.warp
    (_, *margins), structure, transport_map = grouped(fit.layers)
    latent, values, steps = fit.latent.values, fit.data.values, fit.plan.steps
    # Only a shape that comes last is matched; after any other margin, a new one is.
    plain = Shape.plain(latent.shape[1])
    first = margins.pop() if isinstance(margins[-1], Shape) else plain
    assert isinstance(first, Shape)
    anomalies = latent.mapped(lambda x: forward(margins, x.values, steps.of(x))[0])
    inflation = float(np.mean(Residuals.of(anomalies, steps).inflation))
    size, real = (
        _Size(len(latent) / inflation, independent_cells(anomalies)),
        CellQuantiles.of(anomalies),
    )
    del anomalies

    def shape_for(draws: Draws) -> Shape:
        return matched_shape(first, draws.scores, real, *size)

    draws, level = draws_of(fit, _rows(fit)), None
    shape, areas = shape_for(draws), fit.data.cells.areas / fit.data.cells.areas.sum()

    def means(draws: Draws) -> np.ndarray:
        return area_means(draws.through([warp, *margins, shape]), areas)

    if _is_weather(fit, areas) and (
        search := LevelSearch.of(
            draws.scores, means(draws), area_means(values, areas), areas, size.fields
        )
    ):
        unbent = draws
        for _ in range(_LEVEL_STEPS):
            level = search.step(level, means(draws))
            draws = draws._replace(scores=unbent.through([level]))
            shape = shape_for(draws)
    if transport_map.centered:
        margins[0], draws = _without_noise_of_means(fit, draws)
    steady = not drifts(values, steps, fit.plan.design or Design())
    drawn = draws.through([*margins, shape]).thinned()
    warp = matched_warp(warp, drawn, values.thinned(), fit.limits, steady)
    shape = _with_matched_means(warp, margins, shape, draws, values, size)
    margins += [shape] * (not np.allclose(shape.knots, plain.knots, atol=0.01))
    return fit.with_layers(warp, *margins, *filter(None, [level]), *structure, transport_map)


def _is_weather(fit: Fit, areas: np.ndarray) -> bool:
    """Where seasons or a trend rule the map's mean, its quantiles say nothing of the weather's."""
    climatology = fit.climatology
    predicted = climatology.design.of_mean(fit.plan.steps) @ (climatology.mean @ areas)
    return bool(np.var(predicted) < _PREDICTABLE * np.var(area_means(fit.latent.values, areas)))


def _without_noise_of_means(fit: Fit, draws: Draws) -> tuple[Climatology, Draws]:
    """Noisy means widen the draws over all cells, which matching would take from each cell."""
    estimate, narrowing = (
        Estimate.of_mean(fit.latent.values.whole),
        1 + len(fit.latent.values) ** -2,
    )
    mean = shrink_by_region(estimate, fit.latent.pools)
    scores = draws.scores.mapped(lambda piece: piece.values / narrowing)
    return replace(fit.climatology, mean=mean[None]), draws._replace(scores=scores)


def _with_matched_means(
    warp: Warp, between: Sequence[Layer], shape: Shape, draws: Draws, values: Table, size: _Size
) -> Shape:
    """Quantiles at a few knots leave the mean of a mostly dry cell some percent off."""
    layers, (scores, steps) = [warp, *between, shape], draws

    def sums(piece: Piece) -> np.ndarray:
        drawn = inverse(layers, piece.values, steps.of(piece))
        return np.array([drawn.sum(axis=0), np.count_nonzero(drawn <= warp.low, axis=0)])

    means, share = scores.total(sums) / len(scores)
    dry = special.ndtri(share)

    def shift(at: np.ndarray) -> np.ndarray:
        """It leaves each cell's dry share as it is."""
        return _MOST_SHIFT * (at - dry).clip(0, 1)

    moved = scores.total(
        lambda x: inverse(layers, x.values + shift(x.values), steps.of(x)).sum(axis=0)
    )
    response = np.maximum(moved / len(scores) - means, 1e-300)
    gap = (values.mean() - means).clip(-response, response)
    return shape.shifted(shift(SCORES[:, None]) * (gap / response) * own_weight(size.fields))


def _rows(fit: Fit) -> np.ndarray:
    """Of the steps to draw: enough to show the tails, and if it is cheap several a field."""
    count, cells = fit.latent.values.shape
    for_tails = int(np.clip(_VALUES[0] / cells, *_FIELDS[:2]))
    fields = max(for_tails, count, min(_DRAWS_A_FIELD * count, _VALUES[1] // cells, _FIELDS[2]))
    if fit.plan.timeline is not None:
        fields = count * round(fields / count)
    return np.arange(fields) % count
