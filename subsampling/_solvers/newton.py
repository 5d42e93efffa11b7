"""A damped Newton solver for a smooth loss on rows in memory."""

import functools
from typing import NamedTuple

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
_MAX_HALVINGS = 40
# Until the rows have moved this far, the old Hessian still gains a digit or two a step.
_HESSIAN_KEEPS = 0.1
# A Hessian costs about as much as a step for every so many terms in a row.
_TERMS_FOR_EACH_STEP = 16


class Accuracy(NamedTuple):
    """How far a row may still move in the last step, as `Loss.moves` measures it."""

    tolerance: float
    most_steps: int = _MAX_STEPS
    # Whether to take short cuts, such as keeping a Hessian while that is cheaper than a new one.
    # The papers' methods must go on drawing the same rows for a seed, so their pilots take none.
    is_thrifty: bool = True


def newton(loss: Loss, problem: Problem, start: Array | None, accuracy: Accuracy) -> Solution:
    tolerance, triangle = accuracy.tolerance, problem.hessian
    # A new Hessian would gain about a factor of 30 a step, for the price of this many more.
    price = problem.rows.x.gram_cost / _TERMS_FOR_EACH_STEP if accuracy.is_thrifty else 0.0
    slow, since_hessian, previous = min(30 ** (-1 / (1 + price)), 0.5), 0.0, np.inf
    with np.errstate(all="ignore"):
        coefficients, point = _best_start(loss, problem, start)
        for _ in range(accuracy.most_steps):
            if triangle is None:
                triangle = _factored_hessian(loss, problem, point)
                since_hessian, previous = 0.0, np.inf
            inverse = functools.partial(solve_factored, triangle)
            step = loss.within_bounds(inverse(point.gradient + problem.pull), point, inverse)
            length, trial = _line_search(loss, problem, point, coefficients, step)
            if trial is None:
                if not since_hessian and triangle is not problem.hessian:
                    break
                triangle = None
                continue
            change, point = (trial.eta - point.eta) / length, trial
            coefficients = coefficients + length * step
            move = loss.moves(point.y, point.eta, change).max()
            drift = loss.drift(point.eta, change).max()
            # Near the edge of a power link's range, a tiny move still changes a row's mean.
            at_edge = loss.has_power_link and drift > 1e4 * tolerance
            # A Hessian that is too large makes steps short, so it must show that they shrink.
            is_sound = move <= 0.5 * previous < np.inf or (
                since_hessian <= _HESSIAN_KEEPS and triangle is not problem.hessian
            )
            if move <= tolerance and not at_edge and (is_sound or not move):
                return Solution(coefficients, True, triangle)
            since_hessian += drift
            is_stale = since_hessian > _HESSIAN_KEEPS and (price < 1 or drift > 3)
            if length < 1 or is_stale or move > slow * previous:
                triangle = None
            previous = move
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
