"""What the variables and levels of one fit share, and the order in which they are drawn."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from xtm.fitting.reading import Data
from xtm.labels.variables.layout import NOT_MODELLED, Layout
from xtm.layers.training import Training
from xtm.notices import option

_PROBES = 2000


def paired(data: Sequence[Data], names: Sequence[str | None]) -> list[Data]:
    """The quantities on the same fields, less any field that repeats another in every quantity."""
    first = data[0]
    for own, name in zip(data[1:], names[1:], strict=True):
        if own.members.sizes != first.members.sizes:
            raise ValueError(
                f"{name} has its fields along {dict(own.members.sizes)}, but {names[0]} along "
                f"{dict(first.members.sizes)}. Name the members' dimension with {option('dim')}, "
                f"and any other with {option('levels')}."
            )
        if own.runs and first.runs and (odd := np.setxor1d(own.runs.rows, first.runs.rows)).size:
            has, lacks = (own, names[0]) if odd[0] in own.runs.rows else (first, name)
            assert has.runs is not None
            when = has.runs.axis.label(has.runs.step[has.runs.rows == odd[0]][0])
            raise ValueError(
                f"{name} and {names[0]} differ in {len(odd):,} of the steps that they have: "
                f"{lacks} is all NaN at {when}. Drop those steps, make them NaN in all, or pass "
                f"{option('missing', 'fill')}."
            )
    repeats = reduce(np.intersect1d, [each.repeats for each in data])
    shared = np.all([each.shared for each in data], axis=0)
    return [replace(each, repeats=repeats, shared=shared).distinct() for each in data]


def canonical_order(data: Sequence[Data]) -> np.ndarray:
    """An order of independent fields that depends on their values alone, and not on the units.

    Folds and random draws then fall on the same fields, whatever order those came in. Runs keep
    their own, as does a long record, which would be costly to shuffle.
    """
    count, generator = len(data[0].values), np.random.default_rng(0)
    if data[0].timeline is not None or not data[0].values.is_whole:
        return np.arange(count)
    sums = []
    for own in data:
        values = own.observed[:, :: -(-own.values.shape[1] // _PROBES)]
        departures = np.nan_to_num(values - np.nanmean(values, axis=0))
        sizes = np.linalg.norm(departures, axis=0) + 1e-12 * np.nanmax(abs(values), axis=0)
        weights = np.random.default_rng(0).normal(size=len(sizes)) / (sizes + 1e-300)
        sums.append(np.einsum("fc,c", departures, weights))
    keys = np.sum(sums, axis=0), np.abs(sums).sum(axis=0)  # the first only tells two fields apart
    return np.lexsort(np.round(keys, 7))[generator.permutation(count)]


def order_of_drawing(layout: Layout, anomalies: Sequence[Training]) -> list[int]:
    """The slowest or smoothest variable first, since a regression passes roughness on.

    Those with values on a bound come last, as they are censored. So the order is unrelated
    to the input's, apart from that of equally large levels. A level with more cells comes before
    one with fewer, whose edge would otherwise show in it.
    """
    if len(anomalies) == 1:
        return [0]
    by_variable = [[k for k in v.quantities if k != NOT_MODELLED] for v in layout.variables]

    def key(quantities: list[int]) -> tuple[bool, float]:
        layers = (layer for k in quantities for layer in anomalies[k].layers)
        bounded = any(layer.bounds is not None for layer in layers)
        return bounded, float(np.mean([_roughness(anomalies[k]) for k in quantities]))

    return [
        k
        for quantities in sorted(by_variable, key=key)
        for k in sorted(quantities, key=lambda k: -anomalies[k].values.shape[1])
    ]


def _roughness(anomalies: Training) -> float:
    """The relative mean square change: between steps of a run, or else between nearby cells."""
    points, probes, steps = anomalies.pools.points, anomalies.pools.order[:_PROBES], anomalies.steps
    rows = steps.segments(anomalies.values.length)
    values = anomalies.values[rows]
    if (follows := np.flatnonzero(steps.picked(rows).history)).size:
        changes = values[np.ix_(follows, probes)] - values[np.ix_(follows - 1, probes)]
    else:
        beside = anomalies.pools.around(probes, 2)[:, -1]
        apart = np.linalg.norm(points[probes] - points[beside], axis=1).mean() + 1e-300
        changes = (values[:, probes] - values[:, beside]) / np.sqrt(apart)
    return float(np.mean(changes**2) / (np.mean(values[:, probes] ** 2) + 1e-300))
