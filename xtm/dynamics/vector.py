"""The amplitudes of a few patterns, each predicted from the past of them all."""

from dataclasses import dataclass, replace

import numpy as np

from xtm.layers.steps import Steps
from xtm.system.compiled import compiled

# The past is read as means over ever longer windows of lags, so that a long memory has few terms.
EDGES = np.array([0, 1, 2, 4, 8, 16, 32, 64])


@dataclass(frozen=True)
class VectorAutoregression:
    """A step with a short history uses a lower order, as a start from the stationary state asks.

    Attributes
    ----------
    coefficients : (orders, modes, terms)
        Order k reads k windows. The terms are the last step, its products with the cosine and
        sine of the year, and the other windows.
    widths : (windows,)
        How many modes are read in each.
    seasonal : int
        How many of them act differently by season.
    """

    coefficients: np.ndarray
    widths: tuple[int, ...]
    seasonal: int

    @property
    def memory(self) -> int:
        return int(EDGES[len(self.widths)])

    def orders(self, history: np.ndarray) -> np.ndarray:
        return np.searchsorted(EDGES[: len(self.widths)], history)

    def terms(self, amplitudes: np.ndarray, steps: Steps) -> np.ndarray:
        """(steps, terms)."""
        found = np.zeros((len(steps), self.coefficients.shape[2]))
        _read_all(np.ascontiguousarray(amplitudes), *self._context(steps), found)
        return found

    def predicted(self, terms: np.ndarray, history: np.ndarray) -> np.ndarray:
        orders, found = self.orders(history), np.zeros((len(terms), self.widths[0]))
        for order in np.unique(orders[orders > 0]):
            found[orders == order] = terms[orders == order] @ self.coefficients[order - 1].T
        return found

    def driven_by(self, innovations: np.ndarray, steps: Steps, known: int = 0) -> np.ndarray:
        """The amplitudes. The first `known` rows are amplitudes already."""
        amplitudes, orders = np.array(innovations, order="C"), self.orders(steps.history)
        _drive(amplitudes, *self._context(steps), self.coefficients, orders, known)
        return amplitudes

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """Of `driven_by`."""
        found, orders = np.array(values, order="C"), self.orders(steps.history)
        _drive_transposed(found, *self._context(steps), self.coefficients, orders)
        return found

    def up_to(self, order: int) -> "VectorAutoregression":
        terms = sum(self.widths[:order]) + 2 * self.seasonal
        coefficients = np.ascontiguousarray(self.coefficients[:order, :, :terms])
        return VectorAutoregression(coefficients, self.widths[:order], self.seasonal)

    def damped(self, factor: float) -> "VectorAutoregression":
        """It forgets faster by about `factor` a step."""
        lags = (EDGES[:-1] + 1 + EDGES[1:])[: len(self.widths)] / 2
        counts = [self.widths[0] + 2 * self.seasonal, *self.widths[1:]]
        return replace(self, coefficients=self.coefficients * factor ** np.repeat(lags, counts))

    def _context(self, steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        angles = 2 * np.pi * steps.phases[:, 0]
        return steps.history.astype(np.int64), angles, np.array(self.widths), self.seasonal


@compiled(inline="always")
def _read(
    amplitudes: np.ndarray,
    step: int,
    history: int,
    angle: float,
    widths: np.ndarray,
    seasonal: int,
    terms: np.ndarray,
) -> None:
    terms[:] = 0
    start = 0
    for window in range(len(widths)):
        share = 1 / (EDGES[window + 1] - EDGES[window])
        for lag in range(EDGES[window] + 1, min(EDGES[window + 1], history) + 1):
            for mode in range(widths[window]):
                terms[start + mode] += share * amplitudes[step - lag, mode]
        start += widths[window] + 2 * seasonal * (window == 0)
    cosine, sine = np.cos(angle), np.sin(angle)
    for mode in range(seasonal):
        terms[widths[0] + mode] = cosine * terms[mode]
        terms[widths[0] + seasonal + mode] = sine * terms[mode]


@compiled(nogil=True)
def _read_all(
    amplitudes: np.ndarray,
    history: np.ndarray,
    angles: np.ndarray,
    widths: np.ndarray,
    seasonal: int,
    terms: np.ndarray,
) -> None:
    for step in range(len(terms)):
        _read(amplitudes, step, history[step], angles[step], widths, seasonal, terms[step])


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _drive(
    amplitudes: np.ndarray,
    history: np.ndarray,
    angles: np.ndarray,
    widths: np.ndarray,
    seasonal: int,
    coefficients: np.ndarray,
    orders: np.ndarray,
    known: int,
) -> None:
    terms = np.empty(coefficients.shape[2])
    for step in range(known, len(amplitudes)):
        if orders[step]:
            _read(amplitudes, step, history[step], angles[step], widths, seasonal, terms)
            for mode in range(amplitudes.shape[1]):
                row, total = coefficients[orders[step] - 1, mode], 0.0
                for term in range(len(terms)):
                    total += row[term] * terms[term]
                amplitudes[step, mode] += total


@compiled(nogil=True, fastmath={"reassoc", "contract"})
def _drive_transposed(
    values: np.ndarray,
    history: np.ndarray,
    angles: np.ndarray,
    widths: np.ndarray,
    seasonal: int,
    coefficients: np.ndarray,
    orders: np.ndarray,
) -> None:
    terms = np.empty(coefficients.shape[2])
    for step in range(len(values) - 1, 0, -1):
        if not orders[step]:
            continue
        terms[:] = 0
        for mode in range(values.shape[1]):
            row, value = coefficients[orders[step] - 1, mode], values[step, mode]
            for term in range(len(terms)):
                terms[term] += row[term] * value
        cosine, sine, start = np.cos(angles[step]), np.sin(angles[step]), widths[0]
        for mode in range(seasonal):
            terms[mode] += cosine * terms[start + mode] + sine * terms[start + seasonal + mode]
        start = 0
        for window in range(len(widths)):
            share = 1 / (EDGES[window + 1] - EDGES[window])
            for lag in range(EDGES[window] + 1, min(EDGES[window + 1], history[step]) + 1):
                for mode in range(widths[window]):
                    values[step - lag, mode] += share * terms[start + mode]
            start += widths[window] + 2 * seasonal * (window == 0)
