"""A family of skewed variables: u + skew √(1 + u²), standardized, for a standard normal u."""

import numpy as np

_MEAN_HYPERBOLA = 1.3545  # of √(1 + u²)


def skewed(plain: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    return (plain + skew * (np.sqrt(1 + plain**2) - _MEAN_HYPERBOLA)) / _sd(skew)


def unskewed(values: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    lifted = _sd(skew) * values + skew * _MEAN_HYPERBOLA
    return (lifted - skew * np.sqrt(lifted**2 + 1 - skew**2)) / (1 - skew**2)


def log_slope_of_skewed(plain: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    return np.log((1 + skew * plain / np.hypot(1, plain)) / _sd(skew))


def _sd(skew: np.ndarray | float) -> np.ndarray:
    return np.sqrt(1 + skew**2 * (2 - _MEAN_HYPERBOLA**2))
