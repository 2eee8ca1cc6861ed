"""The method of simulated moments (McFadden 1989), for parameters that follow the seasons."""

from collections.abc import Callable, Sequence

import numpy as np

Moments = Sequence[np.ndarray]  # in groups, each (moments, records, steps)

_PRIOR_SD, _SEASONAL_SD = 0.3, 0.1
_NUDGE, _ROUNDS, _BLOCKS = -0.05, 8, 20
_RIDGE = 0.05  # on the correlations among moments, which no model matches to the last digit
_FLOOR = 0.03  # on their variance at one step, or cells that are nearly alike would rule
_ROUGHLY = 0.1  # of a difference, as an error of the model: one that is vast must not rule the rest
_SETTLED = 1.0  # squared standard errors that are left to gain


def match_moments(
    real: Moments,
    simulate: Callable[[np.ndarray, bool], Moments],
    basis: np.ndarray,
    acting: np.ndarray,
) -> np.ndarray:
    """Effects (terms, parameters) on the `basis` (steps, terms), whose first term is constant.

    `simulate(effects, few)` gives the moments of records with fixed random numbers: of all, or of
    the first few. The differences from the real moments are regressed on the basis. Gauss-Newton
    steps then remove them, as far as a normal prior on the effects allows. Only the parameters
    that are `acting` (parameters,) can move the moments.
    """
    effects = np.zeros((basis.shape[1], parameters := len(acting)))
    base = simulate(effects, False)
    whitenings = [*map(_whitening, base)]

    def series(moments: Moments) -> np.ndarray:
        return np.vstack([w @ x.mean(axis=1) for w, x in zip(whitenings, moments, strict=True)])

    start = series(base)
    wanted, errors = _regressed(series(real) - start, basis)
    errors = np.hypot(errors, _ROUGHLY * wanted)
    if np.sum((wanted / errors) ** 2) < _SETTLED:
        return effects
    # A parameter acts at once, so its response to a seasonal term follows from that to a constant.
    few, first = series(simulate(effects, True)), np.eye(basis.shape[1], 1)
    responses = np.zeros((parameters, *few.shape))
    responses[acting] = [
        series(simulate(_NUDGE * first * x, True)) - few for x in np.eye(parameters)[acting]
    ]
    products = basis[:, :, None] * basis[:, None] / (_NUDGE * len(basis))
    slopes = np.tensordot(responses, products, 1).transpose(1, 2, 3, 0)
    slopes = (slopes / errors[..., None, None]).reshape(wanted.size, -1)
    precision = np.where(first, _PRIOR_SD, _SEASONAL_SD).repeat(parameters) ** -2

    def loss(left: np.ndarray, at: np.ndarray) -> float:
        return float(left @ left + precision @ at.ravel() ** 2)

    left, length = (wanted / errors).ravel(), 1.0
    for _ in range(_ROUNDS):
        pull = slopes.T @ left - precision * effects.ravel()
        step = np.linalg.solve(slopes.T @ slopes + np.diag(precision), pull)
        if step @ pull < _SETTLED:
            break
        step *= length
        trial = effects + step.reshape(effects.shape)
        moved = (series(simulate(trial, False)) - start) @ basis / len(basis)
        new = ((wanted - moved) / errors).ravel()
        slopes += np.outer(left - new - slopes @ step, step) / (step @ step)  # Broyden's update
        if loss(new, trial) < loss(left, effects):
            effects, left = trial, new
        else:
            length /= 2.5
    return effects


def _whitening(moments: np.ndarray) -> np.ndarray:
    """Those of one group are much alike, and it is their differences that say most."""
    flat = moments.reshape(len(moments), moments.shape[1] * moments.shape[2])
    flat = flat - flat.mean(axis=1, keepdims=True)
    covariance = flat @ flat.T / flat.shape[1]
    return np.linalg.inv(
        np.linalg.cholesky(covariance + np.diag(_RIDGE * covariance.diagonal() + _FLOOR))
    )


def _regressed(differences: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their coefficients (moments, terms), with standard errors from blocks of steps."""
    found = differences @ basis / len(basis)
    left, blocks = differences - found @ basis.T, min(_BLOCKS, len(basis))
    edges = np.linspace(0, len(basis), blocks, False).astype(int)
    sums = np.add.reduceat(left[..., None] * basis, edges, axis=1) / len(basis)
    # A few blocks may agree by chance. The moments have a variance of 1 at each step.
    return found, np.sqrt((blocks * np.sum(sums**2, axis=1) + 2 / len(basis)) / (blocks + 1))
