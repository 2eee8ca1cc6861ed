"""The user's own statistics, of the real fields and of sets of as many samples."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xtm.evaluation import chance
from xtm.evaluation.basis import Basis
from xtm.evaluation.measures import Measure
from xtm.labels.variables.layout import Fields
from xtm.model.inputs import Inputs
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.seeds import stream

Statistics = Mapping[str, Callable[[Any], Any]]

DIM = "realization"
_FEWEST_SETS = 60
_SHARE_OF_ERRORS = 4  # they have one part in so many of the familywise error rate


def require_statistics(statistics: Any) -> None:
    if not isinstance(statistics, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in statistics.items()
    ):
        raise TypeError(
            'statistics= takes functions by name, as in {"hottest": lambda x: x.max()}; got '
            f"{statistics!r:.60}."
        )


def findings(
    whole: Multivariate,
    all_inputs: Sequence[Inputs],
    statistics: Statistics,
    size: int,
    entropy: int,
    basis: Basis,
) -> list[chance.Finding]:
    """A statistic of runs is averaged over them."""
    inputs = all_inputs[0]
    real = _of_set(whole, all_inputs, [own.on_grid for own in all_inputs], statistics)
    runs = 1 if inputs.period is None else int(inputs.run[-1]) + 1
    sampler, sets = Sampler(whole.last, inputs.steps), []
    for number in range(max(size // runs, _FEWEST_SETS)):
        drawn = zip(whole.models, sampler.values(stream(entropy, number, 4), 1), strict=True)
        on_grid = [model.cells.spread(values) for model, values in drawn]
        sets.append(_of_set(whole, all_inputs, on_grid, statistics))
    measures, of_real, under_null = [], [], []
    for name, values in real.items():
        null = [each[name] for each in sets]
        kept = _defined(name, values, null)
        along = (f"{name}_entry", np.flatnonzero(kept)) if values.ndim else None
        about = f"statistic {name!r}"
        measures.append(
            Measure(f"{name}_difference", name, about, "difference", along, 0.0, np.mean)
        )
        of_real.append(values.ravel()[kept])
        under_null.append(np.reshape(null, (len(null), -1))[:, kept])
    inflations = np.sqrt(1 + 1 / len(sets)), basis.training_inflation
    return chance.judged(measures, of_real, under_null, len(sets) / 2, inflations, _SHARE_OF_ERRORS)


def _of_set(
    whole: Multivariate,
    all_inputs: Sequence[Inputs],
    on_grid: Sequence[np.ndarray],
    statistics: Statistics,
) -> dict[str, np.ndarray]:
    inputs = all_inputs[0]
    parts = [np.arange(len(inputs.run))]
    if inputs.period is not None:
        parts = np.split(parts[0], np.flatnonzero(np.diff(inputs.run)) + 1)
    labelled = [_labelled(whole, all_inputs, on_grid, rows) for rows in parts]
    found = {}
    for name, function in statistics.items():
        each = [_numbers(name, function, fields) for fields in labelled]
        _require_one_shape(name, each)
        found[name] = np.mean(each, axis=0)
    return found


def _labelled(
    whole: Multivariate,
    all_inputs: Sequence[Inputs],
    on_grid: Sequence[np.ndarray],
    rows: np.ndarray,
) -> Fields:
    """As one run along its own times, or as a set of fields."""
    period, dim, arrays = all_inputs[0].period, DIM, []
    coords: Mapping[Any, xr.Variable] = {}
    if period is not None:
        axis = period.runs.axis[period.runs.step[rows]]
        dim, coords = axis.dim, axis.labels  # type: ignore[assignment]
    for inputs, values in zip(all_inputs, on_grid, strict=True):
        frame = inputs.model.frame
        shaped = values[rows].reshape(len(rows), *frame.shape)
        arrays.append(frame.to_dataarray(shaped, (dim,), coords, dict(frame.attrs)))
    return whole.join(arrays)


def _numbers(name: str, function: Callable[[Any], Any], fields: Fields) -> np.ndarray:
    try:
        found = function(fields)
    except Exception as error:
        error.add_note(
            f"The statistic {name!r} was given one run, or one set of fields, with the dimensions "
            f"{dict(fields.sizes)}."
        )
        raise
    values = np.asarray(found.to_dataarray() if isinstance(found, xr.Dataset) else found)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"The statistic {name!r} must return numbers; got {found!r:.60}.")
    return values.astype(float)


def _require_one_shape(name: str, each: Sequence[np.ndarray]) -> None:
    if len(shapes := {values.shape for values in each}) > 1:
        raise ValueError(
            f"The statistic {name!r} has several shapes, such as {min(shapes)} and {max(shapes)}. "
            "Make it give the same for each run or set of fields, as by a mean over the years."
        )


def _defined(name: str, real: np.ndarray, null: Sequence[np.ndarray]) -> np.ndarray:
    """A mask of its entries. Those that are never finite, as at masked cells, are left out."""
    _require_one_shape(name, [real, *null])
    finite = np.isfinite([real, *null]).reshape(len(null) + 1, -1)
    if not finite.any() or (finite.any(axis=0) != finite.all(axis=0)).any():
        raise ValueError(
            f"The statistic {name!r} is NaN or infinite for {np.sum(~finite.all(axis=1)):,} of "
            f"{len(finite):,} sets, real and emulated. Make it give a number for each, also where "
            "an event does not occur."
        )
    return np.asarray(finite[0])
