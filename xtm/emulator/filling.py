"""Many fields or runs with gaps, each completed given its own values."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xtm.emulator import samples
from xtm.emulator.observing import Error, Part, parts_of, warn_of_outlying
from xtm.labels import Forcing
from xtm.labels.forcing.reading import as_dataset
from xtm.labels.forcing.scenarios import Members
from xtm.labels.time.clock import arrange
from xtm.labels.time.timeline import Period
from xtm.labels.variables.layout import Fields
from xtm.layers.steps import Steps
from xtm.model.inputs import Inputs, area_means
from xtm.model.later_forcing import extended_forcing
from xtm.model.multivariate import Multivariate
from xtm.notices import about, each_once
from xtm.observations.checks import require_agreement
from xtm.observations.order import in_their_order
from xtm.observations.sampler import ConditionalSampler, completions
from xtm.seeds import Seed

_INPUT = "The input"


@each_once()
def fill(
    whole: Multivariate,
    fields: Fields,
    size: int,
    rng: Seed,
    error: Error,
    chunks: samples.Chunks,
    dim: Hashable,
    forcing: Forcing | None,
) -> Fields:
    samples.require_size(size)
    if not (parts := parts_of(whole, fields, error, None, _INPUT)):
        raise ValueError(f"{_INPUT} is empty. Check how it was selected.")
    first = next(iter(parts.values()))
    sizes, coords, labels = first.matched.sizes, first.matched.coords, first.matched.labels
    parts = {k: _in_order(part, sizes) for k, part in parts.items()}
    steps = Steps.independent(len(first.matched.values))
    at, along, axis = np.arange(len(steps)), samples.Along(sizes, coords, labels), None
    if first.axis is None:
        whole.last.period(None, forcing)
    else:
        period, time = _period(whole, parts, forcing), first.axis.dim
        runs, steps = period.runs, period.steps
        at[runs.rows] = np.arange(len(steps))
        sizes = {d: n for d, n in sizes.items() if d != time} | {time: len(runs.axis)}
        coords = {n: c for n, c in coords.items() if time not in c.dims} | dict(period.coords)
        rows = np.full((runs.run[-1] + 1, len(runs.axis)), -1)
        rows[runs.run, runs.step] = np.arange(len(steps))
        along = samples.Along(sizes, coords, labels, rows.ravel())
        axis = runs.axis[runs.step]
    observed = {k: part.observed.at(at) for k, part in parts.items()}
    for k, own in observed.items():
        with about(whole.layout.subject(k)):
            require_agreement(whole.models[k], own.seen, axis)
    sampler = ConditionalSampler(
        whole.last, steps, in_their_order(whole, observed, len(steps), _INPUT)
    )
    warn_of_outlying(whole.layout, sampler, axis)
    filled = samples.sample(whole, sampler, along, size, rng, chunks, dim)
    return samples.laid_out_like(filled, fields, dim)


def _in_order(part: Part, sizes: Mapping[Hashable, int]) -> Part:
    """With its fields counted along `sizes`."""
    own = part.matched.sizes
    if own != sizes:
        raise ValueError(
            f"{_INPUT} has one variable's fields along {own}, and another's along {dict(sizes)}. "
            "Give each the same members and times."
        )
    numbers = np.arange(len(part.matched.values)).reshape(tuple(sizes.values()))
    at = numbers.transpose([[*sizes].index(dim) for dim in own]).ravel()
    return part._replace(observed=part.observed.at(at))


def _period(whole: Multivariate, parts: Mapping[int, Part], forcing: Forcing | None) -> Period:
    """Over every step, unless runs follow forcings of their own: NaN then pads their ends."""
    source = whole.source_of_forcing
    (_, matched, axis, _), timeline = next(iter(parts.values())), whole.models[source].timeline
    assert axis is not None
    assert timeline is not None
    timeline.require_kind(axis)
    members = Members.of(
        {d: n for d, n in matched.sizes.items() if d != timeline.dim},
        {n: c for n, c in matched.given.items() if n != timeline.dim},
    )
    present = np.ones((len(matched.values) // len(axis), len(axis)), bool)
    if members.vary(timeline.forcing if forcing is None else as_dataset(forcing)):
        known, order = ~present, np.argsort(axis.times)
        for part in parts.values():
            known.flat[np.r_[part.observed.seen.step, part.observed.pinned.step]] = True
        known = known[:, order]
        present[:, order] = (known.cumsum(axis=1) > 0) & (
            known[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        )
        present[:, order[0]] |= ~present.any(axis=1)
    if forcing is None and timeline.smoothing is not None:
        runs, means = arrange(axis, present, timeline.step), np.full(present.size, np.nan)
        if source in parts:
            model = whole.models[source]
            means = area_means(model, parts[source].observed.in_cells(present.size))
        forcing = extended_forcing(timeline, runs, means[runs.rows])
    return timeline.period_of(axis, present, forcing, None, members)


def completed(whole: Multivariate, all_inputs: Sequence[Inputs]) -> Sequence[Inputs]:
    """With their gaps drawn once, if the model was fitted on fields with gaps itself."""
    tables = [inputs.in_cells for inputs in all_inputs]
    if not any(m.record.filled for m in whole.models) or not any(np.isnan(x).any() for x in tables):
        return all_inputs
    drawn, share = (
        completions(whole.last, tables, all_inputs[0].steps, 1),
        np.isnan(np.hstack(tables)).mean(),
    )
    return [
        replace(inputs, on_grid=inputs.model.cells.spread(values[0]), drawn=float(share))
        for inputs, values in zip(all_inputs, drawn, strict=True)
    ]
