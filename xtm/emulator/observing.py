"""From the arguments of `condition` and `fill` to the observations of each quantity."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import xarray as xr

from xtm.labels.matching import Matched, match
from xtm.labels.observed.readings import Readings, read
from xtm.labels.observed.tables import Stations
from xtm.labels.packing import declared_step
from xtm.labels.time.clock import Axis
from xtm.labels.variables.layout import Fields, Layout
from xtm.labels.variables.selecting import part_of, select
from xtm.model.inputs import time_axis
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import about, option
from xtm.observations.checks import warn_of_improbable
from xtm.observations.observed import Observed
from xtm.observations.sampler import ConditionalSampler

Observations: TypeAlias = Fields | pd.DataFrame
Error: TypeAlias = float | str | pd.Series | xr.DataArray | xr.Dataset | Mapping[Any, Any] | None
Over = str | xr.DataArray | xr.Dataset | Mapping[Any, Any] | None


class Part(NamedTuple):
    """What one call says of one quantity. `axis` has its times, in a model of runs."""

    observed: Observed
    matched: Matched
    axis: Axis | None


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
            if errors is None and weights is None:
                readings = Readings.on_grid(match(model.frame, da, what, last=time))
            else:
                readings = read(model.frame, da, errors, weights, what, time)
            axis = None if timeline is None else time_axis(readings.matched, timeline, what)
            observed = Observed.of(model, readings, what, declared_step(da.encoding))
        found[k] = Part(observed, readings.matched, axis)
    return found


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
