"""A rising quadratic spline with a shift and three slopes, all linear in some terms.

Its value at 0 is the shift. Its slope is linear between −2, 0 and 2, and constant beyond. So it can
change a normal's location, its scale, and each of its tails.

`terms` are (steps, terms), and `effects` (terms, 4, columns): on the shift, and on the lower, the
middle and the upper slope, less 1.
"""

import numpy as np

from xtm.system.compiled import compiled

PARAMETERS = 4
_KNOT, _FARTHEST = 2.0, 4.0  # in sd; a value counts as no larger in a score
_FLATTEST, _STEEPEST = 0.3, 3.0


def scores(x: np.ndarray) -> np.ndarray:
    """(..., 4, columns): a standard normal's, for the shift and the three slopes."""
    size = np.minimum(abs(x), _FARTHEST)
    inside = np.minimum(size, _KNOT) / _KNOT
    outer = (size - _KNOT * inside * (1 - inside / 2)) * size - inside
    lower = outer * (x < 0)
    return np.stack([np.copysign(size, x), lower, size**2 - 1 - outer, outer - lower], axis=-2)


def _orthogonal() -> tuple[np.ndarray, np.ndarray]:
    nodes = np.linspace(-7, 7, 1401)
    weights = np.exp(-(nodes**2) / 2) * 0.01 / np.sqrt(2 * np.pi)
    changes = np.array([[1, 0, 0, 0], [0, 1, 1, 1], [0, -1, 0, 1], [0, 1, 0, 1]])
    of_changes = changes @ scores(nodes)
    changes = np.linalg.solve(np.linalg.cholesky(weights * of_changes @ of_changes.T), changes)
    return changes, changes @ scores(nodes) @ weights


# Rows that change the location, the scale, the skewness and the tail weight, each with unit
# information and orthogonal to the others; and the means of their scores.
CHANGES, MEAN_SCORES = _orthogonal()


def spline(plain: np.ndarray, terms: np.ndarray, effects: np.ndarray) -> np.ndarray:
    return _spline(np.ascontiguousarray(plain, float), *_typed(terms, effects))


def inverse_spline(
    values: np.ndarray, terms: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With the slopes of `spline` there."""
    return _inverse_spline(np.ascontiguousarray(values, float), *_typed(terms, effects))


def _typed(terms: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    flat = effects.reshape(len(effects), -1)
    return np.ascontiguousarray(terms, float), np.ascontiguousarray(flat, np.float32)


@compiled(nogil=True)
def _parameters(terms: np.ndarray, effects: np.ndarray, found: np.ndarray) -> None:
    """Of one step, into `found` (4, columns)."""
    flat = found.reshape(-1)
    flat[:] = 0
    for term in range(len(terms)):
        weight, row = terms[term], effects[term]
        for k in range(len(flat)):
            flat[k] += weight * row[k]
    slopes = flat[found.shape[1] :]
    for k in range(len(slopes)):
        slopes[k] = min(max(1 + slopes[k], _FLATTEST), _STEEPEST)


@compiled(nogil=True, error_model="numpy")
def _spline(plain: np.ndarray, terms: np.ndarray, effects: np.ndarray) -> np.ndarray:
    values, at = np.empty_like(plain), np.empty((PARAMETERS, plain.shape[1]))
    for step in range(len(plain)):
        _parameters(terms[step], effects, at)
        for k in range(plain.shape[1]):
            x = plain[step, k]
            middle, outer = at[2, k], at[3, k] if x > 0 else at[1, k]
            inside = min(abs(x), _KNOT)
            rise = (middle + (outer - middle) * inside / (2 * _KNOT)) * inside
            values[step, k] = at[0, k] + np.copysign(rise + outer * (abs(x) - inside), x)
    return values


@compiled(nogil=True, error_model="numpy")
def _inverse_spline(
    values: np.ndarray, terms: np.ndarray, effects: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    plain, slopes = np.empty_like(values), np.empty_like(values)
    at = np.empty((PARAMETERS, values.shape[1]))
    for step in range(len(values)):
        _parameters(terms[step], effects, at)
        for k in range(values.shape[1]):
            y = values[step, k] - at[0, k]
            middle, outer = at[2, k], at[3, k] if y > 0 else at[1, k]
            inside = np.minimum(abs(y), (middle + outer) * _KNOT / 2)
            slope = np.sqrt(middle**2 + 2 * (outer - middle) * inside / _KNOT)
            size = 2 * inside / (middle + slope) + (abs(y) - inside) / outer
            plain[step, k], slopes[step, k] = np.copysign(size, y), slope
    return plain, slopes
