"""Quasi-Newton passes over the full data, preconditioned by the subsample.

Steps are taken in the subsample's whitened coordinates γ, with theta = start + whitener·γ.
"""

from dataclasses import replace

import numpy as np

from subsampling._blocks.design import Design
from subsampling._fitting.guidance import (
    bend_correction,
    carried,
    flat_theta,
    is_wild,
    safe_thinning,
    unfinished,
)
from subsampling._fitting.objective import Objective, Point, safe_inverse
from subsampling._fitting.outcome import MAX_PASSES, Outcome
from subsampling._fitting.yardstick import Yardstick
from subsampling._inference.sandwich import Curvature
from subsampling._inference.weighted import Weighted
from subsampling._linalg import inverse_root
from subsampling._run import Run
from subsampling._typing import Array

# Up to this many columns, exact Hessians save more in passes than they cost.
_CHEAP_HESSIAN = 24
_CHEAP_GRAM = 64
# If one uncertain row has more leverage than this, the subsample's Hessian is not trusted.
_SHAKY_LEVERAGE = 0.25


def refine_smooth(
    design: Design,
    guide: Weighted,
    found: Curvature,
    theta: Array,
    variances: Array,
    tol: float,
    cap: int | None,
    run: Run,
    *,
    is_patched: bool,
) -> Outcome:
    """`guide` is the subsample at `theta`, and `found` its curvature there.

    `variances` are estimates for the full-data coefficients, NaN where there is none. A subsample
    `is_patched` if rows were added to it to make it identify the model.
    """
    loss, whitener = found.loss, found.span.whitener
    objective = Objective(design, loss, found.span, run)
    leverage = found.leverage(guide, loss.score(guide.y, guide.eta)[1])
    uncertain = leverage * (guide.count - guide.block.frequency)
    is_poor = is_patched or bool(uncertain.max() > _SHAKY_LEVERAGE)
    is_cheap = design.width <= (_CHEAP_GRAM if loss.is_least_squares else _CHEAP_HESSIAN)
    # Under a cap the first step is the subsample's own, which is the one-step estimator.
    always_exact = is_cheap and cap is None
    inverse = safe_inverse(found.root, None if loss.is_canonical else found.observed)
    in_errors = Yardstick(design, guide, found, variances)
    limit, is_steered = cap or MAX_PASSES, False

    if always_exact or is_patched or (is_poor and cap != 1):
        point = objective(theta, True)
    elif cap is None and (thinning := safe_thinning(design, leverage, run)):
        point = objective(theta, True, thinning)
        if point.inverse_hessian is not None and _agree(point.inverse_hessian, inverse):
            inverse, is_steered = point.inverse_hessian, True
        point = replace(point, inverse_hessian=None)
    else:
        point = objective(theta, False)
    may_restart = True
    if is_wild(point, guide, found) and objective.passes < limit:
        flat, may_restart = objective(flat_theta(theta, guide, found), True), False
        if flat.is_valid and not (point.is_valid and point.value < flat.value):
            point = flat
    if not point.is_valid:
        return Outcome(theta, False, objective.passes, np.full(found.bread.shape, np.nan))

    previous_size, stalls = np.inf, 0
    while True:
        is_exact = point.inverse_hessian is not None
        inverse = inverse if point.inverse_hessian is None else point.inverse_hessian
        is_poor &= not is_exact
        step = inverse @ point.gradient
        # Where one step would remove much of the loss, the scores say nothing about the errors.
        is_settled = loss.is_least_squares or point.gradient @ step < 1e-3 * point.size
        size = in_errors(step, inverse, point.spread if is_settled else 0.0)
        is_solved = (
            is_exact and loss.is_least_squares and _one_step_suffices(found, inverse, size, tol)
        )
        # A short step proves little if its curvature is doubtful, or if the steps barely shrink:
        # a far-out row can have a steep loss that is all but spent.
        is_trusted = not is_poor and (size < 0.5 * previous_size or size < tol / 100)
        if is_solved or (size < tol and is_trusted):
            return Outcome(point.theta + whitener @ step, True, objective.passes)

        stalls += size > 0.5 * previous_size
        # Near the optimum an exact Hessian no longer changes.
        is_far = size > (3 if always_exact else 30)
        wants_exact = is_poor or stalls >= 2 - always_exact or (is_exact and is_far)
        is_steered &= objective.passes == 1
        if is_steered:
            step = step + bend_correction(guide, found, inverse, step)
        trial = _line_search(objective, point, whitener @ step, step, wants_exact, limit)
        if trial is None:
            return unfinished(guide, found, point.theta, step, objective.passes)
        if trial is point and may_restart and objective.passes < limit:
            flat, may_restart = objective(flat_theta(theta, guide, found), True), False
            if flat.is_valid:
                point, previous_size = flat, np.inf
                continue
        if trial is point:
            return unfinished(guide, found, point.theta, step, objective.passes, take_step=False)
        moved = found.span.coordinates(trial.theta - point.theta)
        if moved @ moved < 0.25 * (step @ step):
            stalls = 2
        elif trial.inverse_hessian is not None:
            stalls = 0
        if is_steered and not stalls:
            inverse = carried(inverse, guide, found, trial.theta)
        else:
            inverse = _bfgs(inverse, moved, point.gradient - trial.gradient)
        point, previous_size = trial, size


def _one_step_suffices(found: Curvature, inverse: Array, size: float, tol: float) -> bool:
    """A Newton step solves least squares, up to the rounding of the Hessian."""
    if not found.span.well_conditioned or np.linalg.cond(inverse) > 1e3:
        return False
    return 1e-6 * size < tol


def _line_search(
    objective: Objective, point: Point, direction: Array, step: Array, exact: bool, limit: int
) -> Point | None:
    """A lower point; `None` if no pass is left to try one, and `point` if every trial failed."""
    if objective.passes >= limit:
        return None
    slope, length = float(point.gradient @ step), 1.0
    while objective.passes < limit and length > 1e-12:
        trial = objective(point.theta + length * direction, exact)
        rise = trial.value - point.value
        if trial.is_valid and rise <= 1e-13 * point.size - 1e-4 * length * slope:
            return trial
        # The minimum of the parabola through both values, unless that is too timid or too bold.
        guess = 0.5 * slope * length / (rise + slope * length) if trial.is_valid else 0.3
        length *= float(np.clip(guess, 0.1, 0.5))
        exact = True
    return point


def _bfgs(inverse: Array, moved: Array, change: Array) -> Array:
    curvature = moved @ change
    if not curvature > 1e-10 * np.linalg.norm(moved) * np.linalg.norm(change):
        return inverse
    mapped = inverse @ change
    cross = np.outer(mapped, moved)
    factor = 1 + change @ mapped / curvature
    return inverse + (factor * np.outer(moved, moved) - cross - cross.T) / curvature


def _agree(inverse: Array, other: Array) -> bool:
    root = inverse_root(other)
    values = np.linalg.eigvalsh(root.T @ inverse @ root)
    return bool(values[0] > 0.4 and values[-1] < 2.5)
