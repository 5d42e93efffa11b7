"""The stopping rules, and the steps by which each shows that it is met."""

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from subsampling._blocks.block import Block
from subsampling._fitting.infer import infer
from subsampling._fitting.rounds import Guided, Round
from subsampling._fitting.sizes import exact_round_size, is_one_pass, is_small, one_round_size
from subsampling._fitting.solution import Solution
from subsampling._inference.covariance import Classical, Covariance
from subsampling._inference.information import Information
from subsampling._inference.sandwich import KnownSums, first_sums
from subsampling._losses.weighted import LossSums, Weighted
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import unidentified
from subsampling._solvers.loop import Step
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.problem import StepLength
from subsampling._typing import Array

# The exact fit takes no seed. Its samples decide the route, but not the answer.
FIXED_STREAM = Stream((0,))
# After so many rounds, the exact fit is at most a pass or two away.
_MOST_FAST_ROUNDS = 3
# `fit_exact`'s own default, for when the exact fit is the cheaper route.
_EXACT_TOL = 0.01
# Below this, no one round would do, and larger samples cost more than further rounds.
_LEAST_ONE_ROUND_TOL = 0.1
# A sound round draws about 20 rows of a rare level, and under this many once in a thousand times.
_ROWS_FOR_ERRORS = 8


@dataclass(frozen=True, eq=False)
class OneDraw:
    draw: Draw


@dataclass(frozen=True, eq=False)
class Optimal:
    """Within `tol` standard errors of the optimum, or `cap` passes on from `start`."""

    tol: float
    # The last pass sums what this needs, where it can.
    covariance: Covariance | None
    cap: int | None = None
    start: Solution | None = None
    stream: Stream = FIXED_STREAM

    def round_size(self, objective: Objective) -> int:
        return exact_round_size(objective)

    def next_step(self, iterate: Guided, run: Run) -> Step[Guided, Any] | None:
        if iterate.is_stuck or iterate.has_nothing_to_estimate:
            return None
        objective = iterate.objective
        last: _GradientCheck | _NewtonStep | _LowerBoundCheck
        if not isinstance(objective.solver, SmoothSolver):
            last = _LowerBoundCheck(self.covariance)
        elif self.cap is not None and not iterate.passes:
            # Under a cap the first step is the subsample's own, which is the one-step estimator.
            return Round(draws=False)
        elif self.covariance is not None or (self.cap is None and is_one_pass(objective)):
            last = _NewtonStep(
                objective.solver, self.tol, self.covariance or Classical.of(objective, run)
            )
        else:
            last = _GradientCheck(draws=False, tol=self.tol)
        return last if last.is_due(iterate) else Round(draws=iterate.last.needs_sample)


@dataclass(frozen=True, eq=False)
class WithinError:
    """A subsampling error of at most `tol` standard errors, in every coefficient."""

    tol: float
    covariance: Covariance
    stream: Stream
    cap = start = None

    def round_size(self, objective: Objective) -> int:
        return one_round_size(objective, max(self.tol, _LEAST_ONE_ROUND_TOL))

    def or_cheaper(self, objective: Objective) -> "WithinError | Optimal":
        """The optimum, where that costs no more."""
        is_cheap = is_small(objective, self.round_size(objective)) or is_one_pass(objective)
        if is_cheap or objective.effects.n_free or self.tol <= _EXACT_TOL:
            return Optimal(min(self.tol, _EXACT_TOL), self.covariance)
        return self

    def next_step(self, iterate: Guided, run: Run) -> Step[Guided, Any] | None:
        is_over = iterate.needs_optimum or iterate.has_nothing_to_estimate
        if is_over or iterate.passes >= _MOST_FAST_ROUNDS:
            return Optimal(_EXACT_TOL, self.covariance).next_step(iterate, run)
        return _JudgedRound(
            draws=True, with_statistics=True, tol=self.tol, covariance=self.covariance
        )


Stop: TypeAlias = OneDraw | Optimal | WithinError


