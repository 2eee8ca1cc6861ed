"""Log densities and normal scores of the fields passed to a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xtm.labels.variables.layout import Fields
from xtm.layers.contract import forward, inverse
from xtm.model.inputs import Inputs, warn_of_ignored
from xtm.model.model import Model
from xtm.model.multivariate import Multivariate, driven
from xtm.model.order import unordered
from xtm.model.sampler import Sampler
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
    each, by_field = _scorable(whole, all_inputs)
    by_field = by_field + np.sum([*map(of_fields, each)], axis=0)
    return labelled(all_inputs[0], np.bincount(all_inputs[0].run, by_field))


def to_normal(whole: Multivariate, all_inputs: Sequence[Inputs]) -> Fields:
    arrays = []
    for inputs in _scorable(whole, all_inputs)[0]:
        model = inputs.model
        z, _ = forward(model.layers, inputs.values(), inputs.steps)
        attrs = {"long_name": f"normal score of {model.frame.name or 'the field'}", "units": "1"}
        arrays.append(inputs.to_dataarray(model.cells.spread(z, 0 * model.cells.fill), attrs))
    return whole.layout.join(arrays, {}, scores=True)


def from_normal(whole: Multivariate, all_inputs: Sequence[Inputs]) -> Fields:
    arrays, anomalies = [], list[np.ndarray]()
    sampler = Sampler(whole.plain.last, all_inputs[0].steps)
    with np.errstate(over="ignore", invalid="ignore"):
        for k, inputs in enumerate(all_inputs):
            model, steps = inputs.model, inputs.model.driven(anomalies, inputs.steps)
            with about(whole.layout.subject(k)):
                anomalies.append(inverse((*model.structure, model.map), inputs.values(), steps))
        drawn = sampler.values_of(anomalies, sampler.steps)
        drawn = [values.astype(dtype) for values, dtype in zip(drawn, sampler.dtypes, strict=True)]
    for k, (inputs, values) in enumerate(zip(all_inputs, drawn, strict=True)):
        with about(whole.layout.subject(k)):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"z reaches {np.nanmax(abs(inputs.on_grid)):.3g}, too far out for the map. It "
                    "takes standard normal scores, as from to_normal."
                )
        da = inputs.to_dataarray(inputs.model.cells.spread(values), inputs.model.attrs())
        arrays.append(inputs.model.frame.as_input_type(da))
    return whole.join(arrays)


def _scorable(whole: Multivariate, all_inputs: Sequence[Inputs]) -> tuple[list[Inputs], np.ndarray]:
    """Before they were put in any order; and the log Jacobian of undoing that, by field."""
    values = []
    for k, inputs in enumerate(all_inputs):
        with about(whole.layout.subject(k)):
            values.append(inputs.values())
            require_off_bounds(inputs.model, values[-1])
            warn_of_ignored(inputs.model, inputs.on_grid, inputs.in_cells, inputs.what)
    values, log_slope = unordered(
        whole.models, whole.chains, whole.mended(values, all_inputs[0].what)
    )
    ordered = {k for chain in whole.chains for k in chain.quantities}
    each = [
        replace(inputs, on_grid=inputs.model.cells.spread(values[k])) if k in ordered else inputs
        for k, inputs in enumerate(all_inputs)
    ]
    return list(driven(each, values)), log_slope
