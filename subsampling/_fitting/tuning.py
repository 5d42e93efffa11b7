"""The passes that choose a penalty's strengths from all rows.

After one fit, each pass sums the loss to second order. The strengths are tuned on that model, and
the coefficients move to its minimum. Every later fit, of a sample too, takes them as given.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._checks import warn
from subsampling._fitting.solution import Solution
from subsampling._fitting.solve import solve
from subsampling._fitting.stopping import Optimal
from subsampling._inference.information import gram_of
from subsampling._losses.weighted import Weighted
from subsampling._objective import Objective
from subsampling._run import Run, threads_for
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.ridge import RidgePenalty, WorkingModel
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning

_MOST_PASSES = 40
# In standard errors: for the fits on the way, and for the step that ends the search.
_ROUGH, _SETTLED = 0.1, 0.02
# As a share of one row's information. In a perfect fit the strengths would fall for ever.
_LEAST_STRENGTH = 1e-8
# As a share of a scale that the family fixes. Under separation, Pearson's χ² vanishes.
_LEAST_SCALE = 0.1


def tuned_penalty(objective: Objective, run: Run) -> Penalty:
    """The objective's penalty on its rows, with any strengths chosen that were left to the data."""
    penalty = objective.penalty.on(objective.design, run)
    if not (isinstance(penalty, RidgePenalty) and penalty.is_auto):
        return penalty
    with threads_for(objective.design.width):
        return _search(objective, penalty.with_chosen(_one_row(objective, penalty, run)), run)


def _search(objective: Objective, penalty: RidgePenalty, run: Run) -> Penalty:
    least, theta, ceiling = _LEAST_STRENGTH * penalty.alpha, None, np.inf
    for _ in range(_MOST_PASSES):
        if theta is None:
            solution = solve(objective.with_penalty(penalty), Optimal(_ROUGH, None), run)
            # The effects go on from where they were.
            objective = replace(objective, effects=solution.objective.effects)
            theta, ceiling = solution.theta, np.inf
        value, model = _working_model(solution, theta, penalty.mass, run)
        if not value + penalty.value(theta) <= ceiling:
            theta = None
            continue
        penalty, step, length = penalty.tuned(model, least)
        if length < _SETTLED:
            return penalty
        ceiling = value + penalty.value(theta) + 1e-10 * abs(value)
        # A GLM's absorbed effects must follow the slopes, which takes a fit.
        is_profiled = objective.effects.n_free and not objective.loss.is_quadratic
        theta = None if is_profiled else theta + step
    warn(
        "The strengths of alpha='auto' did not settle, so the fits use the last that were tried. "
        "Give alpha as a number.",
        ConvergenceWarning,
    )
    return penalty


def _one_row(objective: Objective, penalty: RidgePenalty, run: Run) -> Array:
    """The alpha that is worth one row to each term at a flat fit, whatever the columns' units."""
    design, solver = replace(objective.design, reduction=None), objective.solver
    assert isinstance(solver, SmoothSolver)

    def sums(block: Block) -> tuple[Any, ...]:
        return block.x.gram(block.mass), np.sum(block.mass * block.y)

    gram, total = design.sum("choosing the penalty", sums, run)
    mean, squares = np.array([total / penalty.mass]), gram.matrix().diagonal()
    with np.errstate(all="ignore"):
        curvature = solver.loss.score(mean, solver.starts(mean, 0.0, np.ones(1))[0])[1]
    information = curvature * np.array(
        [squares[list(design.spans[t])].sum() for t in penalty.terms]
    )
    return np.where(information > 0, information / design.census(run).nobs, 1.0) / penalty.mass


def _working_model(
    solution: Solution, theta: Array, mass: float, run: Run
) -> tuple[float, WorkingModel]:
    """One pass: the loss at `theta`, and its expansion there."""
    objective, axes = solution.objective, solution.axes

    def summand(rows: Weighted) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            pearson = rows.sum(rows.u * rows.u / np.maximum(rows.h, 1e-300))
            sums = (
                rows.sum(rows.value),
                pearson,
                rows.sum(rows.block.survey),
                rows.sum(rows.h * rows.eta**2),
            )
        return *sums, rows.gradient, gram_of(rows, axes)

    rows = objective.rows_at(theta, "choosing the penalty", run).with_information()
    value, pearson, survey, size, gradient, information = rows.total(summand)
    counts, fixed_scale = solution.counts(run), objective.loss.fixed_scale or 0.0
    least_scale = _LEAST_SCALE * fixed_scale * min(mass / counts.nobs, 1)
    # In a perfect fit, rounding sets the scale.
    least_scale += 1e-26 * size + 1e-300
    sums = axes.gradient(gradient), information.matrix(), pearson
    # Uneven survey weights make the scores noisier by Kish's design effect.
    return value, WorkingModel(theta, axes, *sums, counts.df_resid, survey / mass, least_scale)
