"""Pictures of real fields beside an ensemble: the page of evaluation, and correlations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from xtm.evaluation.evaluate import evaluate_one, require_samples
from xtm.evaluation.regions import MODES, Regions
from xtm.geometry.space import on_sphere
from xtm.model.inputs import Inputs
from xtm.model.sampler import Sampler
from xtm.plot import diagnostics
from xtm.plot.canvas import Canvas
from xtm.plot.maps import Panels, projection_for, quantity
from xtm.seeds import Seed, entropy_from

_KEPT_VALUES, _FEWEST_KEPT = 2**24, 40


@dataclass(frozen=True)
class EvaluationPlots:
    """Tables are (fields, cells). Runs count as their steps, less the ensemble's mean at each."""

    inputs: Inputs
    size: int
    entropy: int

    @classmethod
    def of(cls, inputs: Inputs, size: int, rng: Seed) -> "EvaluationPlots":
        require_samples(size)
        return cls(inputs, size, entropy_from(rng))

    def page(self) -> Figure:
        model, (real, drawn) = self.inputs.model, self._anomalies
        self._require_fields("This page")
        scores, regions = evaluate_one(self.inputs, self.size, self.entropy), Regions.of(model)
        count, sd = min(MODES, len(real) - 1, real.shape[1]), drawn.std(axis=0) + 1e-300
        projection = projection_for(model.frame.positions, ~model.cells.masked)
        aspect = Canvas(model.frame.positions, ~model.cells.masked, projection).aspect
        height, lines = float(np.clip(3.0 * aspect, 1.7, 3.2)), scores.verdict.count("\n") + 1
        heights = [0.19 * lines + 0.3, 2.9, 2.7, height + 0.7, 2 * height + 0.9]
        figure = plt.figure(figsize=(11, sum(heights)), layout="constrained")
        words, charts, extremes, cells, patterns = np.ravel(
            figure.subfigures(5, 1, False, height_ratios=heights)
        )
        words.text(0.02, 0.95, scores.verdict, va="top", fontsize=10.5, parse_math=False)

        ratios, quantiles = charts.subplots(1, 2)
        diagnostics.ratios(scores, ratios)
        weights = regions.weights[[0, len(regions.weights) // 2, -1]]
        real_means, drawn_means = (x[:, regions.probes] @ weights.T for x in (real, drawn))
        names = ["a region of 1/64", "a region of 1/16", "the whole map"]
        diagnostics.quantiles(real_means, drawn_means, names, self._units("anomaly"), quantiles)
        label = quantity(model.frame.name, model.frame.attrs)
        diagnostics.return_levels(scores, ["upper", "lower"], label, extremes.subplots(1, 3))

        maps = {"projection": projection}
        top = self._panels(cells.subplots(1, 2, subplot_kw=maps))
        bias = -real.mean(axis=0) / sd
        scale = diverging(max(0.5, _color_limit(bias)))
        top.fill([0], self._on_grid(bias), ["bias: samples − real"], "in sd", **scale)
        ratio = sd / np.maximum(real.std(axis=0, ddof=1), 1e-3 * sd)
        scale = {"cmap": "PuOr_r", "norm": LogNorm(0.5, 2)}
        bar = top.fill([1], self._on_grid(ratio), ["sd: samples ÷ real"], "ratio", **scale)
        bar.set_ticks([0.5, 0.7, 1, 1.4, 2], labels=["0.5", "0.7", "1", "1.4", "2"])
        bar.ax.yaxis.set_minor_formatter(NullFormatter())

        ours, theirs = (_patterns(x, regions, count) for x in (drawn, real))
        ours *= np.where((ours * theirs).sum(axis=1, keepdims=True) < 0, -1, 1)
        titles = [f"{kind} pattern {k + 1}" for kind in ("real", "emulated") for k in range(count)]
        both, scale = self._on_grid(np.vstack([theirs, ours])), diverging(_color_limit(theirs))
        self._panels(patterns.subplots(2, count, subplot_kw=maps)).fill(
            range(2 * count), both, titles, self._units("one sd of the pattern"), **scale
        )
        return figure

    def correlation(self, place: tuple[float, float] | None, ax: Any) -> Figure:
        """`place` is x and y, or longitude and latitude."""
        model = self.inputs.model
        self._require_fields("A correlation")
        positions, cell = model.frame.positions, model.map.order[0]
        if place is not None:
            point = np.array(place) if positions.planar else on_sphere(*np.array(place)[::-1])
            distance = np.linalg.norm(model.cells.points - point, axis=1)
            cell = distance.argmin()
            apart = np.sort(np.linalg.norm(model.cells.points - model.cells.points[cell], axis=1))
            if len(apart) > 1 and distance[cell] > 3 * apart[:5][-1]:
                raise ValueError(
                    "That place is not on the model's map; its nearest cell is at "
                    f"{positions.describe(model.cells.home[[cell]])}. Give one on the map."
                )
        centered = (x - x.mean(axis=0) for x in self._anomalies)
        unit = [x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in centered]
        maps = self._on_grid(np.stack([x[:, cell] @ x for x in unit]).clip(-1, 1))
        panels, home = Panels(positions, maps, ax=ax, col_wrap=2), model.cells.home[cell]
        titles = [f"real, {len(unit[0]):,} fields", "emulated"]
        panels.fill(range(2), maps, titles, "correlation with ★", **diverging(1))
        for each in panels.axes:
            each.plot(*panels.canvas.places[home], "k*", markersize=9, markeredgecolor="w")
        return panels.figure

    @cached_property
    def _anomalies(self) -> tuple[np.ndarray, np.ndarray]:
        return real_and_drawn([self.inputs], self.size, self.entropy)[0]

    def _require_fields(self, what: str) -> None:
        if (count := len(self.inputs.steps)) < 3:
            raise ValueError(
                f"{what} needs at least 3 real fields, and there are {count}. Give more, or "
                "compare single fields with model.plot.fields."
            )

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        cells = self.inputs.model.cells
        return cells.spread(np.atleast_2d(values), np.nan * cells.fill)

    def _panels(self, axes: Any) -> Panels:
        shown = self._on_grid(np.ones((np.size(axes), self._anomalies[0].shape[1])))
        return Panels(self.inputs.model.frame.positions, shown, ax=axes)

    def _units(self, text: str) -> str:
        return quantity(None, {**self.inputs.model.frame.attrs, "long_name": text})


def real_and_drawn(
    all_inputs: Sequence[Inputs], size: int, entropy: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Real and drawn, of a model's last quantities. Of long runs only some steps are kept."""
    values, (steps, step) = [inputs.values() for inputs in all_inputs], all_inputs[0].one_of_each
    room = max(_KEPT_VALUES // sum(x.shape[1] for x in values), _FEWEST_KEPT)
    kept = np.random.default_rng(0).permutation(size * len(steps))[:room]
    draw, at = np.divmod(np.sort(kept), len(steps))
    means, drawn, done = [np.zeros((len(steps), x.shape[1])) for x in values], [], 0
    for groups in Sampler(all_inputs[-1].model, steps).of_each(entropy, size):
        here = (draw >= done) & (draw < done + len(groups[0]))
        drawn.append([group[draw[here] - done, at[here]] for group in groups[-len(all_inputs) :]])
        for mean, group in zip(means, groups[-len(all_inputs) :], strict=True):
            mean += group.sum(axis=0) / size
        done += len(groups[0])
    each = zip(values, zip(*drawn, strict=True), means, strict=True)
    return [(real - mean[step], np.concatenate(own) - mean[at]) for real, own, mean in each]


def _patterns(anomalies: np.ndarray, regions: Regions, count: int) -> np.ndarray:
    """(count, cells): the fields' regression on their leading principal components."""
    centered = anomalies - anomalies.mean(axis=0)
    probed = centered[:, regions.probes]
    components = probed @ regions.eofs(probed, count).T
    components /= np.maximum(np.linalg.norm(components, axis=0), 1e-300)
    return components.T @ centered / np.sqrt(len(centered) - 1)


def diverging(limit: float) -> dict[str, Any]:
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _color_limit(values: np.ndarray) -> float:
    return float(np.quantile(abs(values), 0.995)) or 1.0
