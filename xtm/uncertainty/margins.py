"""The errors of one quantity's margins: each cell's shape, spread, mean and forced response."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from xtm.geometry.pooling import Pool
from xtm.layers.contract import Layer, inverse
from xtm.layers.covariates import Covariates
from xtm.margins.borrowed import BorrowedResponse
from xtm.margins.climatology import Climatology
from xtm.margins.extrapolation import Beyond, SlopeBeyond, changes_of_slope
from xtm.margins.response import orthonormalized
from xtm.margins.shape import SCORES, Shape
from xtm.margins.varying import VaryingSpread
from xtm.model.model import Model
from xtm.system.products import product
from xtm.uncertainty.simulation import Scores, Simulation, kept, posterior_sd

# Prior sds, of logs: of a cell's sd about those nearby; of its change with a season or a forcing;
# and of the slope of the quantiles, for each sd from the mean.
_OF_DETAIL, _OF_CHANGE, _OF_TAILS = 0.3, 0.15, 0.2
_NEARBY = 16  # cells a knot
_PIECES = np.diff(special.ndtr(np.r_[-np.inf, SCORES[1:-1], np.inf]))  # their shares of the values


@dataclass(frozen=True)
class Margins:
    """Of the `model`, which is one of the quantities of the `simulation`."""

    model: Model
    simulation: Simulation

    def changed(
        self, generator: np.random.Generator, multipliers: np.ndarray, anomalies: np.ndarray
    ) -> tuple[Layer, ...]:
        """Its margins, above a structure that has changed the simulated ones into `anomalies`."""
        (*outer, climatology), inner = self._parts
        assert isinstance(climatology, Climatology)
        design, steps = climatology.design, self.simulation.steps
        inner = (*inner, self._shape(generator))
        of_cycles, of_forcing = self._log_sd(multipliers)
        found = inverse(inner, anomalies, steps)
        errors = self._mean(multipliers, found) * np.exp(of_cycles[0])
        # The errors of the shape and the structure are not to count again in the mean and the sd.
        of_cycles[0] += np.log(self._scores.sd / found.std(axis=0) / self._widening)
        moved = self._values.mean(axis=0) - np.exp(of_cycles[0]) * found.mean(axis=0)
        errors[0] += moved * np.exp(climatology.log_sd[0]) * climatology.inflation
        mean, log_sd = climatology.mean + errors, climatology.log_sd + of_cycles
        changed: list[Layer] = [replace(climatology, mean=mean, log_sd=log_sd)]
        if design.center:
            response = errors[1 + 2 * sum(design.harmonics) :]
            # What is borrowed out there does not rest on the data's slopes.
            share = sum(layer.share for layer in outer if isinstance(layer, BorrowedResponse))
            slopes = self._slopes_beyond(generator, len(response))
            beyond = SlopeBeyond(design, (1 - share) * slopes - share * response)
            outer = [_steeper(layer, response + beyond.response) for layer in outer]
            changed = [beyond, *changed, VaryingSpread(self._covariates, of_forcing)]
        return *(_moved(layer, generator) for layer in outer), *changed, *inner

    def errors_of_mean(self, generator: np.random.Generator, count: int) -> list[np.ndarray]:
        """So many draws (terms, cells) of the errors of the climatology's coefficients."""
        multipliers = (self.simulation.multipliers(generator) for _ in range(count))
        return [self._mean(each, self._values) for each in multipliers]

    @cached_property
    def _parts(self) -> tuple[tuple[Layer, ...], tuple[Layer, ...]]:
        """The margins up to the climatology, and the rest."""
        margins = self.model.margins
        at = next(k + 1 for k, layer in enumerate(margins) if isinstance(layer, Climatology))
        return margins[:at], margins[at:]

    @cached_property
    def _values(self) -> np.ndarray:
        """What the climatology leaves."""
        anomalies = self.simulation.anomalies[len(self.model.earlier)]
        return inverse(self._parts[1], anomalies, self.simulation.steps)

    @cached_property
    def _scores(self) -> Scores:
        return Scores.of(self._values, self.simulation)

    def _shape(self, generator: np.random.Generator) -> Shape:
        """A piece of the quantile function that holds m values has an error of 1 / √m in slope.

        The warp is fitted to all cells together, so the map's mean error has a prior of its own.
        """
        scores, prior_sd = self._scores, _OF_TAILS * abs(SCORES[1:] + SCORES[:-1]) / 2
        values = scores.independent_fields * _PIECES
        local, cells = posterior_sd(values, prior_sd), scores.independent_cells
        logs = scores.local_errors(generator, len(values)) * local[:, None]
        lacking = posterior_sd(values * cells, prior_sd / 2) ** 2 - local**2 / cells
        common = generator.normal(0, np.sqrt(lacking.clip(0)))
        rises = np.diff(SCORES)[:, None] * np.exp((logs + common[:, None]).clip(-1, 1))
        knots = np.pad(rises.cumsum(axis=0), [(1, 0), (0, 0)])
        return Shape(np.ascontiguousarray((knots - knots[len(knots) // 2]).T, np.float32))

    def _log_sd(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Errors in the climatology's coefficients, and in the effects of the `_covariates`."""
        basis, to_terms, shares = self._spread_terms
        errors = product((basis * multipliers[:, None]).T, self._scores.squares) * shares
        errors[0] += (self._detail - 1) * (errors[0] - self._nearby(errors[0]))
        of_cycles, of_forcing = np.split(to_terms @ errors, [len(self.model.climatology.log_sd)])
        return of_cycles, of_forcing.astype(np.float32)

    @cached_property
    def _spread_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An orthonormal basis at the simulated steps, its terms, and each error's share."""
        simulation, design = self.simulation, self.model.climatology.design
        terms = design.of_spread(simulation.training)
        if design.center:
            terms = np.hstack([terms, self._covariates.at(simulation.training)])
        to_terms = orthonormalized(terms)[1] * np.sqrt(len(terms))
        shares = kept(simulation.variance(self._scores.squares), _OF_CHANGE)
        shares = np.vstack([np.ones(len(shares)), *[shares] * (to_terms.shape[1] - 1)])
        return terms[simulation.rows] @ to_terms, to_terms, shares

    @cached_property
    def _covariates(self) -> Covariates:
        return Covariates((0, 0), *self.model.climatology.design.ends, curves=1)

    @cached_property
    def _nearby(self) -> Pool:
        return self.model.pools.nearest(_NEARBY)

    @cached_property
    def _detail(self) -> np.ndarray:
        """(cells,): the share of the error of a cell's own sd that pooling leaves."""
        squares = self._scores.squares
        return kept(self.simulation.variance(squares - self._nearby(squares.T).T), _OF_DETAIL)

    def _mean(self, multipliers: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(terms, cells): the errors of its coefficients, if the record was like those `values`.

        So an alternative with a longer memory has a mean that is less sure.
        """
        (basis, to_terms), departures = self._mean_terms, Scores.of(values, self.simulation).values
        return to_terms @ product((basis * multipliers[:, None]).T, departures * self._sd)

    @cached_property
    def _mean_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """As `_spread_terms`. A trend may hide in its noise, so a slope keeps its whole error."""
        climatology, simulation = self.model.climatology, self.simulation
        design, terms = climatology.design, climatology.design.of_mean(simulation.training)
        gains = np.append(np.ones(1 + 2 * sum(design.harmonics)), climatology.gains)
        gains[: design.linear(simulation.training[:1]).shape[1]] = climatology.source == "cells"
        present, to_terms = orthonormalized(terms)
        to_terms = to_terms * np.sqrt(len(terms) * gains[present] ** 0.5)
        return terms[simulation.rows] @ to_terms, to_terms

    @cached_property
    def _sd(self) -> np.ndarray:
        """Of the latent values, at the simulated steps."""
        climatology = self.model.climatology
        return self._scores.sd * climatology.at(self.simulation.steps, climatology.inflation).sd

    @cached_property
    def _widening(self) -> np.ndarray:
        """The fitted model's spread includes the error of its mean. An alternative's does not."""
        terms = np.sum(np.mean(self._mean_terms[0] ** 2, axis=0) ** 2)
        return np.sqrt(1 + np.minimum(terms * self.simulation.variance(self._scores.values), 0.5))

    def _slopes_beyond(self, generator: np.random.Generator, terms: int) -> np.ndarray:
        """(terms, cells): by how much the slopes change beyond the fitted range."""
        climatology, values = self.model.climatology, self._scores.values
        count, first = len(climatology.design.center), len(climatology.mean) - terms
        sizes = changes_of_slope(climatology.mean[first : first + count])
        patterns = product(generator.standard_normal((count, len(values))), values)
        return np.pad(sizes * patterns / np.sqrt(len(values)), [(0, terms - count), (0, 0)])


def _moved(layer: Layer, generator: np.random.Generator) -> Layer:
    """A borrowed response, by as much as the priors disagree."""
    if not isinstance(layer, BorrowedResponse):
        return layer
    error = np.tensordot(generator.standard_normal(len(layer.errors)), layer.errors, 1)
    return replace(layer, response=layer.response + error)


def _steeper(layer: Layer, change: np.ndarray) -> Layer:
    """A layer that extrapolates under a warp holds the response too."""
    if isinstance(layer, Beyond) and not isinstance(layer, SlopeBeyond):
        return replace(layer, response=layer.response + change)
    return layer
