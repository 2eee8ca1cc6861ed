"""Log densities and normal scores of the fields passed to a model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xtm.labels.variables.layout import Fields
from xtm.layers.contract import forward, inverse
from xtm.model.inputs import Inputs, warn_of_ignored
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate, driven
from xtm.notices import about, counted


def censored(model: Model, values: np.ndarray) -> int:
    """How many of `values` sit on a bound."""
    return 0 if model.bounds is None else int(np.count_nonzero(model.bounds.sides(values)))


def require_off_bounds(model: Model, values: np.ndarray) -> None:
    if count := censored(model, values):
        raise ValueError(
            f"{counted(count, 'value')} on a bound, where the model has a probability but no "
            "density or single normal score. Judge such fields with model.evaluate, which gives "
            "CRPS and coverage."
        )


def labelled(inputs: Inputs, by_run: np.ndarray) -> xr.DataArray:
    if count := np.count_nonzero(np.isnan(by_run)):
        raise ValueError(
            f"The density of {counted(int(count), 'field')} cannot be computed: the values lie too "
            "far from the model's. Check their units, and any parameters that were fixed."
        )
    attrs = {"long_name": "log probability density", "units": "1"}
    return inputs.by_run(by_run, "log_prob", attrs)


def of_fields(inputs: Inputs) -> np.ndarray:
    """(fields,): the log density of one quantity, given those that drive it."""
    innovations, log_slope = forward(inputs.model.outer, inputs.values(), inputs.steps)
    return log_slope.sum(axis=1) + inputs.model.joint.log_prob(innovations, inputs.steps)


def log_prob(whole: Multivariate, all_inputs: Sequence[Inputs]) -> xr.DataArray:
    by_field = np.sum([*map(of_fields, _scorable(whole, all_inputs))], axis=0)
    return labelled(all_inputs[0], np.bincount(all_inputs[0].run, by_field))


def to_normal(whole: Multivariate, all_inputs: Sequence[Inputs]) -> Fields:
    arrays = []
    for inputs in _scorable(whole, all_inputs):
        model = inputs.model
        z, _ = forward(model.layers, inputs.values(), inputs.steps)
        attrs = {"long_name": f"normal score of {model.frame.name or 'the field'}", "units": "1"}
        arrays.append(inputs.to_dataarray(model.cells.spread(z, 0 * model.cells.fill), attrs))
    return whole.layout.join(arrays, {}, scores=True)


def from_normal(whole: Multivariate, all_inputs: Sequence[Inputs]) -> Fields:
    arrays, anomalies = [], list[np.ndarray]()
    for k, inputs in enumerate(all_inputs):
        model, steps = inputs.model, inputs.model.driven(anomalies, inputs.steps)
        with about(whole.layout.subject(k)), np.errstate(over="ignore", invalid="ignore"):
            anomalies.append(inverse((*model.structure, model.map), inputs.values(), steps))
            values = model.values_of(anomalies[-1], steps).astype(model.frame.dtype)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"z reaches {np.nanmax(abs(inputs.on_grid)):.3g}, too far out for the map. It "
                    "takes standard normal scores, as from to_normal."
                )
        da = inputs.to_dataarray(model.cells.spread(values), model.attrs())
        arrays.append(model.frame.as_input_type(da))
    return whole.join(arrays)


def _scorable(whole: Multivariate, all_inputs: Sequence[Inputs]) -> list[Inputs]:
    values = []
    for k, inputs in enumerate(all_inputs):
        with about(whole.layout.subject(k)):
            values.append(inputs.values())
            require_off_bounds(inputs.model, values[-1])
            warn_of_ignored(inputs.model, inputs.on_grid, inputs.in_cells, inputs.what)
    return list(driven(all_inputs, values))
