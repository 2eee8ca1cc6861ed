"""Give occurrence and amount each their own correlations, where values sit on a bound.

The dependence was fitted to latent values, many of them imputed. Here it is the observed values
whose correlations are matched.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from xtm.coupling.estimate import driven_by
from xtm.coupling.layer import Coupling
from xtm.coupling.plain import PlainTerms, Responses
from xtm.estimation.neighbors import on_neighbors
from xtm.estimation.simulated_moments import match_moments
from xtm.fitting.calibration.draws import draws_of, sample_rows
from xtm.fitting.dependence import mean_slopes
from xtm.fitting.state import Fit
from xtm.intermittency.extent import PIECES, Extent
from xtm.intermittency.moments import Correlations
from xtm.intermittency.persistence import WINDOWS, Persistence
from xtm.intermittency.restoring import gained_shapes
from xtm.intermittency.roughness import Roughness
from xtm.layers.contract import Layer, inverse
from xtm.layers.covariates import Covariates, orthonormal
from xtm.layers.steps import Steps
from xtm.margins.shape import Shape
from xtm.model.model import grouped

_VALUES, _VALUES_FOR_SLOPES, _FEWEST_RECORDS = 600_000, 150_000, 2
_LEVELS, _BEYOND, _SORTED = 30, 3, 200_000  # of quantiles; values past the last; values in all
_NEIGHBORS, _REGRESSED_FIELDS = 8, 500
_PART_OF_A_YEAR = 3.0  # such a weight on a harmonic says that the record lacks some seasons
_NEGLIGIBLE = 0.02  # RMS, of a layer's effects
# In these units the parameters have like effects: of the extent, the roughness, the persistence.
# The extent's lowest slopes may be large, since a dry map says little of how low it lies.
_UNITS = np.array([3, 3, *[1.5] * (PIECES - 2), 1, 1, *[0.3, 1] * len(WINDOWS)])
_EDGES = (PIECES, PIECES + 2, len(_UNITS))


def matched_correlations(fit: Fit) -> Fit:
    if not (fit.is_censored and fit.request.is_shaped) or fit.warp is None:
        return fit
    margins, structure, transport_map = grouped(fit.layers)
    rows, records = sample_rows(fit, _VALUES)
    if len(rows) <= 2 * len(fit.climatology.mean):
        return fit
    simulation = _Simulation.of(fit, rows, max(records, _FEWEST_RECORDS))
    acting = np.ones(len(_UNITS) + 2 * len(simulation.drivers), bool)
    acting[_EDGES[1] : _EDGES[2]] = simulation.steps.history.any()
    real = simulation.moments(fit.data.values[rows][None])
    found = match_moments(real, simulation, simulation.basis, acting)
    for effects in np.split(found, _EDGES, axis=1):
        effects *= np.linalg.norm(effects) > _NEGLIGIBLE
    if not found.any():
        return fit
    _, layers, factor = simulation.through(found, simulation.scores)
    if simulation.plain is not None and (of_drivers := found[:, len(_UNITS) :]).any():
        of_mean, of_spread = np.hsplit(simulation.to_terms @ of_drivers, 2)
        coupling = simulation.plain.changed(of_mean, of_spread, factor)
        structure = tuple(coupling if isinstance(x, Coupling) else x for x in structure)
        driven = driven_by(coupling, fit.anomalies, fit.drivers)
        fit = replace(fit, training=replace(fit.training, driven=driven))
    return fit.with_layers(*margins, *layers, *structure, transport_map)


@dataclass(frozen=True)
class _Simulation:
    """Records of anomalies, `scores`, on the `steps` of some `rows`; and their moments."""

    fit: Fit
    rows: np.ndarray
    steps: Steps
    scores: np.ndarray
    covariates: Covariates
    basis: np.ndarray
    to_terms: np.ndarray

    @classmethod
    def of(cls, fit: Fit, rows: np.ndarray, records: int) -> "_Simulation":
        steps, covariates = fit.plan.steps.picked(rows), Covariates.seasons(fit.plan.covariates)
        terms = covariates.at(steps)
        to_terms = np.column_stack([np.eye(terms.shape[1], 1), orthonormal(terms)[1]])
        if abs(to_terms).max() > _PART_OF_A_YEAR:
            covariates, terms, to_terms = Covariates.seasons(None), terms[:, :1], np.ones((1, 1))
        scores = draws_of(fit, np.tile(rows, records)).scores.whole
        return cls(fit, rows, steps, scores, covariates, terms @ to_terms, to_terms)

    def __call__(self, effects: np.ndarray, few: bool) -> list[np.ndarray]:
        size = len(self.rows)
        records = max(_VALUES_FOR_SLOPES // (size * self.scores.shape[1]), 1)
        scores = self.through(effects, self.scores[: size * records if few else None])[0]
        inner = grouped(self.fit.layers)[0][1:]
        latent = inverse(inner, scores, self.steps.repeated(len(scores) // size))
        # The warp will be matched afterwards. So it is here, and only the dependence differs.
        levels, quantiles = self._quantiles
        some = np.sort(latent[:: -(-latent.size // _SORTED) | 1], axis=None)
        values = np.interp(latent, some[(levels * len(some)).astype(int)], quantiles)
        return self.moments(values.reshape(-1, size, values.shape[1]))

    def moments(self, values: np.ndarray) -> list[np.ndarray]:
        return self._correlations.of(self._amounts(values))

    def through(
        self, effects: np.ndarray, scores: np.ndarray
    ) -> tuple[np.ndarray, list[Layer], float]:
        """The `scores` under those effects, the layers that have any, and the coupling's factor."""
        records, layers, factor = len(scores) // len(self.rows), list[Layer](), 1.0
        steps, before, sd = self.steps.repeated(records), scores, np.linalg.norm(scores, axis=0)
        if (of_drivers := self.basis @ effects[:, len(_UNITS) :]).any():
            by_record = scores.reshape(records, len(self.rows), -1)
            moved = self._responses.moved(by_record, *np.hsplit(of_drivers, 2))
            scores = moved.reshape(scores.shape)
            scores *= (factor := float(np.linalg.norm(sd) / np.linalg.norm(scores)))
        of_extent, of_roughness, of_persistence, _ = np.split(
            self.to_terms @ effects[:, : len(_UNITS)] * _UNITS, _EDGES, axis=1
        )
        persistence = Persistence(self.covariates, np.ones(len(sd)), of_persistence)
        for layer, own in ((persistence, of_persistence), (self._roughness, of_roughness)):
            if own.any():
                scores = (layer := replace(layer, effects=own)).inverse(scores, steps)
                scores *= (scale := sd / np.linalg.norm(scores, axis=0))
                layers.insert(0, replace(layer, scale=scale))
        extent = replace(self._extent, effects=of_extent)
        scores = extent.unrestored(scores, steps)
        restoring = gained_shapes(before, scores, extent.pattern)
        layers.insert(0, replace(extent, restoring=restoring))
        scores = Shape(restoring).scores(scores)
        return scores, layers, factor

    @cached_property
    def plain(self) -> PlainTerms | None:
        coupling, points = self.fit.coupling, self.fit.data.cells.points
        return None if coupling is None else PlainTerms.of(coupling, self.fit.drivers, points)

    @property
    def drivers(self) -> list[np.ndarray]:
        return [] if self.plain is None else [*self._responses.values]

    @cached_property
    def _responses(self) -> Responses:
        assert self.plain is not None
        return self.plain.at(self.rows, self.steps)

    @cached_property
    def _extent(self) -> Extent:
        weights = self.fit.data.cells.areas * mean_slopes(self.fit.anomalies)
        level = self.scores @ weights
        sd = np.sqrt(np.mean(level**2))
        pattern = level @ self.scores / (len(level) * sd)
        return Extent(self.covariates, weights / sd, pattern, np.zeros((1, PIECES)), np.empty(0))

    @cached_property
    def _roughness(self) -> Roughness:
        """It acts most on the finest scales, and where the neighbours say much of a cell."""
        ordering = self.fit.training.ordering
        order, neighbors = ordering.order, ordering.neighbors[:, :_NEIGHBORS].astype(np.int32)
        some = self.scores[:: -(-len(self.scores) // _REGRESSED_FIELDS)].T[order]
        weights = on_neighbors(some, neighbors)
        products = np.transpose([np.einsum("cf,cf->c", some, some[k]) for k in neighbors.T])
        explained = np.sum(weights * products, axis=1) / np.einsum("cf,cf->c", some, some)
        taper = explained * np.sqrt(np.arange(len(order)) / len(order))
        tables = neighbors, weights.astype(np.float32), taper.astype(np.float32)
        none = np.ones(len(order)), np.zeros((1, 2))
        return Roughness(self.covariates, order.astype(np.int32), *tables, *none)

    @cached_property
    def _quantiles(self) -> tuple[np.ndarray, np.ndarray]:
        """Levels, and the real values of all cells at them."""
        real = np.sort(self.fit.data.values[self.rows], axis=None)
        reach, (low, high) = -special.ndtri(min(_BEYOND / real.size, 0.25)), self.fit.limits
        levels = special.ndtr(np.linspace(-reach, reach, _LEVELS))
        piled = real.searchsorted(low, "right") - 0.5, real.searchsorted(high) + 0.5
        levels = np.union1d(levels, np.clip(np.divide(piled, real.size), *levels[[0, -1]]))
        return levels, real[(levels * real.size).astype(int)]

    @cached_property
    def _correlations(self) -> Correlations:
        fit, pools = self.fit, self.fit.training.pools
        usual = self._amounts(fit.data.values.mean())
        return Correlations(
            self.steps.history,
            linalg.orth(fit.climatology.design.linear(self.steps), 1e-6),
            self.basis / np.sqrt(len(self.basis)),
            fit.data.cells.areas / fit.data.cells.areas.sum(),
            usual + 0.1 * usual.mean(),
            pools.around(np.arange(len(usual)), 2)[:, -1],
            [x.astype(np.float32) for x in self.drivers],
        )

    def _amounts(self, values: np.ndarray) -> np.ndarray:
        """From the lower limit if there is one, as shares of the values' span."""
        (low, high), span = self.fit.limits, self.fit.data.values.survey.span
        return np.maximum(values - low if np.isfinite(low) else high - values, 0) / span
