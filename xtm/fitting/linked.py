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
from xtm.geometry.pooling import Pool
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
_SEASONS, _FIELDS_A_SEASON, _VALUES_A_KNOT = 4, 20, 600


def redrawn_together(
    values: Sequence[Table], margins: Sequence[Margins], options: Options
) -> dict[int, Table]:
    """The new latent fields of those quantities that need any. All are in the order of drawing.

    This is stochastic EM, under a rough model in which a quantity is a multiple of some earlier
    ones at the same place, plus a Gaussian field. The multiples differ by region and season.
    """
    hidden = {k for k, own in enumerate(values) if _hides(own, margins[k])}
    if not (drivers := _links(margins, hidden)):
        return {}
    used = sorted(set(drivers).union(*drivers.values()))
    stack, anomalies = _Stack.of({k: (values[k], margins[k]) for k in used})
    news, terms, pools = anomalies.mapped(stack.innovations, before=1).sample(), [], []
    counts = np.bincount(stack.seasons)
    for k in (k for k in used if k in hidden or k in drivers):
        own, read = margins[k].warped, (k, *drivers.get(k, ()))
        points = own.pools.points
        spatial = fit_whitening(
            points, own.ordering, news[:, stack.parts[k].columns], options, by_cell=True
        )
        values_at = (Interpolation.of(margins[j].warped.pools, points).value for j in read)
        terms.append([spatial @ stack.reading(*pair) for pair in zip(read, values_at, strict=True)])
        pools.append(own.pools.nearest(max(_VALUES_A_KNOT / counts.min(), 4)))
    del news
    before = np.zeros(1)
    for turn in range(_ROUNDS):
        grams = anomalies.total(partial(stack.grams, terms), before=1)
        fits = [
            _regressed(terms, [x / count for x in grams[k]], pools)
            for k, count in enumerate(counts)
        ]
        whitenings, sds = zip(*fits, strict=True)
        if abs(before / (sd := np.mean(sds, axis=0)) - 1).max() < _SETTLED:
            break
        draw, before = partial(stack.drawn, whitenings, turn), sd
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
    terms: Sequence[Sequence[sparse.csr_array]], grams: Sequence[np.ndarray], pools: Sequence[Pool]
) -> tuple[sparse.csc_array, np.ndarray]:
    """The whitening of all quantities, and the mean sd that each has left given its drivers."""
    rows, sds = [], []
    for own, by_cell, pool in zip(terms, grams, pools, strict=True):
        gram = pool(by_cell)
        slopes = np.linalg.pinv(gram[:, 1:, 1:], 1e-9, hermitian=True) @ gram[:, 1:, :1]
        weights = np.column_stack([np.ones(len(gram)), -slopes[..., 0]])
        left = np.einsum("ci,cij,cj->c", weights, gram, weights)
        sd = np.sqrt(np.maximum(left, _LEAST_LEFT * gram[:, 0, 0].mean()))
        rows.append(
            sum(sparse.diags_array(w / sd) @ x for w, x in zip(weights.T, own, strict=True))
        )
        sds.append(sd.mean())
    return sparse.csc_array(sparse.vstack(rows)), np.array(sds)


def _seasons(steps: Steps) -> np.ndarray:
    """(fields,): from 0, or all 0 if some season has few."""
    seasons = np.unique(
        (steps.phases[:, 0] * _SEASONS + 1 / 3) // 1 % _SEASONS, return_inverse=True
    )[1]
    return seasons * (np.bincount(seasons).min() >= _FIELDS_A_SEASON)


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
    seasons: np.ndarray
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
        return cls(parts, warped.steps, _seasons(warped.steps), np.concatenate(memory)), stacked

    def reading(self, quantity: int, weights: sparse.csr_array) -> sparse.csr_array:
        """The `weights` of its cells, as those of all columns."""
        start = self.parts[quantity].columns.start
        entries = weights.data, weights.indices + start, weights.indptr
        return sparse.csr_array(entries, (weights.shape[0], len(self.memory)))

    def innovations(self, piece: Piece) -> np.ndarray:
        return innovations(piece.values, self.memory, self.steps.of(piece).history)

    def grams(
        self, terms: Sequence[Sequence[sparse.csr_array]], piece: Piece
    ) -> dict[int, tuple[np.ndarray, ...]]:
        """By season, each quantity's sums of products of its terms: (cells, terms, terms)."""
        news, seasons, found = (
            self.innovations(piece)[piece.own],
            self.seasons[piece.rows][piece.own],
            {},
        )
        for season in np.unique(seasons).tolist():
            some = np.ascontiguousarray(news[seasons == season].T)
            whitened = (np.array([term @ some for term in own]) for own in terms)
            found[season] = tuple(np.einsum("icf,jcf->cij", x, x) for x in whitened)
        return found

    def drawn(self, whitenings: Sequence[sparse.csc_array], turn: int, piece: Piece) -> np.ndarray:
        """Under each season's whitening. The quantities' values lie beside the `piece`."""
        found, seasons = np.empty(piece.values.shape), self.seasons[piece.rows]
        generator = np.random.default_rng([turn, piece.rows.start])
        for season in np.unique(seasons):
            rows = np.flatnonzero(seasons == season)
            steps = self.steps.picked(piece.rows.start + rows)
            pairs = zip(self.parts.values(), piece.beside, strict=True)
            each = (part.limits(values[rows], steps) for part, values in pairs)
            limits, sides = map(np.hstack, zip(*each, strict=True))
            runs, whitening = (self.memory, steps.history), whitenings[season]
            found[rows] = impute(
                piece.values[rows], limits, sides, whitening, generator, _SWEEPS, runs
            )
        return found

    def latent(self, quantity: int, piece: Piece) -> np.ndarray:
        part, steps = self.parts[quantity], self.steps.of(piece)
        return part.climatology.at(steps).inverse(piece.values[:, part.columns], steps)
