"""From the arguments of `condition` and `fill` to the observations of each quantity."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xtm.labels.matching import Matched, match
from xtm.labels.observed.intervals import Intervals, intervals_of, with_time
from xtm.labels.observed.readings import Readings, read
from xtm.labels.observed.tables import Stations
from xtm.labels.packing import declared_step
from xtm.labels.time.clock import Axis
from xtm.labels.time.timeline import Timeline
from xtm.labels.variables.layout import Fields, Layout
from xtm.labels.variables.selecting import part_of, select
from xtm.model.inputs import require_time, time_axis
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import about, option
from xtm.observations.checks import warn_of_improbable
from xtm.observations.linear import LinearObservations
from xtm.observations.observed import Observed
from xtm.observations.sampler import ConditionalSampler

Observations: TypeAlias = Fields | pd.DataFrame
Error: TypeAlias = float | str | pd.Series | xr.DataArray | xr.Dataset | Mapping[Any, Any] | None
Limit: TypeAlias = float | Observations | Mapping[Any, Any] | None
Over = str | tuple[str, ...] | xr.DataArray | xr.Dataset | Mapping[Any, Any] | None


class Part(NamedTuple):
    """What one call says of one quantity.

    In a model of runs, it has the times `axis`, or is of means over `intervals`.
    """

    observed: Observed
    matched: Matched
    axis: Axis | None
    intervals: Intervals | None = None

    @property
    def _sums(self) -> LinearObservations:
        own = self.observed
        return LinearObservations.joined([own.seen, own.above, own.below])

    @property
    def spans_time(self) -> bool:
        own = self.observed
        return self.intervals is not None or max(own.seen.span, own.above.span, own.below.span) > 1

    @property
    def informative(self) -> np.ndarray:
        """The fields that it says something of."""
        if self.intervals is None and self.spans_time:
            return np.unique(self._sums.sites // self._sums.cells)
        return np.flatnonzero(~np.isnan(self.matched.values).all(axis=1))


def stations_of(whole: Multivariate) -> Stations:
    return Stations(whole.layout, whole.last.frame, whole.last.timeline)


def observed_parts(
    whole: Multivariate, data: Observations, error: Error, over: Over, what: str
) -> dict[int, Part]:
    """As `parts_of`, of `data` that may be a table of stations."""
    data, error = stations_of(whole).gathered(data, error)
    return parts_of(whole, data, error, over, what)


def parts_of(
    whole: Multivariate, data: Any, error: Error, over: Over, what: str
) -> dict[int, Part]:
    """By quantity. An empty list of stations is left out."""
    layout, found = whole.layout, {}
    for keyword, given in (("error", error), ("over", over)):
        _require_known(layout, keyword, given)
    if over is not None and isinstance(data, Real):
        data = xr.DataArray(data)
    for k, da in enumerate(select(layout, data, what)):
        if da is None or (isinstance(da, xr.DataArray) and not da.size):
            continue
        model = whole.models[k]
        timeline = model.timeline
        time = None if timeline is None else timeline.dim
        with about(layout.subject(k)):
            errors = _option(layout, error, k, option("error"))
            weights = _option(layout, over, k, option("over"))
            weights, over_steps = _in_space(weights, timeline)
            da = with_time(da, time) if over_steps and isinstance(da, xr.DataArray) else da
            if errors is None and weights is None:
                readings = Readings.on_grid(match(model.frame, da, what, last=time))
            else:
                readings = read(model.frame, da, errors, weights, what, time)
            axis, intervals, matched = None, None, readings.matched
            if timeline is not None and over_steps:
                require_time(matched, timeline, what)
                intervals = intervals_of(matched.given, matched.sizes.get(time, 1), timeline, what)
            elif timeline is not None:
                axis = time_axis(matched, timeline, what)
            observed = Observed.of(model, readings, what, declared_step(da.encoding))
        found[k] = Part(observed, matched, axis, intervals)
    return found


def limited_parts(whole: Multivariate, limits: Any, side: int, over: Over) -> dict[int, Part]:
    """As `observed_parts`, of lower limits if the `side` is 1, and else of upper ones."""
    name = option("above" if side > 0 else "below")
    if isinstance(limits, Mapping) and not isinstance(limits, xr.Dataset):
        _require_known(whole.layout, name.strip("-="), limits)
        each = (xr.DataArray(x).rename(key) for key, x in limits.items() if x is not None)
        return {k: v for own in each for k, v in limited_parts(whole, own, side, over).items()}
    if isinstance(limits, Real) and not isinstance(over, xr.DataArray | Mapping):
        raise TypeError(
            f"{name} is one number, so it is the limit of a sum. Give the sum's weights as "
            f"{option('over')}, or give a field of limits, with NaN where there is none."
        )
    parts = observed_parts(whole, limits, None, over, name)
    return {
        k: part._replace(observed=part.observed.as_limits(whole.models[k], side))
        for k, part in parts.items()
    }


def _in_space(over: Any, timeline: Timeline | None) -> tuple[Any, bool]:
    """What `over` says of the cells, and whether it names the steps."""
    names = [*over] if isinstance(over, tuple | list) else [over]
    others = [name for name in names if not (isinstance(name, str) and name == "steps")]
    if len(others) > 1 or not names:
        return over, False
    if timeline is None and len(others) < len(names):
        raise ValueError(
            f"{option('over', 'steps')} needs a model of runs; fit one with {option('time')}."
        )
    return next(iter(others), None), len(others) < len(names)


def warn_of_outlying(layout: Layout, sampler: Sampler, axis: Axis | None) -> None:
    if isinstance(sampler, ConditionalSampler) and sampler.seen:
        system, surprises = sampler.system, sampler.surprises()
        for k, rows in system.rows.items():
            with about(layout.subject(k)):
                model, observations = sampler.models[k], sampler.seen[k]
                warn_of_improbable(
                    model, observations, system.latent[k].marginal_z, surprises[rows], axis
                )


def _require_known(layout: Layout, keyword: str, given: Any) -> None:
    names = [variable.name for variable in layout.variables]
    if isinstance(given, xr.Dataset):
        unknown = [] if any(name in given for name in names) else [*given]
    else:
        unknown = [n for n in given if n not in names] if isinstance(given, Mapping) else []
    if unknown:
        raise ValueError(
            f"{option(keyword)} names {unknown[0]!r}, but the model's variables are {names}."
        )


def _option(layout: Layout, given: Any, quantity: int, what: str) -> Any:
    """A variable that a mapping leaves out goes without it; a level may not."""
    found = part_of(layout, given, quantity, what)
    name = layout.places[quantity][0].name
    if found is None and (given.get(name) if isinstance(given, Mapping) else given) is not None:
        raise ValueError(f"{what} lacks this level. Give it for each level that is observed.")
    return found
