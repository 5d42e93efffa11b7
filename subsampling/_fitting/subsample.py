"""The fit of one draw: plain, assisted, or under other weights than inverse ones."""

from dataclasses import replace
from typing import Any

from subsampling._fitting.analysis import Analysis, Solved
from subsampling._fitting.doubts import announced, doubts
from subsampling._fitting.drawn import Drawn, with_conditional_offset
from subsampling._fitting.inference import Inference, infer_assisted, infer_from_rows
from subsampling._fitting.outcome import Outcome, state_of
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._sampling.weighting import Weighting
from subsampling._solvers.assisted import assist
from subsampling._solvers.estimate import FINE, fit_rows
from subsampling._solvers.identify import Note, identify


def fit_drawn(task: Task, drawn: Drawn, weighting_kind: Any, run: Run) -> tuple[FitState, Analysis]:
    task, weighting = replace(task, design=drawn.design), drawn.weighting(weighting_kind, run)
    solved = solve_plainly(task, drawn, run)
    solved, inference = _assisted(task, drawn, solved, run) or (solved, _infer(task, solved, run))
    state, notes = _state(task, solved, inference, run)
    if not weighting.is_inverse:
        solved = _reweighted(task, drawn, weighting, solved)
        inference = _infer(task, solved, run)
        own, notes = _state(task, solved, inference, run)
        # What describes the full data stays that of the inverse weights.
        state = replace(own, cov_full_data=state.cov_full_data, statistics=state.statistics)
        state = replace(state, weighting=weighting.label, is_centred=False)
    analysis = Analysis(task, drawn, weighting, solved, inference.sandwich)
    return announced(state, notes + doubts(state, analysis, run), run), analysis


def solve_plainly(task: Task, drawn: Drawn, run: Run) -> Solved:
    """The inverse-weighted fit, and what the full data identifies."""
    weights, start = drawn.inverse_weights(run), drawn.pilot_theta
    estimate, completed = identify(task.design, task.loss, (drawn.rows, weights.value), start, run)
    return Solved(Weighted.at(task.loss, drawn.rows, estimate.theta, weights), estimate, completed)


def _assisted(task: Task, drawn: Drawn, plain: Solved, run: Run) -> tuple[Solved, Inference] | None:
    """`None` if the draw gave no exact gradient, or the plain fit is the better one."""
    estimate, completed, anchor = plain.estimate, plain.completed, drawn.anchor
    # A gradient cannot be followed along directions that the sample leaves open.
    if anchor is None or estimate.finite.rank < completed.estimate.finite.rank:
        return None
    step = assist(task.loss, (drawn.rows, plain.fitted.weights), anchor, estimate, FINE.tolerance)
    if step is None:
        return None
    estimate = replace(estimate, theta=step.theta)
    if not completed.is_patched:
        completed = replace(completed, estimate=estimate)
    counts, axes = task.counts(completed, run), estimate.finite.axes
    return Solved(step.after, estimate, completed), infer_assisted(task, step, axes, counts, run)


def _reweighted(task: Task, drawn: Drawn, weighting: Weighting, plain: Solved) -> Solved:
    rows, start = drawn.rows, plain.estimate.theta
    if weighting.kind == "conditional" and drawn.selection is not None:
        rows = with_conditional_offset(drawn.selection.plan)(rows)
    weights = weighting.of_sample(drawn.sample._expected, drawn.sample.counts)
    order, basis = plain.completed.order, task.design.basis
    estimate = fit_rows(task.loss, rows, weights.value, basis, order, start)
    fitted = Weighted.at(task.loss, rows, estimate.theta, weights)
    return Solved(fitted, estimate, plain.completed, estimate.theta - start)


def _infer(task: Task, solved: Solved, run: Run) -> Inference:
    counts = task.counts(solved.completed, run)
    return infer_from_rows(task, solved.fitted, solved.estimate.finite.axes, counts, run)


def _state(
    task: Task, solved: Solved, inference: Inference, run: Run
) -> tuple[FitState, list[Note]]:
    rows = solved.fitted
    n_sampled = len(rows.block) if rows.weights.is_sampled else None
    return state_of(task, Outcome(solved.estimate, solved.completed, inference, n_sampled), run)