@dataclass(frozen=True, kw_only=True)
class _JudgedRound(Round):
    """It ends the loop if its own estimate of its error is small enough."""

    tol: float
    covariance: Covariance

    def reviewed(self, iterate: Guided, run: Run) -> Guided:
        step, objective = iterate.assisted, iterate.objective
        # The rough estimate of the error saves computing the real one where it cannot suffice.
        is_far = iterate.last.length_left > 2 * self.tol * len(iterate.theta) ** 0.5
        if step is None or is_far or iterate.has_nothing_to_estimate:
            return iterate
        selection = iterate.selection
        selection = selection if selection and selection.rows is step.after.block else None
        solution = replace(
            replace(iterate, converged=True).solution(step.after),
            draw=Draw.of_round(objective, step.after, selection, run),
            known=KnownSums(statistics=step.statistic_sums()),
        )
        inference = infer(solution, self.covariance, run)
        if inference.is_discrete(solution, run):
            return replace(iterate, needs_optimum=True)
        basis = objective.design.basis
        known = ~unidentified(objective.design, solution.estimate, solution.identification)[0]
        left, full_data = map(basis.variances, (inference.subsampling, inference.full_data))
        if not (left <= self.tol**2 * full_data)[known].all():
            return iterate
        # An exact gradient can make a coefficient right on a few drawn rows, but not its error.
        # Where the sample has a fair share of such rows, all rows would do little better.
        support = inference.support()
        enough = np.minimum(_ROWS_FOR_ERRORS * objective.report.row_worth, support.full_data / 4)
        if (support.subsample < enough)[known].any():
            return replace(iterate, needs_optimum=True)
        return replace(iterate, converged=True, accepted=replace(solution, inference=inference))


@dataclass(frozen=True, kw_only=True)
class _GradientCheck(Round):
    """The estimate of the error cannot see a row that no sample has held; an exact gradient can."""

    tol: float

    def is_due(self, iterate: Guided) -> bool:
        return not iterate.last.needs_sample

    def reviewed(self, iterate: Guided, run: Run) -> Guided:
        # A short step proves little if the steps barely shrink: a far-out row can have a steep
        # loss that is all but spent. The quarter allows for errors below the model's own.
        step = iterate.last
        is_trusted = step.has_shrunk and step.drift < 0.01 and step.length_left < self.tol / 4
        return replace(iterate, converged=bool(is_trusted or step.length < self.tol / 100))


def _covariance_pass(
    iterate: Guided, covariance: Covariance, is_final: bool, run: Run
) -> tuple[Weighted, KnownSums, Information]:
    """The sample at the present coefficients, and the sums over all rows there."""
    objective, guide, is_counted = iterate.objective, iterate.sample_at_theta, iterate.is_counted
    rows = objective.rows_at(iterate.theta, "covariance", run)
    if is_counted is not None:
        at = rows.at

        def in_the_limit(block: Block, **options: Any) -> Weighted:
            found = at(block, **options)
            return replace(found, value=found.value * is_counted(block))

        rows = replace(rows, at=in_the_limit)
    axes = iterate.estimate.finite.axes
    known = first_sums(objective, covariance, rows, guide, axes, is_final=is_final)
    assert known.information is not None
    return guide, known, known.information


def _confirmed(iterate: Guided, known: KnownSums) -> Guided:
    """The last pass counts as the covariance's, unless it was the only one."""
    return replace(iterate, converged=True, known=known, passes=max(iterate.passes - 1, 1))


