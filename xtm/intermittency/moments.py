"""The correlations of occurrence and of amount: over the map, between neighbours, and in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xtm.intermittency.persistence import WINDOWS

# Amounts that count as wet, as shares of a cell's mean: for a spell, and for an edge.
_WET, _TRACE = 0.5, 0.05
_POWER = 0.75  # of amounts, so that no single storm decides; but the map's total is taken as it is
_HIGH, _WEIGHT = (0.5, 1.5, 3.0), 3.0  # in sd of the total; on rare events, whose variance is small


class Correlations(NamedTuple):
    """Of records on the same steps.

    Attributes
    ----------
    history : (steps,)
    mean_basis, seasons : (steps, terms)
        Orthonormal regressors: of each cell's mean, and of the map's variance and correlations.
    areas, usual, beside : (cells,)
        Each cell's share of the map, its mean amount, and its nearest neighbour.
    drivers
        Each is (steps, cells), of another quantity.
    """

    history: np.ndarray
    mean_basis: np.ndarray
    seasons: np.ndarray
    areas: np.ndarray
    usual: np.ndarray
    beside: np.ndarray
    drivers: Sequence[np.ndarray]

    def of(self, amounts: np.ndarray) -> list[np.ndarray]:
        """From `amounts` (records, steps, cells), series whose local means are the correlations.

        Each is (moments, records, steps): of the map's wet share, of its total, with the
        neighbour, with the past, and with the drivers. The first two also describe their tails.
        """
        amounts = amounts.astype(np.float32)
        relative = amounts / self.usual.astype(np.float32)
        traces, wets = np.tanh(relative / _TRACE), np.tanh(relative / _WET)
        trace, wet, amount = map(self._standardized, (traces, wets, amounts**_POWER))
        total = self._standardized(amounts)
        both, areas = (wet, amount), self.areas.astype(np.float32)
        windows = WINDOWS * bool(self.history.any())
        products = (
            [((x @ areas) ** 2, square) for x, square in (wet, total)],
            [((x * x[..., self.beside]) @ areas, square) for x, square in (trace, amount)],
            [(self._lagged(x, *lags), square) for lags in windows for x, square in both],
            [((x * other) @ areas, square) for other in self.drivers for x, square in both],
        )
        shape = amounts.shape[:2]
        found = [np.reshape([self._ratio(*x) for x in each], (-1, *shape)) for each in products]
        all_dry, all_wet = np.exp(-2 * len(areas) * (traces @ areas)), (wets @ areas) ** 4
        level = total[0] @ areas
        scores = level / np.sqrt(self._seasonal(level**2).clip(0.1 * np.mean(level**2)) + 1e-30)
        high = [_WEIGHT * np.tanh(2 * (scores - threshold)) for threshold in _HIGH]
        of_wet, of_total = [found[0][0], _WEIGHT * all_dry, all_wet], [found[0][1], level**3, *high]
        return [np.array(of_wet), np.array(of_total), *found[1:]]

    def _standardized(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """About each record's own mean, with one size in all seasons; and their mean squares."""
        basis = self.mean_basis.astype(np.float32)
        values = values - basis @ (basis.T @ values)
        square = (values * values) @ self.areas.astype(np.float32)
        rms = np.sqrt(square)
        variance = self._seasonal(rms).clip(0.3 * rms.mean()) ** 2 + 1e-30
        variance *= np.mean(square / variance) + 1e-30
        return values / np.sqrt(variance[:, None], dtype=np.float32), square / variance

    def _lagged(self, values: np.ndarray, first: int, last: int) -> np.ndarray:
        weighted = values * self.areas.astype(np.float32)
        sums = np.pad(values, [(0, 0), (1, 0), (0, 0)]).cumsum(axis=1)
        rows = np.arange(values.shape[1])
        newest, oldest = (rows - np.minimum(lag, self.history) for lag in (first - 1, last))
        past = sums[:, newest] - sums[:, oldest]
        return np.einsum("rsc,rsc->rs", weighted, past) / (last + 1 - first)

    def _ratio(self, product: np.ndarray, square: np.ndarray) -> np.ndarray:
        """The linearized ratio, which a chance large value moves less than it does the product."""
        return product + self._seasonal(product) * (1 - square)

    def _seasonal(self, series: np.ndarray) -> np.ndarray:
        return self.seasons @ (series.mean(axis=0) @ self.seasons)
