"""Newton's method for a GLM, with the effects profiled out. Each step is one pass."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._effects.factors import factors_of
from subsampling._effects.prune import Pruned
from subsampling._effects.regression import (
    FirstRegression,
    NormalEquations,
    Regression,
    first_regression,
    working_rows,
)
from subsampling._effects.system import Effort
from subsampling._effects.tables import Tables
from subsampling._losses.glm import GlmLoss
from subsampling._losses.weighted import LossSums, Weighted
from subsampling._run import Run
from subsampling._solvers.glm import GlmSolver
from subsampling._solvers.loop import Iterate, Step
from subsampling._solvers.penalty import Penalty
from subsampling._typing import Array

# The tables are those of the last pass's weights. They serve the covariance once a step changes
# the mean row by less than this many squared residuals.
_STEADY = 1e-9
# A step that gains this little in χ² ends the search, even if some slopes are still on the move.
_SPENT = 1e-10
# A separated row moves by about 1 in every step. One that has converged moves by far less.
_MOVING = 0.3
# An effect that moves so far for this little gain in χ² has rows with all but no weight.
_LITTLE = 1e-2

_FURTHER_STEPS = 1_000

# Each step refines the tables of the one before, so a rough solve will do. A precise one would be
# very slow where separated rows leave the levels all but disconnected.
_EFFORT = Effort(1e-7, 1e-3, 300)


@dataclass(frozen=True, kw_only=True, eq=False)
class Profile(Iterate):
    """The next pass is `length` of the way along `step`, which starts from the best point."""

    step: Regression
    # A slope's change, over this, is the root of the sum of the rows' squared moves.
    units: Array
    length: float = 1.0
    first_spread: float = 0.0
    # The latest step, if a slope or an effect has gone on moving in it as under separation.
    drift: Regression | None = None

    @classmethod
    def starting(cls, step: Regression, design: Design, run: Run) -> "Profile":
        mean_weight = step.totals[factors_of(design).spans[0]].sum() / design.census(run).n_usable
        return cls(step=step, units=np.sqrt(np.abs(step.inverse.diagonal()) * mean_weight))

    @property
    def theta(self) -> Array:
        return self.step.theta + self.length * self.step.direction

    @property
    def penalty(self) -> Penalty:
        return self.step.penalty

    @property
    def least_loss(self) -> float:
        """That after a whole step."""
        assert self.best is not None
        return self.best.sums.value - self.step.total_gain / 2


@dataclass(frozen=True, eq=False)
class ProfiledNewton(Step[Profile, tuple[Tables, NormalEquations]]):
    design: Design
    solver: GlmSolver
    tol: float

    def evaluate(
        self, iterate: Profile, run: Run
    ) -> tuple[LossSums, tuple[Tables, NormalEquations]]:
        tables, loss = iterate.step.taken(iterate.length), self.solver.loss
        at = functools.partial(Weighted.at, loss, theta=iterate.theta, with_information=True)
        normal = NormalEquations.of(self.design, tables, at, run)
        is_finite = np.isfinite(normal.sums.squares + normal.information.sum())
        return normal.sums if is_finite else normal.sums._replace(value=np.nan), (tables, normal)

    def retreat(self, iterate: Profile, found: tuple[Tables, NormalEquations], run: Run) -> Profile:
        return replace(iterate, length=iterate.length / 2)

    def advance(self, iterate: Profile, found: tuple[Tables, NormalEquations], run: Run) -> Profile:
        (tables, normal), before = found, iterate.step
        system = normal.system(factors_of(self.design).spans, before.is_weak)
        step = Regression.of(normal, iterate.theta, tables, system, _EFFORT)
        step = replace(step, penalty=before.penalty)
        # How large the scores really are. In a perfect fit, the loss's rounding takes its place.
        spread = max(normal.sums.spread, 1e-14 * normal.sums.size)
        iterate = replace(
            iterate, step=step, length=1.0, first_spread=iterate.first_spread or spread
        )
        goal = min(self.tol**2, _STEADY * self.design.census(run).n_usable) * spread
        if is_moving := self._moving_slopes(iterate).any():
            goal = _SPENT * iterate.first_spread
        converged, move = bool(step.total_gain <= goal), np.abs(step.change).max()
        is_steady = is_moving or move > max(_MOVING, 0.8 * np.abs(before.change).max())
        # Under complete separation the scores vanish with the gain.
        unit = max(spread, min(iterate.first_spread, 1.0))
        is_drifting = is_steady and step.total_gain < _LITTLE * unit and self.solver.bounds
        # The last step may show nothing, as its rough solve can no longer see such rows.
        drift = step if is_drifting else iterate.drift if converged else None
        return replace(iterate, converged=converged, drift=drift)

    def _moving_slopes(self, iterate: Profile) -> Array:
        """Those that still change as they do under separation."""
        return (np.abs(iterate.step.direction) > _MOVING * iterate.units) & bool(self.solver.bounds)


def first_step(design: Design, solver: GlmSolver, pruned: Pruned, run: Run) -> FirstRegression:
    with np.errstate(all="ignore"):
        level = float(solver.loss.link(np.array([pruned.mean]))[0])
    if not np.isfinite(level):
        raise solver.no_start()
    working = functools.partial(_near_data, solver.loss, pruned.level_means)
    return first_regression(design, level, working, solver.penalty, run)


def _near_data(loss: GlmLoss, level_means: Array, block: Block) -> Weighted:
    """The first step is taken from means halfway between each response and its level's mean."""
    y, present = block.y, block.offset
    eta = loss.link((y + level_means.take(block.slots[:, 0])) / 2)
    u, h = loss.score(y, eta)
    if not (is_valid := np.isfinite(u * eta) & (h > 0) & np.isfinite(h)).all():
        eta = np.where(is_valid, eta, present)
        u, h = loss.score(y, eta)
    return working_rows(block, u + h * (eta - present), h)


def finite_rows(last: Regression, solver: GlmSolver) -> Callable[[Block], Array]:
    """The rows that are neither saturated nor, after a step that gained nothing, on their way."""
    tables, theta, direction, change = (
        last.taken(),
        last.theta + last.direction,
        last.direction,
        last.change,
    )

    def is_finite(block: Block) -> Array:
        block = tables(block)
        move = block.x @ direction + change.take(block.slots).sum(axis=1)
        # Such a row would be saturated after some more steps like this one.
        later = block.linear_predictor(theta) + _FURTHER_STEPS * move * (
            np.abs(move) > _MOVING / 10
        )
        return ~solver.saturated(block.y, later)

    return is_finite