@dataclass(frozen=True)
class _LowerBoundCheck(Step[Guided, tuple[LossSums, KnownSums | None]]):
    """For quantiles (Portnoy & Koenker 1997). Rows that keep their sign have a linear loss.

    If no weighted row changed its sign, the solve has minimised a lower bound on the loss. Where
    the loss equals that bound, the fit is the optimum.
    """

    covariance: Covariance | None

    def is_due(self, iterate: Guided) -> bool:
        return iterate.assisted is not None and iterate.last.rate == 0

    def evaluate(
        self, iterate: Guided, run: Run
    ) -> tuple[LossSums, tuple[LossSums, KnownSums | None]]:
        if self.covariance is None:
            sums = iterate.objective.evaluate(iterate.theta, run)
            return sums, (sums, None)
        _, known, information = _covariance_pass(iterate, self.covariance, True, run)
        return information.sums, (information.sums, known)

    def advance(
        self, iterate: Guided, found: tuple[LossSums, KnownSums | None], run: Run
    ) -> Guided:
        sums, known = found
        assert iterate.assisted is not None
        if sums.value - iterate.assisted.value <= 1e-13 * sums.size:
            return replace(iterate, converged=True) if known is None else _confirmed(iterate, known)
        # A row that was missed moves the optimum by a small share of a standard error.
        return iterate.moved_to(iterate.theta, StepLength(0.1 * len(iterate.theta) ** 0.5))

    retreat = advance


@dataclass(frozen=True)
class _NewtonStep(Step[Guided, tuple[Weighted, KnownSums, Information]]):
    """The pass that gives the exact covariance also gives an exact Newton step.

    That step leaves an error of its length times its drift, and the covariance changes along it
    by less than the drift. Least squares has no drift, so one step solves it from anywhere.
    """

    solver: SmoothSolver
    tol: float
    covariance: Covariance

    def _is_near(self, length: float, drift: float, width: int) -> bool:
        return length < 5 * self.tol * np.sqrt(width) and drift < self.tol / 10

    def is_due(self, iterate: Guided) -> bool:
        if iterate.identification is None:
            return False
        if self.solver.loss.is_quadratic and not iterate.has_failed_newton:
            return True
        return self._is_near(iterate.last.length_left, iterate.last.drift_left, len(iterate.theta))

    def evaluate(
        self, iterate: Guided, run: Run
    ) -> tuple[LossSums, tuple[Weighted, KnownSums, Information]]:
        found = _covariance_pass(iterate, self.covariance, False, run)
        return found[2].sums, found

    def advance(
        self, iterate: Guided, found: tuple[Weighted, KnownSums, Information], run: Run
    ) -> Guided:
        (guide, known, information), solver = found, self.solver
        axes, sums, loss = information.axes, information.sums, solver.loss

        def solved(gradient: Array) -> Array:
            return axes.to_theta(information.bread @ axes.gradient(gradient))

        with np.errstate(all="ignore"):
            step = solver.within_bounds(solved(sums.gradient), guide, solved)
            gain = abs(float(step @ sums.gradient)) / 2
            length = np.sqrt(2 * gain / solver.unit_variance(sums, guide))
            drift = solver.largest_drift(guide, guide.block.x @ step)
        # Coordinates from a sample that missed the extreme rows can lose digits on all rows.
        is_accurate = information.is_accurate or iterate.selection is not None
        if not (is_accurate and drift < 0.3 and np.isfinite(length)):
            return replace(iterate.moved_to(iterate.theta, StepLength()), has_failed_newton=True)
        moved = iterate.moved_to(
            iterate.theta + step, StepLength(length, drift, max(drift, 1e-7), True)
        )
        # The sum of squares after the step is a difference, which must not cancel.
        is_solved = loss.is_quadratic and gain < 0.5 * sums.value and 1e-7 * length < self.tol
        if not (is_solved or self._is_near(length, drift, len(step))):
            return moved
        # A sandwich needs a pass at the final coefficients anyway, which then sums its bread too.
        if self.covariance.has_residuals and loss.has_varying_curvature:
            return _confirmed(moved, KnownSums())
        statistics = known.statistics and known.statistics.after_gain(gain)
        return _confirmed(moved, replace(known, statistics=statistics))

    def retreat(
        self, iterate: Guided, found: tuple[Weighted, KnownSums, Information], run: Run
    ) -> Guided:
        """So near the optimum that the step is confirmed, the rise was rounding."""
        moved = self.advance(iterate, found, run)
        if moved.converged or iterate.best is None or self.solver.loss.is_quadratic:
            return moved
        return replace(iterate.moved_to(iterate.best.theta, StepLength()), has_failed_newton=True)
