"""A damped Newton solver for a smooth loss on rows in memory."""

import functools

import numpy as np

from subsampling._linalg import SAFE_CONDITION, factor, solve_factored
from subsampling._losses.base import Loss
from subsampling._losses.predictors import trace
from subsampling._losses.weighted import Weighted, Weights
from subsampling._solvers.problem import Problem, Solution
from subsampling._solvers.several import ridged_by_column
from subsampling._typing import Array
from subsampling.exceptions import DataError

_MAX_STEPS = 200
# With a linear term there may be no minimum, and where there is one the start is near it.
_MAX_ASSISTED_STEPS = 40
_MAX_HALVINGS = 40
# Until the rows have moved this far, the old Hessian still gains a digit or two a step.
_HESSIAN_KEEPS = 0.1


def newton(loss: Loss, problem: Problem, start: Array | None, tolerance: float) -> Solution:
    """Step until no row moves by more than `tolerance`, as `Loss.moves` measures it."""
    with np.errstate(all="ignore"):
        coefficients, point = _best_start(loss, problem, start)
        since_hessian = np.inf
        for _ in range(_MAX_ASSISTED_STEPS if np.ndim(problem.pull) else _MAX_STEPS):
            if since_hessian > _HESSIAN_KEEPS:
                triangle, since_hessian = _factored_hessian(loss, problem, point), 0.0
            inverse = functools.partial(solve_factored, triangle)
            step = loss.within_bounds(inverse(point.gradient + problem.pull), point, inverse)
            length, trial = _line_search(loss, problem, point, coefficients, step)
            if trial is None:
                break
            change, point = (trial.eta - point.eta) / length, trial
            coefficients = coefficients + length * step
            move, drift = (
                loss.moves(point.y, point.eta, change).max(),
                loss.drift(point.eta, change),
            )
            # Near the edge of a power link's range, a tiny move still changes a row's mean.
            at_edge = loss.has_power_link and drift.max() > 1e4 * tolerance
            if move <= tolerance and not at_edge:
                return Solution(coefficients, True)
            since_hessian += drift.max() if length == 1 else np.inf
    return Solution(coefficients, False)


def _at(loss: Loss, problem: Problem, coefficients: Array) -> Weighted:
    return Weighted.at(loss, problem.rows, coefficients, Weights(problem.weights))


def _best_start(loss: Loss, problem: Problem, start: Array | None) -> tuple[Array, Weighted]:
    rows, found = problem.rows, []
    if start is not None:
        point = _at(loss, problem, start)
        found.append((point.sum(point.value), start, point))
        if np.ndim(problem.pull) and np.isfinite(found[0][0]):
            return start, point
    for values in loss.starts(rows.y, rows.offset, problem.mass):
        # No fit to these values is likely to beat a start that beats the values themselves.
        if start is None or not found[0][0] < problem.mass @ loss.value(
            rows.y, rows.add_offset(np.array(values))
        ):
            point = _at(loss, problem, coefficients := problem.nearest(values))
            found.append((point.sum(point.value), coefficients, point))
    valid = [each for each in found if np.isfinite(each[0])]
    if not valid:
        raise DataError(
            f"No start was found at which the {loss.describe().get('link')} link gives a valid "
            "mean in every row. Add an intercept, or use another link."
        )
    return min(valid, key=lambda each: each[0])[1:]


def _line_search(
    loss: Loss, problem: Problem, point: Weighted, coefficients: Array, step: Array
) -> tuple[float, Weighted | None]:
    ceiling = point.sum(point.value) + 1e-13 * point.sum(np.abs(point.value))
    gain = np.sum(problem.pull * step)
    for halvings in range(_MAX_HALVINGS):
        length = 0.5**halvings
        trial = _at(loss, problem, coefficients + length * step)
        # A value that is NaN, from a step out of the valid range, fails this test too.
        if trial.sum(trial.value) - length * gain <= ceiling:
            return length, trial
    return 0.0, None


def _factored_hessian(loss: Loss, problem: Problem, point: Weighted) -> Array:
    """The observed information where it is safely positive, and otherwise the expected."""
    x, mass = problem.rows.x, point.mass
    if not loss.is_canonical:
        observed = x.gram(-mass * loss.slope(point.y, point.eta)).matrix()
        triangle, condition = factor(observed, overwrite=True)
        if condition <= SAFE_CONDITION:
            return triangle
    typical = point.sum(trace(point.h)) / point.sum(1.0)
    if point.eta.ndim == 1 and np.ptp(point.h) <= 1e-6 * np.min(point.h):
        # At a start with the same mean in every row, the rows' own factor serves.
        return problem.triangle * np.sqrt(typical)
    information = x.gram(mass * point.h)
    if loss.predictors > 1:
        return ridged_by_column(information.matrix(), problem.triangle, typical)
    triangle, condition = factor(information.matrix(), overwrite=True)
    # Directions with only saturated rows have no curvature left, and must not take wild steps.
    ridge = 1e-14 * len(triangle) * typical
    least = (100 * ridge) * problem.triangle.diagonal() ** 2
    is_sound = condition < np.inf and (triangle.diagonal() ** 2 > least).all()
    while not is_sound and 0 < ridge < typical:
        ridged = x.gram(ridge * mass).matrix()
        ridged += information.matrix()
        triangle, condition = factor(ridged, overwrite=True)
        is_sound, ridge = condition < np.inf, 100 * ridge
    return triangle if is_sound else problem.triangle
