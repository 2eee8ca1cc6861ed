"""scipy's BFGS searches, preconditioned so that one can go on where another left off."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

_ITERATIONS = 150
_LONGEST_STEP = 3.0  # on the search scale; a longer one is turned back without being tried
_SERIAL_SIZE = 16


class Optimum(NamedTuple):
    x: np.ndarray
    loss: float
    inverse_hessian: np.ndarray
    converged: bool


Minimizer = Callable[[Objective, np.ndarray, np.ndarray, float], Optimum]


class _Converged(Exception):
    pass


def _root(inverse_hessian: np.ndarray) -> np.ndarray:
    """Cholesky's. After a search along a flat ridge, round-off may leave only the diagonal."""
    try:
        return np.linalg.cholesky(inverse_hessian)
    except np.linalg.LinAlgError:
        return np.diag(np.sqrt(abs(np.diag(inverse_hessian))))


def minimize(
    objective: Objective, x: np.ndarray, inverse_hessian: np.ndarray, tolerance: float
) -> Optimum:
    """Descend until both the last gain and the predicted one are under `tolerance`.

    The objective is infinite where it cannot be computed. The best point seen is returned.
    """
    loss, gradient = objective(x)
    if not np.isfinite(loss) or not len(x):
        return Optimum(x, loss, inverse_hessian, converged=not len(x))
    root, hessian = _root(inverse_hessian), optimize.BFGS("damp_update", init_scale=1)
    hessian.initialize(len(x), "hess")
    best, gradient, gain = np.zeros(len(x)), root.T @ gradient, np.inf

    def at(u: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective at x + root @ u."""
        nonlocal best, loss, gradient, gain
        step, new_loss, new_gradient = u - best, np.inf, gradient
        if step.any() and abs(root @ step).max() <= _LONGEST_STEP:
            new_loss, raw = objective(x + root @ u)
            new_gradient = root.T @ raw
        slope = abs(gradient @ step)
        if np.isinf(new_loss):  # a rise from which the line search backs off
            new_loss, new_gradient = loss + slope, gradient
        if new_loss < loss:
            hessian.update(step, new_gradient - gradient)
            best, gain, loss, gradient = u.copy(), loss - new_loss, new_loss, new_gradient
        elif 0 < slope < tolerance:  # all that is left is below the size of the objective's jumps
            raise _Converged
        promise = gradient @ np.linalg.solve(hessian.get_matrix(), gradient) / 2
        if promise < tolerance * (1 if gain < tolerance else 0.05):
            raise _Converged
        return new_loss, new_gradient

    # SLSQP is damped BFGS, and needs the fewest evaluations. On larger problems it wakes BLAS
    # threads that then spin against torch's, as L-BFGS-B does on any.
    method = "SLSQP" if len(x) <= _SERIAL_SIZE else "BFGS"
    try:
        limits = {"tol": 1e-3 * tolerance, "options": {"maxiter": _ITERATIONS}}
        converged = optimize.minimize(at, best, jac=True, method=method, **limits).success
    except _Converged:
        converged = True
    inverse_hessian = root @ np.linalg.solve(hessian.get_matrix(), root.T)
    return Optimum(x + root @ best, loss, inverse_hessian, bool(converged))
