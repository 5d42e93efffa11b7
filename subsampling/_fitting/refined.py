"""`refine`: from a fit that was made earlier to the full-data fit."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._fitting.absorbed import fit_absorbed
from subsampling._fitting.analysis import Analysis, Solved
from subsampling._fitting.converge import ByGradient, Confirmation, converge
from subsampling._fitting.doubts import announced, doubts, stopped_short
from subsampling._fitting.exact import (
    STREAM,
    exact_confirmation,
    exact_outcome,
    solution_of,
    solve_in_memory,
)
from subsampling._fitting.inference import infer_from_rows
from subsampling._fitting.outcome import Outcome, state_of
from subsampling._fitting.rounds import Rounds
from subsampling._fitting.sizes import is_one_pass, is_small, round_size
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._inference.covariance_type import CovarianceType
from subsampling._losses.weighted import Weighted, Weights
from subsampling._run import Run
from subsampling._typing import Array
from subsampling.exceptions import DataError


@dataclass(frozen=True)
class Goal:
    """`refine`'s arguments."""

    tol: float
    cap: int | None = None
    exact_cov: bool = True
    # Whether the covariance type is that of the earlier fit.
    keeps_kind: bool = True


@dataclass(frozen=True)
class _Refined:
    solved: Solved
    outcome: Outcome
    passes: int
    # The covariance of the error that is left, if the optimum was not reached.
    left: Array | None = None


def refine_fit(
    earlier: FitState, analysis: Analysis, goal: Goal, run: Run
) -> tuple[FitState, Analysis]:
    task = analysis.task
    if unmeasured := task.design.census(run).n_unmeasured:
        raise DataError(
            f"refine() needs every response, but {unmeasured:,} rows have none. It would fit the "
            "measured rows as if they were all the data."
        )
    if task.design.absorption is not None and not task.loss.is_least_squares:
        state, analysis = fit_absorbed(task, goal.tol, run)
        return replace(state, call="refine"), analysis
    found = _refined(analysis, goal, run)
    state, notes = state_of(task, found.outcome, run)
    if not (goal.exact_cov or analysis.completed.is_patched) and goal.keeps_kind:
        state = _with_errors_of(earlier, state)
    left = np.zeros(state.cov_total.shape) if found.left is None else found.left
    state = replace(
        state,
        cov_subsampling=left,
        cov_total=state.cov_full_data if found.left is None else state.cov_full_data + left,
        call="refine",
        passes=found.passes,
    )
    latest = replace(analysis, solved=found.solved, sandwich=found.outcome.inference.sandwich)
    notes += doubts(state, latest, run) + stopped_short(state) * (found.passes != goal.cap)
    state = replace(announced(state, notes, run), reads=earlier.reads + run.passes)
    # The diagnostics go on describing the subsample. A further refinement starts from here.
    return state, replace(analysis, start=found.solved.estimate.theta)


def _refined(analysis: Analysis, goal: Goal, run: Run) -> _Refined:
    task, design, loss = analysis.task, analysis.design, analysis.loss
    has_all_rows = not np.ndim(analysis.completed.weights)
    if has_all_rows or (goal.cap is None and is_small(design, loss, round_size(design, loss))):
        solved, outcome = solve_in_memory(task, analysis.latest_theta, run)
        if not (goal.exact_cov or has_all_rows):
            outcome = _from_the_subsample(analysis, solved, run)
        return _Refined(solved, outcome, 1)
    rounds = rounds_from(analysis, run)
    confirmation = _confirmation(task, goal)
    if goal.cap is not None and loss.is_smooth:
        # Under a cap the first step is the subsample's own, which is the one-step estimator.
        rounds.advance(draws=False)
    solved = solution_of(rounds, converge(rounds, confirmation, goal.cap))
    if goal.exact_cov:
        outcome = exact_outcome(replace(task, loss=rounds.loss), solved, confirmation, run)
    else:
        outcome = _from_the_subsample(analysis, solved, run)
    left = None if solved.estimate.converged else _error_left(task, rounds, solved)
    return _Refined(solved, outcome, rounds.passes, left)


def rounds_from(analysis: Analysis, run: Run) -> Rounds:
    completed = analysis.completed
    completed = replace(
        completed, estimate=replace(completed.estimate, theta=analysis.latest_theta)
    )
    design, loss = analysis.design, analysis.loss
    rounds = Rounds(design, loss, completed, STREAM, run, round_size(design, loss))
    rounds.weights = _completed_weights(analysis, run)
    return rounds


def _completed_weights(analysis: Analysis, run: Run) -> Weights:
    """The rows that were added to the sample stand for themselves alone."""
    weights, drawn = (
        Weights.inverse(analysis.completed.weights),
        analysis.drawn.inverse_weights(run),
    )
    counts = np.ones(len(weights.value))
    own = np.searchsorted(analysis.completed.rows.positions, analysis.drawn.rows.positions)
    weights.variance[own], counts[own] = drawn.variance, drawn.counts
    return replace(weights, counts=counts)


def _confirmation(task: Task, goal: Goal) -> Confirmation:
    uses_hessian = goal.cap is None and (goal.exact_cov or is_one_pass(task.design, task.loss))
    if uses_hessian or not task.loss.is_smooth:
        kind = task.kind if goal.exact_cov and goal.cap is None else None
        return exact_confirmation(task.loss, goal.tol, kind)
    return ByGradient(goal.tol)


def _from_the_subsample(analysis: Analysis, solved: Solved, run: Run) -> Outcome:
    """The earlier sample's estimates of the covariance and the statistics, at the new fit."""
    task, completed = analysis.task, analysis.completed
    weights = _completed_weights(analysis, run)
    rows = Weighted.at(task.loss, completed.rows, solved.estimate.theta, weights)
    axes, counts = completed.estimate.finite.axes, task.counts(completed, run)
    inference = infer_from_rows(task, rows, axes, counts, run)
    return Outcome(solved.estimate, solved.completed, inference, len(completed.rows))


def _with_errors_of(earlier: FitState, state: FitState) -> FitState:
    kept = (
        "cov_full_data",
        "statistics",
        "n_clusters",
        "n_other_clusters",
        "df_inference",
        "is_exact",
    )
    return replace(state, **{name: getattr(earlier, name) for name in kept})


def _error_left(task: Task, rounds: Rounds, solved: Solved) -> Array:
    """The subsampling variance of the last solve."""
    rows = solved.fitted if rounds.assisted is None else rounds.assisted.after
    plain, axes = replace(task, kind=CovarianceType("HC0")), rounds.estimate.finite.axes
    found = infer_from_rows(
        plain, rows, axes, task.counts(solved.completed, rounds.run), rounds.run
    )
    return axes.covariance(found.sandwich.subsampling)
