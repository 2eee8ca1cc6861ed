"""Log densities and normal scores of given fields."""

import numpy as np
import xarray as xr

from xtm.layers.contract import forward, inverse
from xtm.model.inputs import Given, warn_of_ignored
from xtm.model.model import Model
from xtm.notices import counted


def censored(model: Model, values: np.ndarray) -> int:
    """How many of `values` sit on a bound."""
    return 0 if model.bounds is None else int(np.count_nonzero(model.bounds.sides(values)))


def scorable(given: Given, values: np.ndarray) -> np.ndarray:
    """`values`, which stand for `given`; raises if they have no density."""
    if count := censored(given.model, values):
        raise ValueError(
            f"{counted(count, 'value')} on a bound, where the model has a probability but no "
            "density or single normal score. Judge such fields with model.evaluate, which gives "
            "CRPS and coverage."
        )
    warn_of_ignored(given.model, given.on_grid, given.in_cells, given.what)
    return values


def labelled(given: Given, by_field: np.ndarray) -> xr.DataArray:
    if count := np.count_nonzero(np.isnan(by_field)):
        raise ValueError(
            f"The density of {counted(int(count), 'field')} cannot be computed: the values lie too "
            "far from the model's. Check their units, and any parameters that were fixed."
        )
    attrs = {"long_name": "log probability density", "units": "1"}
    return given.totals(by_field, "log_prob", attrs)


def log_prob(given: Given) -> xr.DataArray:
    model = given.model
    innovations, log_slope = forward(model.outer, scorable(given, given.values()), given.steps)
    return labelled(given, log_slope.sum(axis=1) + model.joint.log_prob(innovations, given.steps))


def to_normal(given: Given) -> xr.DataArray:
    model = given.model
    z, _ = forward(model.layers, scorable(given, given.values()), given.steps)
    attrs = {"long_name": f"normal score of {model.frame.name or 'the field'}", "units": "1"}
    return given.dress(model.cells.spread(z, 0 * model.cells.fill), attrs)


def from_normal(given: Given) -> xr.DataArray:
    model = given.model
    with np.errstate(over="ignore", invalid="ignore"):
        values = inverse(model.layers, given.values(), given.steps).astype(model.frame.dtype)
    if not np.isfinite(values).all():
        raise ValueError(
            f"z reaches {np.nanmax(abs(given.on_grid)):.3g}, too far out for the map. It takes "
            "standard normal scores, as from to_normal."
        )
    return model.frame.as_input_type(given.dress(model.cells.spread(values), model.attrs()))
