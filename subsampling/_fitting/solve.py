"""The route from an objective and a stopping rule to a solution."""

import functools
from dataclasses import replace

import numpy as np

from subsampling._effects.base import Slopes
from subsampling._fitting.rounds import Guided
from subsampling._fitting.sizes import is_small, squares_pilot_size
from subsampling._fitting.solution import Solution
from subsampling._fitting.stopping import FIXED_STREAM, OneDraw, Stop, WithinError
from subsampling._inference.sandwich import KnownSums
from subsampling._losses.squared import SquaredLoss
from subsampling._losses.weighted import Weighted, Weights
from subsampling._objective import Objective, solver_for
from subsampling._run import Run
from subsampling._sampling.draw import Draw, with_conditional_offset
from subsampling._sampling.pilot import quick_pilot
from subsampling._sampling.selection import all_rows
from subsampling._solvers.estimate import assist, fit_rows
from subsampling._solvers.identify import identify
from subsampling._solvers.loop import minimise
from subsampling._solvers.problem import FINE, Anchor, StepLength

# Where the loop has failed, so many values (400 MB) are still solved in memory.
_VALUES_AS_LAST_RESORT = 50_000_000
# A Hessian saves `refine` a step, but with thousands of levels every p × p matrix counts.
_WIDEST_KEPT_HESSIAN = 2_000


def solve(objective: Objective, stop: Stop, run: Run) -> Solution:
    if isinstance(stop, OneDraw):
        return _of_draw(stop.draw, run)
    if isinstance(stop, WithinError):
        stop = stop.or_cheaper(objective)
    design, effects, start = objective.design, objective.effects, stop.start
    slopes = effects.minimise(design, objective.solver, stop.tol, stop.cap, run)
    if slopes := slopes or (None if start else effects.known_slopes(design, objective.penalty)):
        return _of_slopes(objective, slopes, run)
    size, next_step = stop.round_size(objective), functools.partial(stop.next_step, run=run)
    holds_all_rows = start is not None and not np.ndim(start.identification.weights)
    if holds_all_rows or (stop.cap is None and is_small(objective, size)):
        return _in_memory(objective, start, run)
    if start is None:
        iterate = Guided.from_pilot(objective, size, stop.stream, run)
    else:
        iterate = Guided.at(objective, start.identification, size, stop.stream)
        iterate = replace(iterate, weights=start.identifying_weights)
    iterate = minimise(iterate, next_step, run, stop.cap)
    if not (iterate.converged or stop.cap) and iterate.best is not None:
        if (
            design.n_selected * design.terms <= _VALUES_AS_LAST_RESORT
            and not iterate.has_nothing_to_estimate
        ):
            found = _in_memory(objective, start, run)
            if found.estimate.converged:
                return replace(found, passes=iterate.passes)
        iterate = iterate.moved_to(iterate.best.theta, StepLength())
    solution = iterate.accepted or iterate.solution()
    # The first draw is not counted, and a refinement's was made earlier.
    return solution if start else replace(solution, passes=max(solution.passes - 1, 0))


def _in_memory(objective: Objective, start: Solution | None, run: Run) -> Solution:
    rows, theta = (
        all_rows(objective.design, run),
        None if start is None else start.start_for_refinement,
    )
    found = identify(objective.design, objective.solver, (rows, 1.0), theta, run)[1]
    estimate, passes = found.estimate, int(start is not None)
    at = Weighted.at(objective.loss, rows, estimate.theta)
    solution = Solution(objective, estimate, found, at, estimate.finite.axes, passes=passes)
    return _without_hessians(solution)


def _of_slopes(objective: Objective, slopes: Slopes, run: Run) -> Solution:
    """A few rows only serve to name the aliased columns, and to guide the covariance's pass."""
    design = slopes.design
    objective = replace(objective, design=design, effects=slopes.effects)
    pilot = quick_pilot(design, squares_pilot_size(design), FIXED_STREAM, run)
    solver = solver_for(SquaredLoss(), objective.penalty)
    found = identify(design, solver, (pilot.rows, pilot.weights), None, run)[1]
    finite = slopes.finite or found.estimate.finite
    estimate = replace(
        found.estimate, theta=slopes.theta, finite=finite, converged=slopes.converged
    )
    rows = Weighted.at(objective.loss, found.rows, slopes.theta, Weights.inverse(found.weights))
    found = replace(found, estimate=estimate)
    return Solution(objective, estimate, found, rows, estimate.finite.axes, passes=slopes.passes)


def _of_draw(draw: Draw, run: Run) -> Solution:
    """The inverse-weighted fit comes first, as it shows what the full data identifies."""
    objective, inverse = draw.objective, draw.weighted("inverse")
    weights, sample = inverse.weights, (draw.rows, inverse.weights.value)
    estimate, found = identify(objective.design, objective.solver, sample, draw.pilot_theta, run)
    rows = Weighted.at(objective.loss, draw.rows, estimate.theta, weights)
    plain = Solution(objective, estimate, found, rows, estimate.finite.axes, inverse)
    if len(estimate.theta) > _WIDEST_KEPT_HESSIAN:
        plain = _without_hessians(plain)
    return _assisted(plain, draw.anchor) if draw.weighting.is_inverse else _reweighted(plain, draw)


def _without_hessians(solution: Solution) -> Solution:
    found = solution.identification
    found = replace(found, estimate=replace(found.estimate, hessian=None))
    return replace(
        solution, estimate=replace(solution.estimate, hessian=None), identification=found
    )


def _assisted(plain: Solution, anchor: Anchor | None) -> Solution:
    """The plain fit, if the draw gave no exact gradient or that is the better one."""
    estimate, found, rows = plain.estimate, plain.identification, plain.rows
    # A gradient cannot be followed along directions that the sample leaves open.
    if anchor is None or estimate.finite.rank < found.estimate.finite.rank:
        return plain
    step = assist(
        plain.objective.solver, rows.block, rows.weights, anchor, estimate, FINE.tolerance
    )
    if step is None:
        return plain
    estimate = replace(estimate, theta=step.theta)
    return replace(
        plain,
        estimate=estimate,
        identification=found if found.has_witnesses else replace(found, estimate=estimate),
        rows=step.after,
        known=KnownSums(statistics=step.statistic_sums()),
    )


def _reweighted(plain: Solution, draw: Draw) -> Solution:
    objective, block, weights = plain.objective, draw.rows, draw.weights
    if draw.weighting_kind == "conditional" and draw.selection is not None:
        block = with_conditional_offset(draw.selection.plan)(block)
    basis, order = objective.design.basis, plain.identification.order
    estimate = fit_rows(objective.solver, block, weights.value, basis, order, plain.theta)
    rows = Weighted.at(objective.loss, block, estimate.theta, weights)
    axes = estimate.finite.axes
    return replace(
        plain, estimate=estimate, rows=rows, axes=axes, draw=draw, inverse_weighted=plain
    )
