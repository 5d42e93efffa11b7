"""A GLM with absorbed effects, by Newton's method. Each step is one pass over all rows."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.glm import GlmLoss
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._solvers.absorb.design import solved
from subsampling._solvers.absorb.project import project
from subsampling._solvers.absorb.step import Scored, Step, Sums, measure, scored
from subsampling._typing import Array
from subsampling.exceptions import DataError

MAX_PASSES = 100
# The tables are those of the last pass's weights. They serve the covariance once a step changes
# the mean row by less than this many squared residuals.
_STEADY = 1e-9
# A step that gains this little in χ² ends the search, even if some rows are still on the move.
_SPENT = 1e-10
# A separated row moves by about 1 in every step. One that has converged moves by far less.
_MOVING = 0.1
# Each step refines the tables, so its solve need only be this precise.
_SHRINK = 1e-6


@dataclass(frozen=True, eq=False)
class Optimum:
    theta: Array
    # With the effects in its offset, and its columns reduced under the final weights.
    design: Design
    converged: bool
    passes: int
    # Which slopes, and whether any effects, go on growing because rows are separated.
    diverging: Array
    has_diverging_effects: bool


def newton(design: Design, loss: GlmLoss, tol: float, run: Run) -> Optimum:
    pruned, spans = design.absorption, design.effects.spans
    assert pruned is not None
    design = replace(design, absorption=replace(pruned, tables=None), cache=dict(design.cache))
    with np.errstate(all="ignore"):
        level = float(loss.link(np.array([pruned.mean]))[0])
    if not np.isfinite(level):
        raise _no_start(loss)
    start = project(design, level, functools.partial(_near_data, loss, pruned.level_means), run)
    step, value, length = start.step, np.inf, 1.0
    direction, n_rows = step.inverse() @ step.gradient, design.census(run).n_usable
    # A slope's change, over this, is the root of the sum of the rows' squared moves.
    units = np.sqrt(step.inverse().diagonal() * step.system.totals[spans[0]].sum() / n_rows)
    converged, passes, moving, has_moving_effects = False, 1, np.zeros(design.width, bool), False
    while not converged and passes < MAX_PASSES:
        theta, tables, passes = step.theta + length * direction, step.taken(length), passes + 1
        sums = measure(design, tables, functools.partial(_at, loss, theta), run)
        if not (sums.is_valid and sums.value <= value + 1e-13 * sums.size):
            length /= 2
            continue
        system = sums.system(spans, step.system.is_weak)
        step, value, length = Step.of(sums, theta, tables, system, _SHRINK), sums.value, 1.0
        direction = step.inverse() @ step.gradient
        if loss.bounds:
            moving = np.abs(direction) > _MOVING * units
            has_moving_effects = bool(np.abs(step.change).max() > _MOVING)
        goal = _SPENT if moving.any() or has_moving_effects else min(tol**2, _STEADY * n_rows)
        gain = step.gain + step.gradient @ direction
        converged = gain <= goal * _spread(sums, system.totals[spans[0]].sum())
    if value == np.inf:
        raise _no_start(loss)
    length = float(converged)
    return Optimum(
        step.theta + length * direction,
        replace(design, absorption=solved(design, step.taken(length), start, step.system)),
        converged,
        passes,
        moving & converged,
        has_moving_effects and converged,
    )


def _spread(sums: Sums, total_weight: float) -> float:
    """How large the scores really are. In a perfect fit, the loss's rounding takes its place."""
    return max(sums.squares / total_weight, 1e-14 * sums.size)


def _at(loss: GlmLoss, theta: Array, block: Block) -> Scored:
    rows = Weighted.at(loss, block, theta, with_information=True)
    assert rows.information is not None
    return Scored(rows.u, rows.h, rows.value, rows.gradient, rows.information.matrix())


def _near_data(loss: GlmLoss, level_means: Array, block: Block) -> Scored:
    """The first step is taken from means halfway between each response and its level's mean."""
    y, present = block.y, block.offset
    eta = loss.link((y + level_means.take(block.slots[:, 0])) / 2)
    u, h = loss.score(y, eta)
    if not (is_valid := np.isfinite(u * eta) & (h > 0) & np.isfinite(h)).all():
        eta = np.where(is_valid, eta, present)
        u, h = loss.score(y, eta)
    return scored(block, u + h * (eta - present), h)


def _no_start(loss: GlmLoss) -> DataError:
    return DataError(
        f"No start was found at which the {type(loss.link).__name__} link gives a valid mean in "
        "every row. Use another link, such as the log."
    )
