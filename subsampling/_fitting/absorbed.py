"""The exact fit with absorbed effects. Their solver gives the slopes, and one pass the rest."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._checks import listed, warn
from subsampling._fitting.analysis import Analysis, Solved
from subsampling._fitting.exact import STREAM, fit_exact, reported
from subsampling._fitting.inference import infer_exactly, survey_all_rows
from subsampling._fitting.outcome import Outcome
from subsampling._fitting.sizes import squares_pilot_size
from subsampling._fitting.state import FitState
from subsampling._fitting.task import Task
from subsampling._losses.squared import SquaredLoss
from subsampling._losses.weighted import Weighted, Weights
from subsampling._run import Run
from subsampling._sampling.pilot import quick_pilot
from subsampling._solvers.absorb.newton import Optimum, newton
from subsampling._solvers.identify import identify
from subsampling._typing import Array
from subsampling.exceptions import SeparationWarning


def fit_absorbed(task: Task, tol: float, run: Run) -> tuple[FitState, Analysis]:
    assert task.design.absorption is not None and task.kind.effects is not None
    if task.loss.is_least_squares:
        theta = task.design.absorption.theta
        return fit_exact(task, tol, run) if theta is None else _at(task, theta, True, 0, run)
    # The columns are reduced under the expected information, so that must be the bread too.
    loss: Any = copy.copy(task.loss)
    loss.is_canonical = True
    found = newton(task.design, loss, tol, run)
    kind = replace(task.kind, effects=task.kind.effects.weighted_by(found.design))
    task = replace(task, design=found.design, loss=loss, kind=kind)
    state, analysis = _at(task, found.theta, found.converged, found.passes, run)
    return _without_diverging(state, found), analysis


def _at(
    task: Task, theta: Array, converged: bool, passes: int, run: Run
) -> tuple[FitState, Analysis]:
    """A few rows only serve to name the aliased columns, and to give the diagnostics a sample."""
    design, loss = task.design, task.loss
    pilot = quick_pilot(design, squares_pilot_size(design), STREAM, run)
    completed = identify(design, SquaredLoss(), (pilot.rows, pilot.weights), None, run)[1]
    estimate = replace(completed.estimate, theta=theta, converged=converged)
    completed = replace(completed, estimate=estimate)
    guide = Weighted.at(loss, completed.rows, theta, Weights.inverse(completed.weights))
    axes = estimate.finite.axes
    survey = survey_all_rows(design, (loss, theta), guide, axes, task.kind, run, is_final=True)
    inference = infer_exactly(task, theta, survey, task.counts(completed, run), run)
    outcome = Outcome(estimate, completed, inference, None)
    return reported(task, Solved(guide, estimate, completed), outcome, passes, run)


def _without_diverging(state: FitState, found: Optimum) -> FitState:
    if found.diverging.any():
        names = listed(state.description.names[j] for j in np.flatnonzero(found.diverging))
        note = (
            f"The full data is separated: no finite estimate exists for {names}, which are NaN. "
            "Merge or drop the levels or terms concerned."
        )
    elif found.has_diverging_effects:
        note = (
            "Some rows are separated by a combination of absorbed levels, whose effects have no "
            "finite estimate. The slopes are those of the other rows."
        )
    else:
        return state
    warn(note, SeparationWarning)
    unidentified = state.unidentified | found.diverging
    return replace(state, unidentified=unidentified, notes=[*state.notes, note])
