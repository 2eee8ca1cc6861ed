"""The density of the unobserved cells, given exact values of the others.

It is that of the map with the observed cells moved to the front. In a run it is a product over
the steps, each given the past and its own observations.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import logsumexp

from xtm.layers.contract import forward
from xtm.model import density
from xtm.model.inputs import Inputs, warn_of_ignored
from xtm.model.multivariate import Multivariate
from xtm.notices import about, option
from xtm.observations.sampler import ConditionalSampler

_IMPUTATIONS, _IMPUTED_VALUES = (4, 64), 2**22


def patterns_of(masks: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row of `masks`, and the rows that have it."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(mask.tobytes(), len(numbers)) for mask in masks])
    for number in numbers.values():
        rows = np.flatnonzero(which == number)
        yield masks[rows[0]], rows


def log_prob(
    whole: Multivariate, all_inputs: Sequence[Inputs], sampler: ConditionalSampler
) -> np.ndarray:
    """The log density of each run.

    An observed value on a bound is censored, so the density is averaged over imputations of it.
    """
    _require_density(whole, sampler)
    period, run = all_inputs[0].period, all_inputs[0].run
    step = np.zeros(len(run), int) if period is None else period.runs.step
    imputed = _imputed(sampler, len(run))
    count = max(map(len, imputed.values()), default=1)
    total, anomalies = np.zeros(count * len(run)), list[np.ndarray]()
    for k, inputs in enumerate(all_inputs):
        model, observed = inputs.model, np.full(inputs.in_cells.shape, np.nan)
        if k in sampler.seen:
            model, observed = (
                model.for_partial_fields(),
                sampler.seen[k].table(len(sampler.steps))[step],
            )
        with about(whole.layout.subject(k)):
            values = _filled(inputs, observed)
        own, log_slope = forward(model.margins, values, inputs.steps)
        own = np.tile(own, (count, 1, 1))
        if k in imputed:
            own = np.where(np.isnan(imputed[k][:, step]), own, imputed[k][:, step])
        own, free = own.reshape(len(total), -1), np.tile(np.isnan(observed), (count, 1))
        steps = model.driven(anomalies, inputs.steps.repeated(count))
        innovations, more = forward(model.links, own, steps)
        total += (np.tile(log_slope, (count, 1)) + more).sum(axis=1, where=free)
        for mask, rows in patterns_of(~free):
            if not mask.all():
                joint = model.joint_given(mask)
                total[rows] += joint.log_prob(innovations[rows], steps[rows])
        anomalies.append(own)
    by_draw = [np.bincount(run, each) for each in total.reshape(count, -1)]
    return logsumexp(by_draw, axis=0) - np.log(count)


def _filled(inputs: Inputs, observed: np.ndarray) -> np.ndarray:
    known = ~np.isnan(observed)
    values = inputs.values(optional=known)
    density.require_off_bounds(inputs.model, values[~known])
    warn_of_ignored(inputs.model, inputs.on_grid, inputs.in_cells, inputs.what)
    return np.where(known, observed, values)


def _imputed(sampler: ConditionalSampler, fields: int) -> dict[int, np.ndarray]:
    """By quantity, imputed anomalies (draws, steps, cells) of the observed values on a bound.

    The random numbers are always the same.
    """
    if not any(density.censored(sampler.models[k], x.values) for k, x in sampler.seen.items()):
        return {}
    system, found = sampler.system, {}
    count = int(np.clip(_IMPUTED_VALUES // (fields * sampler.sites), *_IMPUTATIONS))
    drawn = system.impute_censored(np.tile(system.values, (count, 1)), np.random.default_rng(0))
    for k, rows in system.rows.items():
        if (censored := system.sides[rows] != 0).any():
            own = sampler.seen[k][censored]
            tables = (own.table(len(sampler.steps), each) for each in drawn[:, rows][:, censored])
            found[k] = np.array([*tables])
    return found


def _require_density(whole: Multivariate, sampler: ConditionalSampler) -> None:
    judge = "judge the draws of sample instead."
    has_limits = any(own.has_limits for own in sampler.observed.values())
    if has_limits or not all(own.are_exact_cells for own in sampler.seen.values()):
        raise ValueError(
            "There is no exact density given observations with errors, between cells or over "
            f"regions or steps, nor given limits. Condition on exact values of cells, or {judge}"
        )
    if whole.chains:
        raise ValueError(
            f"There is no exact density given observations in a model with {option('ordered')}. "
            f"Fit one without it, or {judge}"
        )
    unobserved: list[set[int]] = []  # by quantity: the unobserved ones that it follows
    for k, model in enumerate(sampler.models):
        inherited = set[int]().union(*(unobserved[j] for j in model.drivers))
        if k in sampler.seen and inherited:
            names = whole.layout.names
            raise ValueError(
                f"There is no exact density here: {names[k]} is observed, but "
                f"{names[min(inherited)]}, which the model draws before it, is not observed "
                f"everywhere. Observe that too, or {judge}"
            )
        sites = len(sampler.steps) * len(model.cells.points)
        unobserved.append(set() if len(sampler.seen.get(k, ())) == sites else {k} | inherited)
