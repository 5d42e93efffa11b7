"""A damped Newton solver for a smooth loss on rows in memory."""

import numpy as np

from subsampling._linalg import inverse_root, invert_triangle, safe_cholesky
from subsampling._losses.base import Loss, Problem, Solution
from subsampling._typing import Array

_MAX_STEPS = 200
_MAX_HALVINGS = 40
# After a move this small, the Hessian is as good as new.
_HESSIAN_KEEPS = 2e-3


def newton(loss: Loss, problem: Problem, start: Array, tolerance: float) -> Solution:
    """Step until no row's η moves by more than `tolerance`.

    For the power links η is in the response's units, so moves count relative to its mean size.

    Saturated rows are left out of that test. Under separation they go on moving for ever, while
    the coefficients that the other rows identify converge.
    """
    z, y, weights = problem.z, problem.y, problem.weights
    coefficients = start.copy()
    eta = z @ coefficients + problem.offset
    u, h, values = loss.score_and_value(y, eta)
    value = weights @ values
    largest_move = np.inf
    for _ in range(_MAX_STEPS):
        if largest_move > _HESSIAN_KEEPS:
            root = _inverse_root_of_hessian(loss, problem, eta, h)
        step = root @ ((weights * u) @ z @ root)
        move = z @ step
        noise = 1e-13 * (weights @ np.abs(values))
        for halvings in range(_MAX_HALVINGS):
            length = 0.5**halvings
            trial = eta + length * move
            u, h, values = loss.score_and_value(y, trial)
            # A value that is NaN, from a step out of the valid range, fails this test too.
            if weights @ values <= value + noise:
                break
        else:
            return Solution(coefficients, False)
        coefficients += length * step
        eta, value = trial, weights @ values
        moves = np.abs(move) / (np.abs(eta).mean() if loss.has_power_link else 1.0)
        largest_move = moves.max()
        if largest_move <= tolerance or not ((moves > tolerance) & ~loss.saturated(y, eta)).any():
            return Solution(coefficients, True)
    return Solution(coefficients, False)


def _inverse_root_of_hessian(loss: Loss, problem: Problem, eta: Array, h: Array) -> Array:
    """The observed information where it is safely positive, and otherwise the expected."""
    z, weights = problem.z, problem.weights
    if not loss.is_canonical:
        observed = (z.T * (-weights * loss.slope(problem.y, eta))) @ z
        if (np.diag(observed) > 0).all() and (triangle := safe_cholesky(observed)) is not None:
            return invert_triangle(triangle)
    if np.ptp(h) <= 1e-6 * h.min():
        # At a start with the same mean in every row, z is already white.
        return np.eye(z.shape[1]) / np.sqrt(h.mean())
    scaled = z * np.sqrt(weights * h)[:, None]
    information = scaled.T @ scaled
    # Directions with only saturated rows have no curvature left, and must not take wild steps.
    information[np.diag_indices_from(information)] += 1e-14 * np.trace(information)
    return inverse_root(information)
