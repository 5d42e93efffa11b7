"""Every fit: solve, infer, conclude."""

from dataclasses import dataclass, replace

from subsampling._fitting.conclude import Call, conclude
from subsampling._fitting.diagnostics import Diagnostics
from subsampling._fitting.infer import infer, infer_from_earlier, with_error_left
from subsampling._fitting.solution import Inference, Solution
from subsampling._fitting.solve import solve
from subsampling._fitting.state import FitState
from subsampling._fitting.stopping import Optimal, Stop
from subsampling._inference.covariance import Covariance
from subsampling._objective import Objective
from subsampling._run import Run, threads_for


@dataclass(frozen=True, eq=False)
class Fit:
    """The final state, and what it was made from, which is kept as long as the data is."""

    state: FitState
    call: Call
    solution: Solution
    inference: Inference
    # Of the subsample that the fit used or started from.
    diagnostics: Diagnostics


def fit(objective: Objective, stop: Stop, covariance: Covariance, call: Call, run: Run) -> Fit:
    with threads_for(objective.design.width):
        solution = solve(objective, stop, run)
        inference = infer(solution, covariance, run)
        state = conclude(solution, inference, call, run)
    return Fit(state, call, solution, inference, Diagnostics(solution, inference))


def refine(
    earlier: Fit,
    objective: Objective,
    covariance: Covariance,
    tol: float,
    cap: int | None,
    exact_cov: bool,
    run: Run,
) -> Fit:
    """The same from an earlier fit. Without `exact_cov`, its sample still gives the errors."""
    objective.design.require_all_rows("refine()")
    origin = earlier.diagnostics.solution
    exact_cov = exact_cov or origin.draw is None
    start = origin.moved_to(earlier.solution.start_for_refinement)
    stop = Optimal(tol, covariance if exact_cov and cap is None else None, cap, start)
    call = replace(earlier.call, name="refine", earlier=earlier.state, start=origin.draw, cap=cap)
    with threads_for(objective.design.width):
        solution = solve(objective, stop, run)
        if exact_cov:
            inference = infer(solution, covariance, run)
        else:
            inference = infer_from_earlier(solution, covariance, origin, earlier.inference, run)
        inference = with_error_left(inference, solution, run)
        state = conclude(solution, inference, call, run)
    return Fit(state, call, solution, inference, earlier.diagnostics)
