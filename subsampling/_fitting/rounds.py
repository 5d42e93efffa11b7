"""Rounds towards the full-data fit.

A round is one pass, which sums the exact loss and gradient at the present coefficients and usually
draws a fresh sample, and then an assisted solve on that sample. It shrinks the error by about
√(p/size). Unlike a Newton step, the solve sees the real loss of the rows that matter, and the
draw finds any row that has become wild.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._fitting.sizes import pilot_size
from subsampling._fitting.solution import Solution
from subsampling._inference.sandwich import KnownSums
from subsampling._linalg import is_determined
from subsampling._losses.weighted import LossSums, Weighted, Weights
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.assisted import round_plan
from subsampling._sampling.pilot import Pilot, quick_pilot
from subsampling._sampling.scoring import Context
from subsampling._sampling.selection import Selection, select_about
from subsampling._sampling.streams import Stream
from subsampling._solvers.estimate import assist, fit_rows
from subsampling._solvers.identify import Identification, identify
from subsampling._solvers.loop import Iterate, Step
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.penalty import Penalty
from subsampling._solvers.problem import LOOSE, ROUGH, Anchor, AssistedFit, Estimate, StepLength
from subsampling._typing import Array

# After this many rounds that did not halve the step, no more will. Each doubles the size.
_MOST_SETBACKS = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Guided(Iterate):
    """An iterate with the sample that guides it."""

    objective: Objective
    stream: Stream
    # The latest sample, its weights, and its span with the present coefficients.
    guide: Pilot
    weights: Weights
    estimate: Estimate
    # `None` until some sample has shown what the data identifies.
    identification: Identification | None
    # The rows to draw, which each setback doubles.
    size: int
    setbacks: int = 0
    last: StepLength = field(default_factory=StepLength)
    # Where J does not depend on the fit, that of the first rows can serve fits side by side.
    steering: Pilot | None = None
    # The latest draw, and the latest solve if it was assisted.
    selection: Selection | None = None
    assisted: AssistedFit | None = None
    # Whether a Newton step has had to be refused, and whether only the optimum will now do.
    has_failed_newton: bool = False
    needs_optimum: bool = False
    # Set once samples have failed, and damped Newton steps on all rows have taken over.
    descent: Array | None = None
    # What the last pass summed for the covariance, or the whole solution if a rule has made it.
    known: KnownSums = field(default_factory=KnownSums)
    accepted: Solution | None = None

    @classmethod
    def at(cls, objective: Objective, start: Identification, size: int, stream: Stream) -> "Guided":
        objective = replace(objective, solver=objective.solver.scaled_to(start.rows.y))
        guide = Pilot(start.rows, start.weights, start.estimate.theta)
        return cls(
            objective=objective,
            stream=stream,
            guide=guide,
            weights=guide.inverse_weights,
            estimate=start.estimate,
            identification=start,
            size=size,
            steering=None if isinstance(objective.solver, SmoothSolver) else guide,
        )

    @classmethod
    def from_pilot(cls, objective: Objective, size: int, stream: Stream, run: Run) -> "Guided":
        """Start from a rough fit of rows that are cheap to fetch."""
        pilot = quick_pilot(objective.design, pilot_size(objective, size), stream, run)
        rows, weights, solver, basis = (
            pilot.rows,
            pilot.weights,
            objective.solver,
            objective.design.basis,
        )
        accuracy = ROUGH._replace(is_thrifty=True)
        rough = fit_rows(solver, rows, weights, basis, basis.priority, None, accuracy)
        start = Identification(rows, weights, rough, basis.priority, rough.span)
        iterate = cls.at(objective, start, size, stream)
        # If these rows identify every coefficient, so do all.
        is_full = rough.span.rank == len(rough.theta) and rough.converged
        if is_full and solver.is_finite(rough, rows, weights):
            return iterate
        return replace(iterate, identification=None)

    @property
    def theta(self) -> Array:
        return self.estimate.theta

    @property
    def penalty(self) -> Penalty:
        return self.objective.penalty

    @property
    def is_stuck(self) -> bool:
        return self.setbacks >= _MOST_SETBACKS

    @property
    def has_nothing_to_estimate(self) -> bool:
        """Whether the data leaves every coefficient aliased or separated."""
        return self.identification is not None and not self.estimate.finite.rank

    @property
    def sample_at_theta(self) -> Weighted:
        return Weighted.at(self.objective.loss, self.guide.rows, self.theta, self.weights)

    def set_back(self) -> "Guided":
        return replace(self, setbacks=self.setbacks + 1, size=2 * self.size)

    def moved_to(self, theta: Array, step: StepLength) -> "Guided":
        """A step that is not far shorter than the one before is a setback."""
        is_slow = self.last.length < np.inf and not step.length < 0.5 * self.last.length
        left = step.length_left
        looseness = max(left**2 / len(theta), 1e-12) if left < np.inf else None
        return replace(
            self.set_back() if is_slow else self,
            guide=replace(self.guide, theta=theta, looseness=looseness),
            estimate=replace(self.estimate, theta=theta),
            last=step,
        )

    @property
    def is_counted(self) -> Callable[[Block], Array] | None:
        """Separated rows are fitted perfectly in the limit, however the other coefficients move."""
        found = self.identification
        if found is None or not found.estimate.is_separated or self.objective.loss.predictors > 1:
            return None
        null, slack = found.estimate.finite.null, found.estimate.finite.slack
        return lambda block: is_determined(block.x, null, slack)

    @property
    def counted(self) -> Objective:
        """The objective in which separated rows have no weight."""
        design, is_counted = self.objective.design, self.is_counted
        if is_counted is None:
            return self.objective
        earlier = design.adjust

        def adjust(block: Block) -> Block:
            block = earlier(block) if earlier else block
            return replace(block, weight=block.weight * is_counted(block))

        return replace(self.objective, design=replace(design, adjust=adjust))

    def solution(self, rows: Weighted | None = None) -> Solution:
        """The latest sample at the latest coefficients."""
        assert self.identification is not None
        converged = self.converged or self.has_nothing_to_estimate
        estimate = replace(self.identification.estimate, theta=self.theta, converged=converged)
        found = replace(
            self.identification, estimate=estimate, rows=self.guide.rows, weights=self.guide.weights
        )
        rows = rows or self.sample_at_theta
        return Solution(
            self.objective,
            estimate,
            found,
            rows,
            self.estimate.finite.axes,
            passes=self.passes,
            known=self.known,
            last_solve=None if converged else self.assisted.after if self.assisted else rows,
        )


@dataclass(frozen=True)
class Round(Step[Guided, tuple[LossSums, Selection | None]]):
    """Near the optimum a fresh sample adds nothing, so a round need not draw one."""

    draws: bool
    # Whether the pass also sums what the fit statistics need.
    with_statistics: bool = False

    def evaluate(
        self, iterate: Guided, run: Run
    ) -> tuple[LossSums, tuple[LossSums, Selection | None]]:
        objective, guide, size = iterate.counted, iterate.guide, iterate.size
        if not self.draws:
            sums = objective.evaluate(iterate.theta, run)
            return sums, (sums, None)
        stream = iterate.stream.child("round", iterate.passes)
        pilot = replace(guide, hessian=_known_information(iterate))
        context = Context(objective, size, None, None, pilot, stream, run)
        plan = round_plan(context, self.with_statistics, iterate.steering)
        selection = select_about(objective.design, plan, guide, stream.child("draw"), run)
        assert selection.sums is not None
        return selection.sums, (selection.sums, selection)

    def advance(
        self, iterate: Guided, found: tuple[LossSums, Selection | None], run: Run
    ) -> Guided:
        sums, selection = found
        anchor = iterate.best or Anchor(iterate.theta, sums)
        if selection is not None:
            iterate = _with_sample(replace(iterate, selection=selection), selection, run)
        return self.reviewed(_solved(iterate, anchor), run)

    def retreat(
        self, iterate: Guided, found: tuple[LossSums, Selection | None], run: Run
    ) -> Guided:
        """The new sample has the rows that raised the loss, and is solved from the best point."""
        if iterate.best is not None:
            iterate = replace(iterate.set_back(), last=StepLength())
        return self.advance(iterate, found, run)

    def reviewed(self, iterate: Guided, run: Run) -> Guided:
        """A round that can end the loop says so here."""
        return iterate


def _known_information(iterate: Guided) -> Array | None:
    """The last solve's factor, if it is in the design's own coordinates.

    It may overrate a row that is the only one of its kind by that row's weight. A round is often so
    large that such a row is drawn all the same. And a draw takes such a row for certain, unless its
    curvature has changed much since.
    """
    objective, is_identified = iterate.objective, iterate.identification is not None
    is_own = (
        iterate.estimate.finite.axes.is_identity and is_identified and objective.loss.is_canonical
    )
    draws_enough = iterate.size / objective.design.width >= iterate.guide.weights.max() / 2
    return iterate.estimate.hessian if is_own and (draws_enough or iterate.last.drift < 1) else None


def _with_sample(iterate: Guided, selection: Selection, run: Run) -> Guided:
    objective, span = iterate.objective, iterate.estimate.finite
    design, rows, weights = objective.design, selection.rows, 1 / selection.expected
    if iterate.identification is None:
        found = identify(design, objective.solver, (rows, weights), iterate.theta, run, LOOSE)[1]
        guide = Pilot(found.rows, found.weights, found.estimate.theta)
        iterate = replace(iterate, identification=found, estimate=found.estimate, steering=None)
        return replace(iterate, guide=guide, weights=guide.inverse_weights)
    # Newton's method needs a span only for its coordinates. The old ones serve unless the pass
    # met rows far from all that were known: leverage sums to p.
    is_novel = selection.total_leverage > 1.5 * span.rank or iterate.setbacks
    if is_novel:
        iterate = replace(iterate, steering=None)
    if is_novel or not objective.loss.has_varying_curvature:
        fresh = objective.solver.span(rows, weights * rows.mass, design.basis, span.kept)
        # An unlucky sample that leaves a direction open is worse than the one before.
        if fresh.rank < span.rank:
            return iterate
        iterate = replace(iterate, estimate=Estimate(iterate.theta, fresh, fresh, True))
    guide = replace(iterate.guide, rows=rows, weights=weights)
    return replace(iterate, guide=guide, weights=guide.inverse_weights)


def _solved(iterate: Guided, anchor: Anchor) -> Guided:
    solver, last = iterate.objective.solver, iterate.last
    given = iterate.guide.rows, iterate.weights, anchor, iterate.estimate
    step = assist(solver, *given, solver.tolerance(last))
    if step is not None:
        iterate = iterate.moved_to(step.theta, solver.step_length(step, last))
    else:
        if iterate.passes > 1 and last.length == np.inf:
            iterate = iterate.set_back()
        iterate = iterate.moved_to(_plain_fit(iterate), StepLength())
    estimate = iterate.estimate
    if not estimate.is_separated:
        estimate = replace(estimate, hessian=None if step is None else step.hessian)
    return replace(iterate, estimate=estimate, assisted=step)


def _plain_fit(iterate: Guided) -> Array:
    """The coefficients that are aliased or separated stay where they are."""
    rows, kept, held = iterate.guide.rows, iterate.estimate.finite.kept, iterate.theta.copy()
    held[kept] = 0
    rows = replace(rows, offset=rows.linear_predictor(held)) if held.any() else rows
    solver, basis, start = (
        iterate.objective.solver,
        iterate.objective.design.basis,
        iterate.theta - held,
    )
    return held + fit_rows(solver, rows, iterate.weights.value, basis, kept, start, LOOSE).theta
