"""`fit_fast`: the cheapest route to a subsampling error of at most `tol` standard errors."""

from dataclasses import replace

import numpy as np

from subsampling._fitting.absorbed import fit_absorbed
from subsampling._fitting.analysis import Analysis
from subsampling._fitting.doubts import announced, doubts, is_discrete, is_too_thin_for_errors
from subsampling._fitting.drawn import Drawn
from subsampling._fitting.exact import fit_exact, go_on_to_exact, solution_of
from subsampling._fitting.inference import infer_assisted
from subsampling._fitting.outcome import Outcome, state_of
from subsampling._fitting.rounds import Rounds
from subsampling._fitting.sizes import is_one_pass, is_small, one_round_size
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._run import Run
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import Note

# After so many rounds, the exact fit is at most a pass or two away.
_MOST_ROUNDS = 3
# `fit_exact`'s own default, for when the exact fit is the cheaper route.
_EXACT_TOL = 0.01
# Below this, no one round would do, and larger samples cost more than further rounds.
_LEAST_ONE_ROUND_TOL = 0.1


def fit_fast(task: Task, tol: float, stream: Stream, run: Run) -> tuple[FitState, Analysis]:
    design, loss = task.design, task.loss
    size = one_round_size(design, loss, max(tol, _LEAST_ONE_ROUND_TOL))
    if design.absorption is not None:
        state, analysis = fit_absorbed(task, min(tol, _EXACT_TOL), run)
    elif is_small(design, loss, size) or is_one_pass(design, loss) or tol <= _EXACT_TOL:
        state, analysis = fit_exact(task, min(tol, _EXACT_TOL), run)
    else:
        rounds = Rounds.from_pilot(design, loss, size, stream, run)
        state, analysis = _by_rounds(task, rounds, tol) or go_on_to_exact(task, rounds, _EXACT_TOL)
    return replace(state, call="fit_fast"), analysis


def _by_rounds(task: Task, rounds: Rounds, tol: float) -> tuple[FitState, Analysis] | None:
    """`None` if only the exact fit will do."""
    rounds.keeps_ledger = True
    while rounds.passes < _MOST_ROUNDS:
        rounds.advance(draws=True)
        if rounds.has_nothing_to_estimate:
            break
        # The rough estimate of the error saves computing the real one where it cannot suffice.
        if (
            rounds.assisted is None
            or rounds.progress.length_left > 2 * tol * len(rounds.theta) ** 0.5
        ):
            continue
        state, notes, analysis = _assisted_fit(task, rounds)
        if is_discrete(state, analysis):
            break
        left, full_data = map(state.variances, (state.cov_subsampling, state.cov_full_data))
        if np.all((left <= tol**2 * full_data) | state.unidentified):
            if is_too_thin_for_errors(state, analysis):
                break
            notes += doubts(state, analysis, rounds.run)
            return announced(state, notes, rounds.run), analysis
    rounds.keeps_ledger = False
    return None


def _assisted_fit(task: Task, rounds: Rounds) -> tuple[FitState, list[Note], Analysis]:
    step, run = rounds.assisted, rounds.run
    assert step is not None
    solved = solution_of(rounds, True, step.after)
    counts = task.counts(solved.completed, run)
    inference = infer_assisted(task, step, rounds.estimate.finite.axes, counts, run)
    outcome = Outcome(solved.estimate, solved.completed, inference, len(step.after.block))
    state, notes = state_of(task, outcome, run)
    is_last_draw = rounds.selection is not None and rounds.selection.rows is step.after.block
    drawn = Drawn.of_rounds(
        task.design, step.after, rounds.selection if is_last_draw else None, run
    )
    analysis = Analysis(task, drawn, drawn.weighting("inverse", run), solved, inference.sandwich)
    return replace(state, passes=rounds.passes - 1 or None), notes, analysis
