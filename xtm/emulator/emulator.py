"""The fitted model that users hold."""

from collections.abc import Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from xtm.emulator import estimate as estimating
from xtm.emulator import samples, summary
from xtm.emulator.conditional import Conditional
from xtm.emulator.filling import completed, fill
from xtm.emulator.forced import forced
from xtm.emulator.forecast import forecast
from xtm.emulator.observing import Error, Limit, Observations, Over
from xtm.evaluation.evaluate import evaluate
from xtm.evaluation.own import Statistics
from xtm.labels import Forcing
from xtm.labels.forcing.paths import period_and_paths
from xtm.labels.variables.layout import Fields
from xtm.layers.steps import Steps
from xtm.model import density
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import steps_of
from xtm.model.segments import sampler_for
from xtm.notices import require_flag
from xtm.seeds import Seed, entropy_from
from xtm.storage import file
from xtm.system.files import PathLike
from xtm.transport.numerics.workers import usable_device

if TYPE_CHECKING:
    from xtm.emulator.plots import Views


class Emulator:
    """The learned distribution of a field or a run. Make one with ``da.tm.fit()`` or `load`.

    Methods that take fields match their cells to the model's by position, keep their other
    dimensions, and return fields on the model's grid. For a model of runs they take `forcing`,
    where the runs lie outside the training period or scenario. A model that was fitted on a
    Dataset takes and returns Datasets.
    """

    def __init__(self, whole: Multivariate, file: str = "") -> None:
        self._whole, self._file = whole, file

    @property
    def _model(self) -> Model:
        return self._whole.last

    @property
    def parameters(self) -> dict[str, Any]:
        """The hyperparameters by name. Lengths are in km, or in the units of ``xy``.

        With several variables or levels, there is such a dict for each.
        """
        layout, each = self._whole.layout, [dict(m.map.parameters) for m in self._whole.models]
        return each[0] if layout.is_plain else {name: each[k] for k, name in layout.names.items()}

    @property
    def log_marginal_likelihood(self) -> float:
        """Of the standardized training fields."""
        return sum(model.record.log_marginal_likelihood for model in self._whole.models)

    @property
    def forcing(self) -> xr.Dataset | None:
        """The predictors of the forced response over the training period, if there are any.

        If the runs had a forcing each, it has their dimension too. The default, ``area_mean``, is
        constant if the area mean showed no trend.
        """
        timeline = self._model.timeline
        return timeline.forcing.copy(deep=True) if timeline and len(timeline.forcing) else None

    @property
    def plot(self) -> "Views":
        """Pictures of the model. Start with ``model.plot.evaluation()``."""
        from xtm.emulator.plots import Views

        return Views(self._whole)

    def sample(
        self,
        size: int,
        rng: Seed = None,
        *,
        chunks: samples.Chunks = None,
        dim: Hashable = "realization",
        time: Any = None,
        forcing: Forcing | None = None,
        texture: bool = True,
    ) -> Any:
        """Draw new fields, or new runs, in the input's units: a DataArray, or a Dataset.

        Parameters
        ----------
        size : int
        rng : int or numpy.random.Generator, optional
            Draw k depends on the seed and k alone, not on `size` or `chunks`. Give models that
            were fitted apart different seeds, or their draws are correlated by accident. Variables
            that should vary together belong in one model: ``ds.tm.fit()``.
        chunks : int, "auto" or mapping, optional
            Realizations in a chunk, or sizes by dimension, as ``{"realization": 1, "time": 120}``.
            The result is then a lazy dask array of the same values. A chunk follows from those
            before it in time, so compute them together, as ``to_zarr`` and ``to_netcdf`` do.
        dim : name
            Of the new, leftmost dimension.
        time : array of times or of years, or slice of the training period, optional
            For a model of runs; by default those that `forcing` covers, or else those of training.
        forcing : DataArray, Dataset, DataTree, Series, DataFrame, number or mapping, optional
            Another scenario, in the terms of `Emulator.forcing`. It is needed at times when the
            training runs followed different ones. A number, or a mapping of one for each
            predictor, has long been steady. Dimensions besides time hold paths: they
            follow `dim` in the result, and each path has weather of its own.
        texture : bool
            For a model that was fitted with texture, False gives the same draws without it.
        """
        steps, along = self._along(time, forcing)
        sampler = sampler_for(self._with(texture).last, steps)
        return samples.sample(self._whole, sampler, along, size, rng, chunks, dim)

    def forced(self, time: Any = None, forcing: Forcing | None = None) -> Any:
        """The forced response with its seasons: the mean of infinitely many samples.

        It is in the input's units, so ``runs - model.forced()`` is their internal variability. The
        arguments are as in `sample`. A model of independent fields gives its mean field. For
        skewed values, such as rain, it rests on a simulation, and is right to about a percent.
        """
        return forced(self._whole, *self._along(time, forcing))

    def _with(self, texture: bool) -> Multivariate:
        require_flag(texture, "texture")
        return self._whole if texture else self._whole.plain

    def _along(self, time: Any, forcing: Forcing | None) -> tuple[Steps, samples.Along]:
        if (timeline := self._model.timeline) is None:
            period, paths = self._model.period(time, forcing), None
        else:
            period, paths = period_and_paths(timeline, time, forcing)
        return steps_of(period), samples.Along.of(period, {}, paths)

    def condition(
        self,
        observed: Observations | None = None,
        *,
        error: Error = None,
        over: Over = None,
        above: Limit = None,
        below: Limit = None,
    ) -> Conditional:
        """The distribution given the values of `observed` that are not NaN, or given an event.

        The result has `sample`, and `condition` to add observations of another kind. Each informs
        every cell, variable and level and, in a run, earlier steps as well as later ones.

        Parameters
        ----------
        observed
            By default exact values of the model's own cells: a field with gaps, or a part of one.
            Stations may be a DataFrame, or the Dataset made from one, with a row for each
            observation: its latitude and longitude, its time if the model has times, and values.
        error : number, DataArray, or a table's column or its name, optional
            The sd of the observations' errors, which are independent. Giving it, even as 0, also
            admits points between cells, which observe the field interpolated linearly.
        over : "cells", "steps", ("cells", "steps") or DataArray, optional
            With "cells", the values are area means over the cells of their own, coarser grid. With
            "steps", they are means over the intervals of their own, coarser time axis. With
            weights, each is the sum of weights × field; for a mean, make the weights sum to 1.
            They have the model's spatial dimensions, and those that tell the values apart. If they
            have its time dimension and the values do not, each sum spans those times.
        above, below : number, or as `observed`, optional
            Limits that the cells or sums pass, in place of their values.

        For several variables, `error`, `over`, `above` and `below` may be mappings by name.

        Examples
        --------
        >>> import xtm
        >>> da = xtm.datasets.skewed_ensemble(6, shape=(12, 8), rng=0)
        >>> coarse = da[0].coarsen(lat=4, lon=4).mean()
        >>> da[1:].tm.fit(progress=False).condition(coarse, over="cells").sample(3, rng=0).sizes
        Frozen({'realization': 3, 'lat': 12, 'lon': 8})
        """
        free = Conditional(self._whole)
        return free.condition(observed, error=error, over=over, above=above, below=below)

    def forecast(
        self,
        recent: Observations,
        steps: int,
        size: int,
        rng: Seed = None,
        *,
        forcing: Forcing | None = None,
        texture: bool = True,
    ) -> Any:
        """`size` continuations of one `recent` run, over so many `steps` after its last time.

        `recent` may have gaps, and may lack some variables. The other arguments are as in `sample`.
        Beyond the training period, the default forcing follows the smoothed area mean of `recent`,
        and then goes on in a straight line.
        """
        return forecast(self._with(texture), recent, steps, size, rng, forcing)

    def estimate(
        self,
        statistic: estimating.Statistic,
        size: int | None = None,
        *,
        level: float = 0.9,
        rng: Seed = None,
        time: Any = None,
        forcing: Forcing | None = None,
        texture: bool = True,
        progress: bool = True,
    ) -> xr.Dataset:
        """Any statistic of the ensemble, with an interval for what the training data leave open.

        Parameters
        ----------
        statistic : function
            It takes an ensemble as from `sample`, and returns a DataArray without ``realization``.
            It is called for this model and for 59 `alternatives`, or more at a higher `level`.
        size : int, optional
            Of each ensemble. By default 1,000, or fewer if realizations are large. An ensemble of
            over 33 million values is a lazy dask array.
        level : float
            The probability that the interval holds the truth.

        The other arguments are as in `sample`.

        Returns
        -------
        Dataset
            ``value`` is the statistic of this model's ensemble. ``low`` and ``high`` allow for the
            limited training data, and for the noise of `size` realizations.

        Examples
        --------
        >>> import xtm
        >>> model = xtm.datasets.skewed_ensemble(10, shape=(12, 8), rng=0).tm.fit(progress=False)
        >>> found = model.estimate(lambda x: x.mean(["lat", "lon"]).std("realization"), 100, rng=0)
        >>> bool(found.low < found.value < found.high)
        True
        """
        how = entropy_from(rng), *self._along(time, forcing), progress
        return estimating.estimate(self._with(texture), statistic, size, level, *how)

    def alternatives(self, count: int, rng: Seed = None) -> list["Emulator"]:
        """Models that the training data support as well as this one.

        They differ in their means, spreads, tails, large patterns, memory, links and forced
        response. Run an impact model on the samples of each, with a seed of its own: the results
        differ by as much as the training data leave uncertain. The same seed for all their samples
        leaves out most of the weather, as suits the interval of a change. Alternative k depends on
        `rng` and k alone, and not on the `count`.
        """
        return [*map(Emulator, estimating.alternatives(self._whole, count, entropy_from(rng)))]

    def fill(
        self,
        fields: Fields,
        size: int,
        rng: Seed = None,
        *,
        error: Error = None,
        chunks: samples.Chunks = None,
        dim: Hashable = "realization",
        forcing: Forcing | None = None,
        texture: bool = True,
    ) -> Any:
        """Each field or run with its gaps drawn, `size` times: (realization, *fields.dims).

        Cells that the model has masked stay NaN. With an `error`, as in `condition`, the observed
        cells are drawn too. The other arguments are as in `sample`.
        """
        return fill(self._with(texture), fields, size, rng, error, chunks, dim, forcing)

    def log_prob(self, fields: Fields, *, forcing: Forcing | None = None) -> xr.DataArray:
        """The log density of each field or run, in the input's units, over the modelled cells.

        It is that of the model beneath any texture.
        """
        return density.log_prob(self._whole, self._whole.given(fields, "The input", forcing))

    def to_normal(self, fields: Fields, *, forcing: Forcing | None = None) -> Any:
        """The transport map: independent standard normal scores, if the model is right.

        Constant cells get 0. The map is that of the model beneath any texture.
        """
        return density.to_normal(self._whole, self._whole.given(fields, "The input", forcing))

    def from_normal(self, z: Fields, *, forcing: Forcing | None = None) -> Any:
        """The inverse of `to_normal`, and so without texture."""
        return density.from_normal(self._whole, self._whole.given(z, "z", forcing, physical=False))

    def evaluate(
        self,
        fields: Fields | None = None,
        *,
        size: int = 200,
        rng: Seed = 0,
        forcing: Forcing | None = None,
        statistics: Statistics | None = None,
    ) -> xr.Dataset:
        """Can the samples be trusted? Compare `size` of them with real fields or runs.

        Give `fields` that were held out of training. Without any, the training fields are used,
        which is a weaker test. A model that was fitted with gaps takes fields with gaps, and draws
        those first; that flatters it too.

        `statistics` are functions by name, which join the report and the verdict. Each takes one
        run, or a set of fields along ``realization``, and returns one number or a few.

        Returns
        -------
        Dataset
            Print its attribute ``verdict`` first. ``area_ratio`` is the sd of area means, samples
            ÷ real, over regions that are a ``share`` of the map, and ``mode_ratio`` that of the
            real fields' leading EOFs. Others measure far correlations, tails, skewness, the dry
            share, extremes and, in runs, memory, spells, seasons, the spectrum, how anomalies
            travel, trends and the forced response. Each has its ``…_chance``, the range that chance
            allows. So has ``<name>_difference``, samples − real, of each of the `statistics`.
            On a grid, ``texture_ratio`` compares how sharp and how aligned the slopes are.
            ``return_level`` is the value passed once in so many fields, real and emulated.
            For single cells there are ``log_score`` (higher is better; left out if a value sits
            on a bound), ``crps`` (lower is better), ``coverage`` of 90% intervals,
            ``spread_ratio`` (ideally 1), ``rank_histogram`` (ideally flat) and the ``variogram``.
            With several variables or levels these lie along ``variable``, and the measures of how
            they vary together, ``joint_…``, along ``pair``.
        """
        all_inputs = completed(self._whole, self._whole.inputs_or_training(fields, forcing))
        return evaluate(self._whole, all_inputs, size, entropy_from(rng), statistics)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file. An old one is replaced only once the new one is whole."""
        file.write(self._whole, path)

    def __repr__(self) -> str:
        return summary.as_text(self._whole)

    def _repr_html_(self) -> str:
        return summary.as_html(self._whole)


def load(path: PathLike, *, device: Any = "cpu") -> Emulator:
    """Open a model written by `Emulator.save`. Nothing in the file is ever run as code."""
    return Emulator(file.read(path, usable_device(device)), Path(path).name)
