"""Draw the values beyond the bounds again, for quantities that are linked.

Drawn for each alone, they are independent noise, and weaken the link that is fitted to them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.fitting.layers import Margins
from xtm.geometry.interpolation import Interpolation
from xtm.layers.steps import Steps
from xtm.margins.censored import censoring
from xtm.margins.climatology import Climatology
from xtm.margins.warp import Warp
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options
from xtm.transport.training.fit import fit_whitening

_HIDDEN, _LINKED = 0.02, 0.2  # the least that matters: a share of the values; a correlation
_DRIVERS, _PROBES, _FIELDS = 2, 500, 400
_ROUNDS, _SWEEPS, _SETTLED = 30, 10, 0.002  # the last is the change of an sd in one round
_LEAST_LEFT = 1e-4  # of the variance


def redrawn_together(
    values: Sequence[Table], margins: Sequence[Margins], options: Options
) -> dict[int, Table]:
    """The new latent fields of those quantities that need any. All are in the order of drawing.

    This is stochastic EM, under a rough model in which a quantity is a multiple of some earlier
    ones at the same place, plus a Gaussian field.
    """
    hidden = {k for k, own in enumerate(values) if _hides(own, margins[k])}
    if not (drivers := _links(margins, hidden)):
        return {}
    used = sorted(set(drivers).union(*drivers.values()))
    stack, anomalies = _Stack.of({k: (values[k], margins[k]) for k in used})
    news, terms = anomalies.mapped(stack.innovations, before=1).sample(), []
    for k in (k for k in used if k in hidden or k in drivers):
        points, ordering = margins[k].warped.pools.points, margins[k].warped.ordering
        whitening = fit_whitening(points, ordering, news[:, stack.parts[k].columns], options)
        terms.append(
            [
                whitening
                @ stack.reading(j, Interpolation.of(margins[j].warped.pools, points).value)
                for j in (k, *drivers.get(k, ()))
            ]
        )
    del news
    before = np.zeros(len(terms))
    for turn in range(_ROUNDS):
        grams = anomalies.total(partial(stack.grams, terms), before=1)
        whitening, sd = _regressed(terms, [gram / len(anomalies) for gram in grams])
        if abs(before / sd - 1).max() < _SETTLED:
            break
        draw, before = partial(stack.drawn, whitening, turn), sd
        anomalies = anomalies.mapped(draw, beside=[values[k] for k in used])
        options.progress.tick()
    return {
        k: anomalies.mapped(partial(stack.latent, k), width=values[k].shape[1])
        for k in hidden.intersection(used)
    }


def _hides(values: Table, margins: Margins) -> bool:
    bounds = next((layer.bounds for layer in margins.warped.layers), None)
    return bounds is not None and bool(np.mean(bounds.sides(values.sample()) != 0) > _HIDDEN)


def _links(margins: Sequence[Margins], hidden: set[int]) -> dict[int, list[int]]:
    """The earlier quantities that each follows most, where any of them has `hidden` values."""
    if not hidden or len(margins) == 1:
        return {}
    rows, found = margins[0].anomalies.values.some_rows(_FIELDS), {}
    least = _LINKED + 0.5 / np.sqrt(len(rows))  # or a chance link would be drawn into the values
    some = [each.anomalies.values[rows] for each in margins]
    for k in range(min(hidden), len(margins)):
        pools = margins[k].anomalies.pools
        probes, sizes = pools.order[:_PROBES], np.zeros(k)
        for j in range(k):
            facing = margins[j].anomalies.pools.nearest_to(pools.points[probes], 1)[:, 0]
            own, other = some[k][:, probes], some[j][:, facing]
            sizes[j] = abs(np.sum(own * other)) / np.sqrt(
                np.sum(own**2) * np.sum(other**2) + 1e-300
            )
        chosen = [int(j) for j in np.argsort(sizes)[-_DRIVERS:] if sizes[j] > least]
        if chosen and hidden.intersection([k, *chosen]):
            found[k] = chosen
    return found


def _regressed(
    terms: Sequence[Sequence[sparse.csr_array]], grams: Sequence[np.ndarray]
) -> tuple[sparse.csc_array, np.ndarray]:
    """The whitening of all quantities, and the sd that each has left given its drivers."""
    rows, sds = [], []
    for own, gram in zip(terms, grams, strict=True):
        weights = np.append(1, -np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0])
        sds.append(np.sqrt(max(weights @ gram @ weights, _LEAST_LEFT * gram[0, 0])))
        rows.append(sum(x * weight for x, weight in zip(own, weights / sds[-1], strict=True)))
    return sparse.csc_array(sparse.vstack(rows)), np.array(sds)


class _Part(NamedTuple):
    columns: slice
    warp: Warp
    span: float
    climatology: Climatology

    def limits(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """As anomalies, and their sides."""
        limits, sides = censoring(values, self.warp, self.span)
        return self.climatology.at(steps).forward(limits, steps)[0], sides


@dataclass(frozen=True)
class _Stack:
    """What is done to pieces of the quantities' anomalies, which lie side by side."""

    parts: dict[int, _Part]
    steps: Steps
    memory: np.ndarray

    @classmethod
    def of(cls, quantities: dict[int, tuple[Table, Margins]]) -> tuple["_Stack", Table]:
        parts, tables, memory, width = {}, [], [], 0
        for k, (values, (warped, _, climatology)) in quantities.items():
            warp = next((x for x in warped.layers if isinstance(x, Warp)), Warp.straight())
            columns = slice(width, width := width + values.shape[1])
            parts[k] = _Part(columns, warp, values.survey.span, climatology)
            tables.append(climatology.standardize(warped.values, warped.steps))
            memory.append(lag_one(tables[-1], warped.steps, warped.pools))
        stacked = tables[0].mapped(lambda x: np.hstack(x.beside), beside=tables, width=width)
        return cls(parts, warped.steps, np.concatenate(memory)), stacked

    def reading(self, quantity: int, weights: sparse.csr_array) -> sparse.csr_array:
        """The `weights` of its cells, as those of all columns."""
        start = self.parts[quantity].columns.start
        entries = weights.data, weights.indices + start, weights.indptr
        return sparse.csr_array(entries, (weights.shape[0], len(self.memory)))

    def innovations(self, piece: Piece) -> np.ndarray:
        return innovations(piece.values, self.memory, self.steps.of(piece).history)

    def grams(
        self, terms: Sequence[Sequence[sparse.csr_array]], piece: Piece
    ) -> tuple[np.ndarray, ...]:
        """Of each quantity's terms: means over its cells, summed over the fields."""
        news = np.ascontiguousarray(self.innovations(piece)[piece.own].T)
        whitened = (np.array([term @ news for term in own]) for own in terms)
        return tuple(np.einsum("icf,jcf->ij", x, x) / x.shape[1] for x in whitened)

    def drawn(self, whitening: sparse.csc_array, turn: int, piece: Piece) -> np.ndarray:
        """The quantities' values lie beside the `piece`."""
        steps = self.steps.picked(np.arange(piece.rows.start, piece.rows.stop))
        pairs = zip(self.parts.values(), piece.beside, strict=True)
        limits, sides = map(
            np.hstack, zip(*(part.limits(x, steps) for part, x in pairs), strict=True)
        )
        generator, runs = (
            np.random.default_rng([turn, piece.rows.start]),
            (self.memory, steps.history),
        )
        return impute(piece.values, limits, sides, whitening, generator, _SWEEPS, runs)

    def latent(self, quantity: int, piece: Piece) -> np.ndarray:
        part, steps = self.parts[quantity], self.steps.of(piece)
        return part.climatology.at(steps).inverse(piece.values[:, part.columns], steps)
