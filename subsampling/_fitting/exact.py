"""`fit_exact`: the full-data fit with its exact covariance and statistics."""

from dataclasses import replace

from subsampling._fitting.analysis import Analysis, Solved
from subsampling._fitting.converge import ByLoss, ByNewton, Confirmation, converge
from subsampling._fitting.doubts import announced, doubts, stopped_short
from subsampling._fitting.drawn import Drawn
from subsampling._fitting.inference import infer_exactly, infer_from_rows, survey_all_rows
from subsampling._fitting.outcome import Outcome, state_of
from subsampling._fitting.rounds import Rounds
from subsampling._fitting.sizes import is_small, round_size
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._inference.covariance_type import CovarianceType
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._sampling.selection import all_rows
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import identify
from subsampling._typing import Array

# The exact fit takes no seed. Its samples decide the route, but not the answer.
STREAM = Stream((0,))


def fit_exact(task: Task, tol: float, run: Run) -> tuple[FitState, Analysis]:
    design, loss = task.design, task.loss
    size = round_size(design, loss)
    if is_small(design, loss, size):
        return reported(task, *solve_in_memory(task, None, run), 0, run)
    return go_on_to_exact(task, Rounds.from_pilot(design, loss, size, STREAM, run), tol)


def go_on_to_exact(task: Task, rounds: Rounds, tol: float) -> tuple[FitState, Analysis]:
    confirmation = exact_confirmation(task.loss, tol, task.kind)
    solved = solution_of(rounds, converge(rounds, confirmation))
    outcome = exact_outcome(replace(task, loss=rounds.loss), solved, confirmation, rounds.run)
    return reported(task, solved, outcome, rounds.passes, rounds.run)


def exact_confirmation(loss: Loss, tol: float, kind: CovarianceType | None) -> Confirmation:
    return (ByNewton if loss.is_smooth else ByLoss)(tol, kind)


def solve_in_memory(task: Task, start: Array | None, run: Run) -> tuple[Solved, Outcome]:
    rows = all_rows(task.design, run)
    estimate, completed = identify(task.design, task.loss, (rows, 1.0), start, run)
    # With thousands of levels, every p × p matrix counts.
    estimate = replace(estimate, hessian=None)
    completed = replace(completed, estimate=replace(completed.estimate, hessian=None))
    solved = Solved(Weighted.at(task.loss, rows, estimate.theta), estimate, completed)
    counts = task.counts(completed, run)
    inference = infer_from_rows(task, solved.fitted, estimate.finite.axes, counts, run)
    return solved, Outcome(estimate, completed, inference, None)


def solution_of(rounds: Rounds, converged: bool, fitted: Weighted | None = None) -> Solved:
    """The latest sample at the latest coefficients."""
    assert rounds.completed is not None
    estimate = replace(rounds.completed.estimate, theta=rounds.theta, converged=converged)
    fitted = fitted or Weighted.at(rounds.loss, rounds.guide.rows, rounds.theta, rounds.weights)
    rows, weights = rounds.guide.rows, rounds.guide.weights
    completed = replace(rounds.completed, rows=rows, weights=weights, estimate=estimate)
    return Solved(fitted, estimate, completed, span=rounds.estimate.finite)


def exact_outcome(task: Task, solved: Solved, confirmation: Confirmation, run: Run) -> Outcome:
    theta, axes = solved.estimate.theta, (solved.span or solved.estimate.finite).axes
    survey = confirmation.survey or survey_all_rows(
        task.design, (task.loss, theta), solved.fitted, axes, task.kind, run, is_final=True
    )
    inference = infer_exactly(task, theta, survey, task.counts(solved.completed, run), run)
    return Outcome(solved.estimate, solved.completed, inference, None)


def reported(
    task: Task, solved: Solved, outcome: Outcome, passes: int, run: Run
) -> tuple[FitState, Analysis]:
    state, notes = state_of(task, outcome, run)
    # The first draw is not counted.
    state = replace(state, call="fit_exact", passes=max(passes - 1, 0))
    drawn = Drawn.of_rounds(task.design, solved.fitted, None, run)
    weighting = drawn.weighting("inverse", run)
    analysis = Analysis(task, drawn, weighting, solved, outcome.inference.sandwich)
    notes += doubts(state, analysis, run) + stopped_short(state)
    return announced(state, notes, run), analysis
