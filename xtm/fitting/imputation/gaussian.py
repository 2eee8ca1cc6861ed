"""The rough Gaussian model under which hidden values are drawn.

Each cell's anomaly is a first-order autoregression. Its innovation is a multiple of those of some
earlier quantities at the same place, plus a Gaussian field. The multiples and the size of that
field differ by region and season.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xtm.fitting.imputation.incomplete import Incomplete
from xtm.geometry.interpolation import Interpolation
from xtm.geometry.pooling import Pool
from xtm.layers.steps import Steps
from xtm.layers.training import Training
from xtm.margins.censored import Censoring
from xtm.margins.climatology import Climatology
from xtm.margins.climatology_fit import fit_climatology
from xtm.observations.imputation import impute, innovations, lag_one
from xtm.tables.piece import Piece
from xtm.tables.table import Table
from xtm.transport.training.estimator import Options
from xtm.transport.training.rough import Whitening, fit_whitening

_LINKED = 0.2  # the least correlation that matters
_DRIVERS, _PROBES, _FIELDS = 2, 500, 400
_LEAST_LEFT = 1e-4  # of the variance
_SEASONS, _VALUES_A_KNOT = 4, 600


class Standardized(NamedTuple):
    """A quantity's latent fields as `anomalies`, and each cell's lag-one correlation."""

    quantity: Incomplete
    climatology: Climatology
    anomalies: Training
    memory: np.ndarray

    @classmethod
    def of(cls, quantity: Incomplete, latent: Table) -> "Standardized":
        plan, pools = quantity.plan, quantity.training.pools
        if (climatology := quantity.known) is None:
            climatology, _ = fit_climatology(latent, plan.steps, plan.design, pools, plan.unforced)
        anomalies = quantity.training.then(climatology, climatology.standardize(latent, plan.steps))
        return cls(quantity, climatology, anomalies, lag_one(anomalies.values, plan.steps, pools))


def links(parts: Mapping[int, Standardized]) -> dict[int, list[int]]:
    """The earlier quantities that each follows most, where any of them has hidden values."""
    order, found = [*parts], dict[int, list[int]]()
    if len(order) == 1:
        return found
    rows = parts[order[0]].anomalies.values.some_rows(_FIELDS)
    least = _LINKED + 0.5 / np.sqrt(len(rows))  # or a chance link would be drawn into the values
    some = {k: part.anomalies.values[rows] for k, part in parts.items()}
    for turn, k in enumerate(order):
        pools, sizes = parts[k].anomalies.pools, {}
        probes = pools.order[:_PROBES]
        for j in order[:turn]:
            facing = parts[j].anomalies.pools.nearest_to(pools.points[probes], 1)[:, 0]
            own, other = some[k][:, probes], some[j][:, facing]
            sizes[j] = abs(np.sum(own * other)) / np.sqrt(
                np.sum(own**2) * np.sum(other**2) + 1e-300
            )
        chosen = [j for j in sorted(sizes, key=sizes.__getitem__)[-_DRIVERS:] if sizes[j] > least]
        if chosen and any(parts[j].quantity.hidden for j in (k, *chosen)):
            found[k] = chosen
    return found


class _Part(NamedTuple):
    """Of one quantity. Its `terms` whiten its own innovations, and those of its drivers."""

    columns: slice
    censoring: Censoring
    climatology: Climatology
    spatial: Whitening
    terms: list[sparse.csr_array]
    pool: Pool

    def intervals(self, values: np.ndarray, rows: np.ndarray, steps: Steps) -> list[np.ndarray]:
        """As of `Intervals`, in anomalies."""
        limits, sides, widths = self.censoring.intervals(values, rows)
        moments = self.climatology.at(steps)
        return [moments.forward(limits, steps)[0], sides, widths / moments.sd]


@dataclass(frozen=True)
class Gaussian:
    """It works on pieces of the quantities' anomalies, which lie side by side."""

    parts: dict[int, _Part]
    steps: Steps
    seasons: np.ndarray
    memory: np.ndarray

    @classmethod
    def of(
        cls,
        quantities: Mapping[int, Standardized],
        drivers: Mapping[int, list[int]],
        options: Options,
        before: "Gaussian | None" = None,
    ) -> tuple["Gaussian", Table]:
        """With those anomalies. The searches go on from those of a model `before`."""
        each = [own.anomalies for own in quantities.values()]
        steps, tables = each[0].steps, [own.values for own in each]
        ends = np.cumsum([0, *(table.shape[1] for table in tables)]).tolist()
        starts, seasons, parts = dict(zip(quantities, ends, strict=False)), _seasons(steps), {}

        def reading(quantity: int, points: np.ndarray) -> sparse.csr_array:
            """Weights of all columns, which give its value at the `points`."""
            weights = Interpolation.of(quantities[quantity].anomalies.pools, points).value
            entries = weights.data, weights.indices + starts[quantity], weights.indptr
            return sparse.csr_array(entries, (len(points), ends[-1]))

        for k, own in quantities.items():
            spatial = None if before is None else before.parts[k].spatial
            pools = own.anomalies.pools
            if spatial is None or own.quantity.hidden:
                spatial = _spatial(own, options, spatial)
            columns = slice(starts[k], starts[k] + len(pools.points))
            itself = sparse.eye_array(len(pools.points), ends[-1], k=starts[k], format="csr")
            read = itself, *(reading(j, pools.points) for j in drivers.get(k, ()))
            pool = pools.nearest(max(_VALUES_A_KNOT / np.bincount(seasons).min(), 4))
            terms = [sparse.csr_array(spatial.matrix @ weights) for weights in read]
            parts[k] = _Part(columns, own.quantity.censoring, own.climatology, spatial, terms, pool)
        memory, stacked = np.concatenate([own.memory for own in quantities.values()]), tables[0]
        if len(tables) > 1:
            stacked = stacked.mapped(lambda x: np.hstack(x.beside), beside=tables, width=ends[-1])
        return cls(parts, steps, seasons, memory), stacked

    def whitenings(self, anomalies: Table) -> tuple[list[sparse.csc_array], float]:
        """By season, of all the innovations; and the mean log sd that they leave a value."""
        grams, found = anomalies.total(self._grams, before=1), []
        for season, count in enumerate(np.bincount(self.seasons)):
            rows = map(_regressed, self.parts.values(), (gram / count for gram in grams[season]))
            found.append(sparse.csc_array(sparse.vstack([*rows])))
        return found, -float(np.mean([np.log(each.diagonal()) for each in found]))

    def drawn(
        self, whitenings: Sequence[sparse.csc_array], turn: int, sweeps: int, piece: Piece
    ) -> np.ndarray:
        """By Gibbs sampling. The quantities' values lie beside the `piece`."""
        found, seasons = np.empty(piece.values.shape), self.seasons[piece.rows]
        generator = np.random.default_rng([turn, piece.rows.start])
        for season in np.unique(seasons):
            rows = np.flatnonzero(seasons == season)
            steps = self.steps.picked(places := piece.rows.start + rows)
            pairs = zip(self.parts.values(), piece.beside, strict=True)
            each = (part.intervals(values[rows], places, steps) for part, values in pairs)
            limits, sides, widths = map(np.hstack, zip(*each, strict=True))
            how = whitenings[season], generator, sweeps, (self.memory, steps.history)
            found[rows] = impute(piece.values[rows], limits, sides, *how, widths)
        return found

    def excess_roughness(self, quantity: int, anomalies: Table, own: Incomplete) -> float:
        """The mean squared difference of adjacent cells in new rounded fields, ÷ in the real ones.

        The difference of two fields' anomalies is distributed like a new field's, up to its size.
        """
        part, pools = self.parts[quantity], own.training.pools
        if (lattice := part.censoring.lattice) is None or min(own.training.values.shape) < 2:
            return 1.0
        rows, warp = anomalies.some_rows(_FIELDS), part.censoring.warp
        steps, drawn = self.steps[rows], anomalies[rows][:, part.columns]
        new = drawn - np.roll(drawn, len(rows) // 2, axis=0)
        new *= np.sqrt(np.sum(drawn**2) / (np.sum(new**2) + 1e-300))
        new = warp.inverse(part.climatology.at(steps).inverse(new, steps), steps)
        first, second = pools.around(pools.order[-_PROBES:], 2).T
        seen = (
            True
            if (gaps := part.censoring.gaps) is None
            else ~(gaps[rows][:, first] | gaps[rows][:, second])
        )
        ours, real = (
            np.sum(np.square(x[:, first] - x[:, second]), where=seen) + lattice.step**2
            for x in (lattice.rounded(new), own.training.values[rows])
        )
        return float(ours / real)

    def latent(self, quantity: int, piece: Piece) -> np.ndarray:
        part, steps = self.parts[quantity], self.steps.of(piece)
        return part.climatology.at(steps).inverse(piece.values[:, part.columns], steps)

    def _grams(self, piece: Piece) -> dict[int, tuple[np.ndarray, ...]]:
        """By season, each quantity's sums of products of its terms: (cells, terms, terms)."""
        own = _innovations(self.memory, self.steps, piece)[piece.own]
        seasons, found = self.seasons[piece.rows][piece.own], {}
        for season in np.unique(seasons).tolist():
            some = np.ascontiguousarray(own[seasons == season].T)
            whitened = (np.array([x @ some for x in part.terms]) for part in self.parts.values())
            found[season] = tuple(np.einsum("icf,jcf->cij", x, x) for x in whitened)
        return found


def _innovations(memory: np.ndarray, steps: Steps, piece: Piece) -> np.ndarray:
    return innovations(piece.values, memory, steps.of(piece).history)


def _spatial(own: Standardized, options: Options, before: Whitening | None) -> Whitening:
    anomalies = own.anomalies
    new = anomalies.values.mapped(partial(_innovations, own.memory, anomalies.steps), before=1)
    return fit_whitening(anomalies.pools.points, anomalies.ordering, new.sample(), options, before)


def _regressed(part: _Part, by_cell: np.ndarray) -> sparse.csr_array:
    """Its rows of the whitening, from the mean products of its terms in each cell."""
    gram = part.pool(by_cell)
    slopes = np.linalg.pinv(gram[:, 1:, 1:], 1e-9, hermitian=True) @ gram[:, 1:, :1]
    weights = np.column_stack([np.ones(len(gram)), -slopes[..., 0]])
    left = np.einsum("ci,cij,cj->c", weights, gram, weights)
    sd = np.sqrt(np.maximum(left, _LEAST_LEFT * gram[:, 0, 0].mean()))
    return sum(sparse.diags_array(w / sd) @ x for w, x in zip(weights.T, part.terms, strict=True))


def _seasons(steps: Steps) -> np.ndarray:
    """(fields,): from 0, or all 0 if the steps are so long that a season holds few."""
    seasons = np.unique(
        (steps.phases[:, 0] * _SEASONS + 1 / 3) // 1 % _SEASONS, return_inverse=True
    )[1]
    return seasons * (np.bincount(seasons).min() >= 20)
