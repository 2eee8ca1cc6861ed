"""``model.plot``: pictures of a fitted model."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from xtm.emulator import bands, joint_plots
from xtm.emulator.choice import Choice, of_one
from xtm.emulator.conditional import OBSERVED, Conditional
from xtm.emulator.evaluation_plots import EvaluationPlots
from xtm.emulator.observing import Error, Observations, Over, observed_parts
from xtm.emulator.run_plots import RunPlots, weights_in
from xtm.evaluation.evaluate import evaluate_one, of_quantity
from xtm.labels import Forcing
from xtm.labels.forcing.paths import period_and_paths
from xtm.labels.time.stamps import POSITION
from xtm.labels.time.timeline import Timeline
from xtm.labels.values import table
from xtm.labels.variables.layout import Fields
from xtm.labels.variables.selecting import select_all
from xtm.model.inputs import Inputs
from xtm.model.sampler import Sampler
from xtm.notices import option
from xtm.plot import diagnostics, series
from xtm.plot.maps import Panels, quantity
from xtm.seeds import Seed, entropy_from


class Views(Choice):
    """Each method returns its figure, and draws in `ax` if given: one axes for each panel.

    Of several variables or levels, `evaluation` shows how they vary together. The other views show
    one: that chosen with `of`, or else the first of the fields given, or else the model's first.
    """

    def evaluation(
        self,
        fields: Fields | None = None,
        *,
        size: int = 200,
        rng: Seed = 0,
        forcing: Forcing | None = None,
    ) -> Figure:
        """`Emulator.evaluate` on one page, which takes no `ax`.

        Under the verdict are area means, return levels, maps of the bias and of the ratio of sd,
        and the leading patterns of the real fields above those of the samples. For several
        variables or levels there are maps of their correlation, and their area means.
        """
        if self._chosen is None and len(self._whole.models) > 1:
            all_inputs = self._whole.inputs_or_training(fields, forcing)
            return joint_plots.page(self._whole, all_inputs, size, entropy_from(rng))
        return self._page(fields, size, rng, forcing)

    @of_one
    def correlation(
        self,
        fields: Fields | None = None,
        *,
        size: int = 200,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **place: float,
    ) -> Figure:
        """Each cell's correlation with one place, in real `fields` and in samples.

        `place` is ``lat=`` and ``lon=``, or ``x=`` and ``y=`` on a plane; by default the centre.
        Without `fields`, the training fields are used.
        """
        x, y = self._place(place)
        if (x is None) != (y is None) or not all(isinstance(v, Real) for v in place.values()):
            raise TypeError(f"Give both coordinates of the place, as numbers; got {place}.")
        plots = EvaluationPlots.of(self._inputs(fields, forcing), size, rng)
        return plots.correlation(None if x is None else (x, y), ax)

    @of_one
    def plume(
        self,
        fields: Fields | None = None,
        *,
        size: int = 100,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **region: slice,
    ) -> Figure:
        """The area mean of real runs through time, over the range of emulated ones.

        `region` is slices ``lat=`` and ``lon=``, or ``x=`` and ``y=``; by default the whole map.
        Longitude runs east from its start. Without `fields`, the training runs are used; of a long
        record, the segments that the model has kept.
        """
        return self._of_runs("A plume", fields, forcing, rng, region).plume(size, ax)

    @of_one
    def forced(
        self,
        time: Any = None,
        forcing: Forcing | None = None,
        *,
        rng: Seed = 0,
        ax: Any = None,
        **region: slice,
    ) -> Figure:
        """The area mean of `Emulator.forced` through time, with its 90% interval.

        `region` is as in `plume`. A run of many years is shown by its annual means.
        """
        weights = weights_in(self._model, self._inside("A forced response", region))
        period, paths = period_and_paths(self._timeline("A forced response"), time, forcing)
        each = bands.of_forced(self._whole, self._shown, period, paths, weights, entropy_from(rng))
        axis = period.runs.axis
        labels = "year" if axis.dated else str(axis.dim), f"area mean of {self._label}"
        return series.forced(*each, labels, ax)

    @of_one
    def hovmoller(
        self,
        fields: Fields | None = None,
        *,
        steps: int = 120,
        along: str | None = None,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **region: slice,
    ) -> Figure:
        """Anomalies by longitude and time, real beside emulated. What travels makes slanted bands.

        They are averaged across `region`, which is as in `plume`, over the first `steps` of the
        longest segment without a gap. `along` may name the other axis, "lat" or "y".
        """
        if along is not None and along not in self._axes:
            raise ValueError(f"along= takes one of {self._axes}; got {along!r}.")
        if not isinstance(steps, Integral) or steps < 2:
            raise ValueError(f"steps= takes a whole number, at least 2; got {steps!r}.")
        plots = self._of_runs("A Hovmöller diagram", fields, forcing, rng, region)
        return plots.hovmoller(steps, int(along == self._axes[1]), ax)

    @of_one
    def spectrum(
        self,
        fields: Fields | None = None,
        *,
        size: int = 50,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **region: slice,
    ) -> Figure:
        """The power of an area mean at each period, real over the range of emulated runs.

        The seasons and the forced response are left out. `region` is as in `plume`.
        """
        return self._of_runs("A spectrum", fields, forcing, rng, region).spectrum(size, ax)

    @of_one
    def fields(
        self,
        real: Fields,
        *,
        size: int = 3,
        anomalies: bool = False,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """A row of the first `size` fields of `real` above a row of emulated ones, on one scale.

        With `anomalies`, the model's mean is taken from both. `style` goes to matplotlib.
        """
        inputs = self._inputs(real, forcing)
        model, shown = inputs.model, inputs.on_grid[:size]
        # A row is the first steps of one run, or else the first draws of one field.
        steps = inputs.steps[: 1 if inputs.period is None else len(shown)]
        draws = max(200 * anomalies, len(shown) // len(steps))
        sampler = Sampler(model, steps)
        drawn = sampler.on_grid(entropy_from(rng), 0, draws)[..., sampler.columns[-1]]
        mean = drawn.mean(axis=0)
        fields = np.concatenate([shown, drawn.reshape(-1, shown.shape[1])[: len(shown)]])
        if anomalies:
            fields = (fields.reshape(2, len(shown), -1) - mean).reshape(fields.shape)
        titles = [f"{kind} {k + 1}" for kind in ("real", "emulated") for k in range(len(shown))]
        panels = Panels(model.frame.positions, fields, ax=ax, col_wrap=len(shown))
        panels.fill(
            range(len(fields)), fields, titles, "anomaly of " * anomalies + self._label, **style
        )
        return panels.figure

    @of_one
    def conditional(
        self,
        observed: Observations,
        *,
        error: Error = None,
        over: Over = None,
        size: int = 100,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Figure:
        """The observations, then the mean, one draw and the sd of `size` draws given them.

        For a model of runs, `observed` is one time. Any variable may be shown given any other.
        `error` and `over` are as in `condition`.
        """
        whole, time, when = self._whole, None, ""
        each, shown = observed_parts(whole, observed, error, over, OBSERVED), self._shown
        if not each:
            raise ValueError(f"{OBSERVED} is empty. Give some cells.")
        first, (observations, matched, axis, intervals) = (
            (shown, each[shown]) if shown in each else next(iter(each.items()))
        )
        model, others = whole.models[shown], "; ".join(whole.layout.names[k] for k in each)
        if intervals is not None:
            raise ValueError("This view shows one step, so it takes no means over steps.")
        if len(matched.values) > 1:
            raise ValueError(f"This view shows one field, but got {matched.sizes}. Select one.")
        if axis is not None:
            time = xr.DataArray(axis.stamps.values, dims=[axis.dim], attrs={POSITION: "middle"})
            when = f", {axis.label(0)}"
        drawn = Conditional(whole, (each,)).sample(size, rng, time=time, forcing=forcing)
        drawn = select_all(whole.layout, drawn, "The draws")[shown]
        draws = table(drawn, drawn.dims[:1])
        values = observations.on_grid(model) if first == shown else np.nan * draws[0]
        fields = np.stack([values, draws.mean(axis=0), draws[0], draws.std(axis=0, dtype=float)])
        # In one row, with the colour bars beneath, the two cannot meet.
        panels = Panels(model.frame.positions, fields, ax=ax, col_wrap=4)
        if ax is None:
            panels.figure.set_figheight(panels.figure.get_figheight() + 0.9)
        titles = [f"observed{when}" + f": only {others}" * (first != shown), "mean", "one draw"]
        panels.fill(range(3), fields[:3], titles, self._label, "bottom", **style)
        label = quantity(None, {**model.frame.attrs, "long_name": "sd"})
        panels.fill([3], fields[3:], ["spread"], label, "bottom", cmap="magma_r", vmin=0)
        return panels.figure

    @of_one
    def calibration(self, scores: Fields, *, ax: Any = None) -> Figure:
        """The rank histogram from the result of `evaluate`, or from held-out fields."""
        return diagnostics.calibration(self._scores(scores), ax)

    @of_one
    def variogram(self, scores: Fields, *, ax: Any = None) -> Figure:
        """Both variograms from the result of `evaluate`, or from held-out fields."""
        return diagnostics.variogram(self._scores(scores), ax)

    @of_one
    def return_levels(self, scores: Fields, *, tail: str = "upper", ax: Any = None) -> Figure:
        """Of cells, of regions and of the map, from the result of `evaluate` or from real fields.

        `tail` is "upper" or "lower". The emulated levels have a 90% interval, as from `estimate`,
        if the model can give one.
        """
        if tail not in ("upper", "lower"):
            raise ValueError(f'tail= takes "upper" or "lower"; got {tail!r}.')
        scores = self._scores(scores)
        band = bands.of_return_levels(self._whole, self._shown, scores)
        return diagnostics.return_levels(scores, [tail], self._label, ax, band)

    @of_one
    def ordering(self, *, ax: Any = None) -> Figure:
        """The order in which cells are drawn: a few spread widely, then ever finer."""
        cells = self._model.cells
        ranks = cells.spread(self._model.map.ordering.rank[None] + 1.0, np.nan * cells.fill)
        panels = Panels(self._model.frame.positions, ranks, ax=ax)
        panels.fill(
            [0], ranks, ["maximin order"], "place in the order", norm=LogNorm(), cmap="magma"
        )
        return panels.figure

    @of_one
    def training(self, *, ax: Any = None) -> Figure:
        """How the loss fell in each search for hyperparameters."""
        return diagnostics.training(self._model.record.curve, ax)

    @of_one
    def _page(self, fields: Fields | None, size: int, rng: Seed, forcing: Forcing | None) -> Figure:
        return EvaluationPlots.of(self._inputs(fields, forcing), size, rng).page()

    @property
    def _axes(self) -> tuple[str, str]:
        return ("x", "y") if self._model.frame.positions.planar else ("lon", "lat")

    def _of_runs(
        self,
        what: str,
        fields: Fields | None,
        forcing: Forcing | None,
        rng: Seed,
        region: dict[str, slice],
    ) -> RunPlots:
        inside = self._inside(what, region)
        return RunPlots.of(self._inputs(fields, forcing), inside, entropy_from(rng))

    def _timeline(self, what: str) -> Timeline:
        if self._model.timeline is None:
            raise ValueError(f"{what} needs a model of runs; fit one with {option('time')}.")
        return self._model.timeline

    def _inside(self, what: str, region: dict[str, slice]) -> np.ndarray:
        """A mask of the grid's cells, for a view of runs."""
        self._timeline(what)
        if not all(isinstance(span, slice) for span in region.values()):
            raise TypeError(
                f"Give the region as slices, as in {option('lat', 'slice(30, 60)', str)}; got "
                f"{region}."
            )
        return self._model.frame.positions.within(*self._place(region))

    def _place(self, place: dict[str, Any]) -> tuple[Any, Any]:
        x, y = self._axes
        if unknown := place.keys() - {x, y}:
            raise TypeError(f"Places on this map are given by {y}= and {x}=, not {min(unknown)}=.")
        return place.get(x), place.get(y)

    def _scores(self, scores: Fields) -> xr.Dataset:
        if isinstance(scores, xr.Dataset) and "rank_histogram" in scores:
            return of_quantity(scores, self._whole.layout.names[self._shown])
        return evaluate_one(self._inputs(scores, None), 200, entropy_from(0))

    def _inputs(self, fields: Fields | None, forcing: Forcing | None) -> Inputs:
        return self._whole.inputs_of_one(self._shown, fields, forcing)

    def __repr__(self) -> str:
        own = (name for name in vars(Views) if not name.startswith("_"))
        views = [*["of"] * (not self._whole.layout.is_plain), *own]
        return f"<model.plot: .{', .'.join(views)}>"
