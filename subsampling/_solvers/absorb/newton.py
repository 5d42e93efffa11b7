"""A GLM with absorbed effects, by Newton's method. Each step is one pass over all rows."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.absorption import Absorption
from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._losses.glm import GlmLoss
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._solvers.absorb.project import Projection, project
from subsampling._solvers.absorb.step import Scored, Step, measure, scored
from subsampling._solvers.absorb.system import Effort
from subsampling._typing import Array
from subsampling.exceptions import DataError

MAX_PASSES = 100
# The tables are those of the last pass's weights. They serve the covariance once a step changes
# the mean row by less than this many squared residuals.
_STEADY = 1e-9
# A step that gains this little in χ² ends the search, even if some slopes are still on the move.
_SPENT = 1e-10
# A separated row moves by about 1 in every step. One that has converged moves by far less.
_MOVING = 0.3
# An effect that moves so far for this little gain in χ² has rows with all but no weight.
_LITTLE = 1e-2
# Each step refines the tables of the one before, so a rough solve will do. A precise one would be
# very slow where separated rows leave the levels all but disconnected.
_EFFORT = Effort(1e-7, 1e-3, 300)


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
    assert design.absorption is not None
    absorption = replace(design.absorption, tables=None)
    design = replace(design, absorption=absorption, known=replace(design.known))
    start = _start(design, absorption, loss, run)
    search = _Search(design, loss, start.step, tol, run)
    while not search.converged and search.passes < MAX_PASSES:
        search.advance()
    if search.value == np.inf:
        raise _no_start(loss)
    step, length = search.step, float(search.converged)
    design = replace(design, absorption=start.absorption(design, step.taken(length), step))
    diverging = search.moving_slopes() & search.converged, search.has_drifting_effects
    theta = step.theta + length * step.direction
    return Optimum(theta, design, search.converged, search.passes, *diverging)


def _start(design: Design, known: Absorption, loss: GlmLoss, run: Run) -> Projection:
    with np.errstate(all="ignore"):
        level = float(loss.link(np.array([known.mean]))[0])
    if not np.isfinite(level):
        raise _no_start(loss)
    return project(design, level, functools.partial(_near_data, loss, known.level_means), run)


class _Search:
    """`step` starts from the best point so far, at which the loss is `value`."""

    def __init__(self, design: Design, loss: GlmLoss, step: Step, tol: float, run: Run) -> None:
        self._design, self._loss, self._run = design, loss, run
        self.step, self.value, self.passes, self.converged = step, np.inf, 1, False
        self._length, n_rows = 1.0, design.census(run).n_usable
        self._first_spread, self.has_drifting_effects = 0.0, False
        self._goal = min(tol**2, _STEADY * n_rows)
        # A slope's change, over this, is the root of the sum of the rows' squared moves.
        self._units = np.sqrt(np.abs(step.inverse.diagonal()) * self._total_weight / n_rows)

    @property
    def _total_weight(self) -> float:
        return self.step.totals[self._design.effects.spans[0]].sum()

    def advance(self) -> None:
        """One pass. Unless the loss falls, the next tries half the step."""
        step, self.passes = self.step, self.passes + 1
        theta, tables = step.theta + self._length * step.direction, step.taken(self._length)
        sums = measure(self._design, tables, functools.partial(_at, self._loss, theta), self._run)
        if not (sums.is_valid and sums.value <= self.value + 1e-13 * sums.size):
            self._length /= 2
            return
        system = sums.system(self._design.effects.spans, step.is_weak)
        self.step = step = Step.of(sums, theta, tables, system, _EFFORT)
        self.value, self._length = sums.value, 1.0
        # How large the scores really are. In a perfect fit, the loss's rounding takes its place.
        spread = max(sums.squares / self._total_weight, 1e-14 * sums.size)
        self._first_spread = self._first_spread or spread
        goal = _SPENT * self._first_spread if self.moving_slopes().any() else self._goal * spread
        gain = step.gain + step.gradient @ step.direction
        self.converged = bool(gain <= goal)
        if self._loss.bounds and gain < _LITTLE * spread:
            self.has_drifting_effects |= bool(np.abs(step.change).max() > 2 * _MOVING)

    def moving_slopes(self) -> Array:
        """Those that still change as they do under separation."""
        return (np.abs(self.step.direction) > _MOVING * self._units) & bool(self._loss.bounds)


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
