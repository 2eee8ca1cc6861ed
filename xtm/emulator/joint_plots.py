"""Pictures of how quantities vary together, in real fields and in samples."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from xtm.emulator.evaluation_plots import diverging, real_and_drawn
from xtm.evaluation.evaluate import evaluate
from xtm.evaluation.pairs import FEWEST_FIELDS, correlations, matched_cells, pairs_of
from xtm.model.inputs import Inputs
from xtm.model.multivariate import Multivariate
from xtm.plot.canvas import Canvas
from xtm.plot.maps import Panels, projection_for, quantity

_MOST_PAIRS, _MOST_POINTS = 6, 1500


def page(whole: Multivariate, all_inputs: Sequence[Inputs], size: int, entropy: int) -> Figure:
    """The verdict, and then a row for each pair."""
    if (count := len(all_inputs[0].on_grid)) < FEWEST_FIELDS:
        raise ValueError(
            f"This page needs at least {FEWEST_FIELDS} real fields, and there are {count}. Give "
            "more, or compare single fields with model.plot.fields."
        )
    text, every = (
        evaluate(whole, all_inputs, size, entropy).attrs["verdict"],
        [*pairs_of(whole).items()],
    )
    shown = every[:: -(-len(every) // _MOST_PAIRS)]
    if len(shown) < len(every):
        text += f"\nBelow are {len(shown)} of the {len(every)} pairs that were judged."
    positions, modelled = whole.last.frame.positions, ~whole.last.cells.masked
    aspect = Canvas(positions, modelled, projection_for(positions, modelled)).aspect
    heights = [0.19 * text.count("\n") + 0.5, *[np.clip(3 * aspect, 2.2, 3.2) + 0.8] * len(shown)]
    figure = plt.figure(figsize=(11, sum(heights)), layout="constrained")
    words, *rows = np.ravel(figure.subfigures(len(heights), 1, False, height_ratios=heights))
    words.text(0.02, 0.98, text, va="top", fontsize=10.5, parse_math=False)
    both = real_and_drawn(all_inputs, size, entropy)
    for row, (name, pair) in zip(rows, shown, strict=True):
        row.suptitle(name, parse_math=False)
        maps, chart = row.subfigures(1, 2, width_ratios=[2.4, 1])
        _maps(maps, [all_inputs[k] for k in pair], [both[k] for k in pair])
        _area_means(chart.subplots(), whole, pair, both)
    return figure


def _maps(figure: Any, all_inputs: Sequence[Inputs], both: Sequence[Sequence[np.ndarray]]) -> None:
    """On the grid of the one that has fewer cells."""
    models = [inputs.model for inputs in all_inputs]
    matched, side = matched_cells(*models), int(np.argmin([len(x.cells.points) for x in models]))
    cells, positions = models[side].cells, models[side].frame.positions
    maps = np.empty((2, matched.shape[1]))
    for own, (one, other) in zip(maps, zip(*both, strict=True), strict=True):
        own[matched[side]] = correlations(
            np.stack([one[:, matched[0]], other[:, matched[1]]], axis=1)
        )
    maps = cells.spread(maps, np.nan * cells.fill)
    axes = figure.subplots(
        1, 2, subplot_kw={"projection": projection_for(positions, ~cells.masked)}
    )
    titles = [f"real, {len(both[0][0]):,} fields", "emulated"]
    Panels(positions, maps, ax=axes).fill(range(2), maps, titles, "correlation", **diverging(1))


def _area_means(
    ax: Any, whole: Multivariate, pair: tuple[int, int], both: Sequence[Sequence[np.ndarray]]
) -> None:
    for source, name, style in ((1, "emulated", "C0."), (0, "real", "k.")):
        means = [both[k][source] @ whole.models[k].cells.areas for k in pair]
        some = slice(None, None, -(-len(means[0]) // _MOST_POINTS))
        fade = min(1, 12 / np.sqrt(len(means[0][some]))) / (1 + source)
        ax.plot(means[0][some], means[1][some], style, alpha=fade, label=name)
    x, y = (
        quantity(None, {**whole.models[k].frame.attrs, "long_name": whole.layout.names[k]})
        for k in pair
    )
    ax.set(xlabel=textwrap.fill(x, 30), ylabel=textwrap.fill(y, 26))
    ax.set_title("anomalies of the map's means", fontsize="medium")
    ax.legend(fontsize="small")
