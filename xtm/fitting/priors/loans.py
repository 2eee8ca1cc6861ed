"""A record that each prior draws, on the data's cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xtm.fitting.forced import Plan
from xtm.fitting.priors.lenders import Lender
from xtm.labels.time.clock import MONTH, SEASONAL, nearest
from xtm.layers.contract import inverse
from xtm.layers.steps import Steps
from xtm.model.model import Model
from xtm.model.sampler import Sampler
from xtm.seeds import stream

_VALUES, _FIELDS, _SEGMENTS = 2**20, {False: (100, 800), True: (200, 6000)}, 4  # by whether runs
_TIMES_AS_LONG = 4  # as the data's runs


class Loan(NamedTuple):
    """What one prior lends to one quantity. Cells that it does not cover hold NaN.

    Attributes
    ----------
    values : (fields, cells)
        Its anomalies, with an sd of 1.
    steps
        Theirs, under the data's mean forcing. They have no history unless the prior is in step.
    log_sd : (cells,)
        Up to a constant.
    """

    lender: Lender
    values: np.ndarray
    steps: Steps
    log_sd: np.ndarray

    @property
    def fields(self) -> int:
        """How many real ones it stands for, at the most."""
        return min(len(self.values), self.lender.model.map.fields)


def loans_of(
    lenders: Sequence[Sequence[Lender]], plan: Plan, is_warped: Sequence[bool]
) -> list[tuple[Loan, ...]]:
    """By quantity. Those of one prior are drawn together."""
    found: list[tuple[Loan, ...]] = [() for _ in lenders]
    numbers = sorted({lender.number for each in lenders for lender in each})
    for number in numbers:
        own = {k: x for k, each in enumerate(lenders) for x in each if x.number == number}
        first = next(iter(own.values()))
        last = first.whole.up_to(max(lender.quantity for lender in own.values()))
        sites = sum(len(model.cells.points) for model in (*last.earlier, last))
        sites = max(sites, sum(len(x.regridding.covered) for x in own.values()))
        least, most = _FIELDS[first.in_step]
        most = min(most, max(_TIMES_AS_LONG * len(plan.steps), _FIELDS[False][1]))
        fields = int(np.clip(_VALUES / sites, least, max(most / len(numbers) ** 0.5, least)))
        sampler = Sampler(last, _steps(last, plan, fields, first.in_step))
        steps = sampler.steps.repeated(runs := -(-fields // len(sampler.steps)))
        drawn = sampler.anomalies(stream(0, number), runs)
        forcing = np.tile(plan.steps.forcing.mean(axis=0), (len(steps), 1))
        for k, lender in own.items():
            values = departures(lender.model, drawn[lender.quantity], steps, is_warped[k])
            values -= values.mean(axis=0)
            sd = values.std(axis=0)
            sd += 1e-6 * sd.mean()
            values = lender.regridding(values / sd)
            log_sd = lender.regridding(np.log(sd)[None])[0]
            values /= values.std(axis=0) + 1e-12
            found[k] += (Loan(lender, values, replace(steps, forcing=forcing), log_sd),)
    return found


def departures(model: Model, anomalies: np.ndarray, steps: Steps, is_latent: bool) -> np.ndarray:
    """From the median and without the seasons' sds: under its warp, or else in its own units."""
    climatology, margins = model.climatology, model.margins
    at = next(k for k, layer in enumerate(margins) if layer is climatology)
    layers = margins[at:] if is_latent else margins
    found = inverse(layers, anomalies, steps) - inverse(layers, 0 * anomalies, steps)
    return found * np.exp(climatology.log_sd[0]) / climatology.at(steps).sd


def _steps(model: Model, plan: Plan, fields: int, in_step: bool) -> Steps:
    """Some of its training steps, in the data's seasons if it has any there."""
    steps, ours, theirs = model.training_steps, plan.timeline, model.timeline
    if ours and theirs and ours.axis.dated and theirs.axis.dated and ours.step < SEASONAL:
        seen = np.unique(plan.steps.phases[:, 0])
        gaps = nearest(np.concatenate([seen - 1, seen, seen + 1]), steps.phases[:, 0])[1]
        rows = np.flatnonzero(gaps <= 0.6 * max(ours.step, MONTH))
        steps = steps.picked(rows) if len(rows) else steps
    steps = steps.picked(steps.segments(fields, _SEGMENTS if in_step else min(fields, len(steps))))
    return steps if in_step else steps.remembering(0)
