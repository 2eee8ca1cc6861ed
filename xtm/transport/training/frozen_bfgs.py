"""The one search that must never change: that for the Gaussian model of values on a bound.

It runs when a saved model is conditioned on such values, and their Gibbs draws turn the least
change in its result into other fields. So neither we nor a release of scipy may alter its steps.
"""

import numpy as np

from xtm.transport.training.optimize import Objective, Optimum

_LONGEST_STEP = 1.5
_BACKTRACKS = 8
_ITERATIONS = 150


def minimize(
    objective: Objective,
    x: np.ndarray,
    inverse_hessian: np.ndarray,
    tolerance: float,
) -> Optimum:
    """BFGS with Powell's damping and a backtracking line search."""
    loss, gradient = objective(x)
    if not np.isfinite(loss):
        return Optimum(x, loss, inverse_hessian, converged=False)
    gain = np.inf
    for _ in range(_ITERATIONS):
        step = -inverse_hessian @ gradient
        promise = -0.5 * gradient @ step
        if promise < tolerance and (gain < tolerance or promise < 0.05 * tolerance):
            return Optimum(x, loss, inverse_hessian, converged=True)
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_BACKTRACKS):
            slope = gradient @ step
            new_loss, new_gradient = objective(x + step)
            if new_loss <= loss + 1e-4 * slope:
                break
            if -slope < tolerance:  # all that is left is below the size of the jumps
                return Optimum(x, loss, inverse_hessian, converged=True)
            step *= np.clip(-0.5 * slope / (new_loss - loss - slope), 0.1, 0.5)
        else:
            return Optimum(x, loss, inverse_hessian, converged=False)
        inverse_hessian = _updated(inverse_hessian, step, new_gradient - gradient)
        x, gain, loss, gradient = x + step, loss - new_loss, new_loss, new_gradient
    return Optimum(x, loss, inverse_hessian, converged=False)


def _updated(inverse_hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    expected = np.linalg.solve(inverse_hessian, step)
    curvature, assumed = step @ change, step @ expected
    if curvature < 0.2 * assumed:  # keeps the matrix positive definite
        share = 0.8 * assumed / (assumed - curvature)
        change = share * change + (1 - share) * expected
        curvature = step @ change
    left = np.eye(len(step)) - np.outer(step, change) / curvature
    return left @ inverse_hessian @ left.T + np.outer(step, step) / curvature
