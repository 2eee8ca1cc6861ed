"""The errors of one quantity's dependence: on other quantities, in time, and over the map."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from xtm.coupling.layer import NOW, TIMINGS, Coupling
from xtm.coupling.plain import nearest_sources
from xtm.dynamics.added import AddedMemory
from xtm.dynamics.patterns import Tiles
from xtm.layers.contract import Layer, forward, inverse
from xtm.layers.projection import Projection
from xtm.layers.training import mean_slopes_of
from xtm.model.model import Model
from xtm.modes.changed import ChangedModes
from xtm.uncertainty.simulation import Scores, Simulation, kept, posterior_sd

_MODES, _WINDOWS = 24, np.array([0, 1, 2, 4, 8, 16, 32])  # the windows' edges, in lags
# Prior sds: of a slope on a driver; of a window's effect; of the first mode's relative variance.
_OF_LINK, _OF_MEMORY, _OF_MODE = 0.3, 0.2, 2.0
_CELLS = 200  # whose autocorrelation is averaged
_MOST_MEMORY = 0.9  # of all effects together, which keeps them stable


@dataclass(frozen=True)
class Dependence:
    """Of the `model`, which is one of the quantities of the `simulation`."""

    model: Model
    simulation: Simulation

    def changed(
        self, generator: np.random.Generator, multipliers: np.ndarray, earlier: list[np.ndarray]
    ) -> tuple[tuple[Layer, ...], np.ndarray]:
        """Its structure, and the simulated anomalies under that and under the `earlier` ones."""
        steps, added, values = self.simulation.steps, list[Layer](), self._residuals
        if (memory := self._memory(generator)) is not None:
            values = memory.inverse(values, steps)
            values *= (factor := self._scores.sd / values.std(axis=0))
            added.append(replace(memory, sd=memory.sd * factor))
        added.insert(0, patterns := self._patterns(multipliers, values))
        outer, inner = self._parts
        if self.model.earlier:
            coupling = self._links(generator)
            outer, steps = (*outer[:-1], coupling), coupling.drive(earlier, steps)
        return (*outer, *added, *inner), inverse((*outer, patterns), values, steps)

    @cached_property
    def _parts(self) -> tuple[tuple[Layer, ...], tuple[Layer, ...]]:
        """The structure up to its coupling, and the rest."""
        structure = self.model.structure
        at = next((k + 1 for k, layer in enumerate(structure) if layer.is_driven), 0)
        return structure[:at], structure[at:]

    @cached_property
    def _residuals(self) -> np.ndarray:
        """What the other quantities leave of the anomalies."""
        anomalies = self.simulation.anomalies
        steps = self.model.driven(anomalies, self.simulation.steps)
        return forward(self._parts[0], anomalies[len(self.model.earlier)], steps)[0]

    @cached_property
    def _scores(self) -> Scores:
        return Scores.of(self._residuals, self.simulation)

    def _links(self, generator: np.random.Generator) -> Coupling:
        """With errors in each cell's slope on the nearest cell of each driver."""
        coupling, cells = self._coupling, len(self._scores.sd)
        size = posterior_sd(self._scores.independent_fields, _OF_LINK) / len(coupling.sizes) ** 0.5
        slopes = self._scores.errors(generator, len(coupling.sizes)) * size * coupling.sd
        places = np.tile(np.arange(cells), len(slopes)), self._nearest
        more = sparse.csr_array((slopes.ravel(), places), (cells, sum(coupling.sizes)))
        return coupling.adding({NOW: more}, 1.0)

    @cached_property
    def _coupling(self) -> Coupling:
        """If the fit found no link, there may yet be one with the quantity before."""
        if (coupling := self.model.coupling) is not None:
            return coupling
        cells, (*others, driver) = len(self._scores.sd), self.model.earlier
        empty = np.zeros(len(TIMINGS) * cells + 1, np.int64), np.empty(0, np.int32), np.empty(0)
        return Coupling((len(others),), (len(driver.cells.points),), np.ones(cells), *empty)

    @cached_property
    def _nearest(self) -> np.ndarray:
        drivers = [self.model.earlier[k].pools for k in self._coupling.drivers]
        return nearest_sources(drivers, self.model.cells.points).ravel()

    def _memory(self, generator: np.random.Generator) -> AddedMemory | None:
        """An autoregression on the means over windows of lags, from its posterior."""
        edges = _WINDOWS[self.simulation.training.history.max() >= _WINDOWS]
        if not len(widths := np.diff(edges)):
            return None
        information = self.simulation.count / widths
        sizes = posterior_sd(information, _OF_MEMORY)
        mean = np.add.reduceat(self._memory_left[: edges[-1]], edges[:-1]) * information * sizes**2
        effects = mean[:, None] + self._scores.errors(generator, len(widths)) * sizes[:, None]
        effects /= np.maximum(abs(effects).sum(axis=0) / _MOST_MEMORY, 1)
        by_lag = np.repeat(effects / widths[:, None], widths, axis=0)
        return AddedMemory(np.ones(effects.shape[1]), by_lag)

    @cached_property
    def _memory_left(self) -> np.ndarray:
        """By lag: the autocorrelation of the training innovations, which the fit has shrunk away.

        Each slow term of the mean has also taken 1 / n from it.
        """
        model, lags = self.model, range(1, _WINDOWS[-1] + 1)
        climatology, kept, values = model.climatology, model.training_fields(), model.map.anomalies
        design = climatology.design
        slow = sum(climatology.gains[: len(design.center) * (1 + design.bends) + design.trend])
        taken = (climatology.source == "cells") * (1 + slow) / self.simulation.count
        if model.map.is_abridged or len(values) != len(kept.step):
            return np.full(len(lags), taken)
        values = values[:, :: -(-values.shape[1] // _CELLS)]
        place = kept.step + kept.run.astype(int) * (kept.step.max() + 1 + len(lags))
        rows = (np.flatnonzero(place[lag:] - place[:-lag] == lag) for lag in lags)
        sums = [
            np.vdot(values[own], values[own + lag]) for lag, own in zip(lags, rows, strict=True)
        ]
        return taken + np.array(sums) / np.vdot(values, values)

    def _patterns(self, multipliers: np.ndarray, values: np.ndarray) -> ChangedModes:
        """It gives the leading amplitudes of the `values` the covariance T Tᵀ, in place of I."""
        modes, products, shares = self._modes
        errors = (multipliers @ products).reshape(shares.shape) * shares
        mixing = np.tril(errors, -1) + np.eye(len(errors))
        mixing *= (np.exp(errors.diagonal() / 2) / np.linalg.norm(mixing, axis=1))[:, None]
        return ChangedModes(modes, mixing * self._amplitude_sd / modes.weights(values).std(axis=0))

    @cached_property
    def _amplitude_sd(self) -> np.ndarray:
        return self._modes[0].weights(self._residuals).std(axis=0)

    @cached_property
    def _modes(self) -> tuple[Projection, np.ndarray, np.ndarray]:
        """With their amplitudes' products (fields, modes²), and the share of each one's error."""
        model, values = self.model, self._residuals - self._residuals.mean(axis=0)
        slopes = mean_slopes_of(model.margins, self.simulation.steps, values.shape[1])
        tiles = Tiles.of(model.pools, model.cells.areas, slopes)
        weights = tiles.on_cells(tiles.leading(tiles.averages(values), _MODES))
        amplitudes, ranks = weights(values), np.arange(1, len(weights) + 1)
        modes = Projection.onto(np.linalg.lstsq(amplitudes, values)[0], weights)
        products = (amplitudes[:, :, None] * amplitudes[:, None]).reshape(len(values), -1)
        products -= products.mean(axis=0)
        prior_sd = _OF_MODE / np.sqrt(np.outer(ranks, ranks))
        variance = self.simulation.variance(products).reshape(prior_sd.shape)
        return modes, products, kept(variance, prior_sd)
