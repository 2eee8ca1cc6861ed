"""Log densities and normal scores of given fields."""

import numpy as np
import xarray as xr

from xtm.emulator.evidence import Evidence
from xtm.emulator.inputs import Given, warn_of_ignored
from xtm.notices import counted

_LOG_PROB = {"long_name": "log probability density", "units": "1"}


def censored(given: Given, values: np.ndarray) -> int:
    """How many of `values` sit on a bound."""
    warp = given.stages.margins.warp
    return 0 if warp is None else int(np.count_nonzero(warp.sides(values)))


def _uncensored(given: Given, values: np.ndarray) -> np.ndarray:
    if count := censored(given, values):
        raise ValueError(
            f"{counted(count, 'value')} on a bound, where the model has a probability but no "
            "density or single normal score. Judge such fields with model.evaluate, which gives "
            "CRPS and coverage."
        )
    warn_of_ignored(given.stages, given.on_grid, given.what)
    return values


def log_prob(given: Given, evidence: Evidence | None = None) -> xr.DataArray:
    """With `evidence`, of the unobserved cells; the observed ones take its values."""
    stages, steps = given.stages, given.steps
    step = np.zeros(len(steps), dtype=int) if given.period is None else given.period.runs.step
    seen = np.zeros((len(steps), len(stages.cells.points)), dtype=bool)
    observed, maps = np.zeros(seen.shape), [stages.map] * len(steps)
    if evidence is not None:
        for at, values, pattern in zip(
            evidence.at, evidence.values, evidence.patterns, strict=True
        ):
            for field in np.flatnonzero(step == at):
                seen[field], observed[field], maps[field] = pattern.seen, values, pattern.map
    values = _uncensored(given, np.where(seen, observed, given.values(optional=seen)))
    innovations = stages.margins.to_innovations(values, steps)
    total = stages.margins.log_slope(values, steps).sum(axis=1, where=~seen)
    for fitted in {id(fitted): fitted for fitted in maps}.values():
        fields = np.array([other is fitted for other in maps])
        total[fields] += fitted.log_prob(innovations[fields])
    return given.totals(total, "log_prob", _LOG_PROB)


def to_normal(given: Given) -> xr.DataArray:
    stages = given.stages
    innovations = stages.margins.to_innovations(_uncensored(given, given.values()), given.steps)
    z = stages.cells.spread(stages.map.to_normal(innovations), 0 * stages.cells.fill)
    return given.dress(
        z, {"long_name": f"normal score of {stages.frame.name or 'the field'}", "units": "1"}
    )


def from_normal(given: Given) -> xr.DataArray:
    stages = given.stages
    with np.errstate(over="ignore", invalid="ignore"):
        innovations = stages.map.from_normal(given.values())
        values = stages.margins.from_innovations(innovations, given.steps).astype(
            stages.frame.dtype
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"z reaches {np.nanmax(abs(given.on_grid)):.3g}, too far out for the map. It takes "
            "standard normal scores, as from to_normal."
        )
    return given.dress(stages.cells.spread(values), stages.attrs())
