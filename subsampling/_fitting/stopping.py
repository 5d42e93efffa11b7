"""The stopping rules, and the steps by which each shows that it is met."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Form
from subsampling._fitting.infer import estimate_covariance
from subsampling._fitting.rounds import Guided, Round
from subsampling._fitting.sizes import exact_round_size, is_one_pass, is_small, one_round_size
from subsampling._fitting.solution import Inference, Solution
from subsampling._inference.covariance import Classical, Covariance
from subsampling._inference.information import Information
from subsampling._inference.sandwich import KnownSums, first_sums
from subsampling._linalg import EPS, safe_cholesky
from subsampling._losses.base import applied
from subsampling._losses.weighted import LossSums, MovedRows, Weighted, Weights
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import unidentified_mask
from subsampling._solvers.loop import Step
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.problem import AssistedFit, StepLength
from subsampling._solvers.solver import Solver
from subsampling._solvers.span import Span, full_span
from subsampling._typing import Array

# The exact fit takes no seed. Its samples decide the route, but not the answer.
FIXED_STREAM = Stream((0,))
# After so many rounds, the exact fit is at most a pass or two away.
_MOST_FAST_ROUNDS = 3
# `fit_exact`'s own default, for when the exact fit is the cheaper route.
_EXACT_TOL = 0.01
# Below this, no one round would do, and larger samples cost more than further rounds.
_LEAST_ONE_ROUND_TOL = 0.1

# `fit_fast`'s errors must be within 15% of the full fit's, at 3.5 standard deviations. A variance
# errs by twice as much, and this is the square of that.
_ERROR_ALLOWED = 0.15
_NOISE_ALLOWED = (2 * _ERROR_ALLOWED / 3.5) ** 2
# After this many setbacks, samples do not help.
_SETBACKS_BEFORE_NEWTON = 2
# With fewer times the sample's rows than this, a further pass costs little more than moving its
# sums.
_WORTH_MOVING = 20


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
        objective = iterate.objective
        if iterate.has_nothing_to_estimate:
            return None
        is_set_back = iterate.setbacks >= _SETBACKS_BEFORE_NEWTON and self.cap is None
        if isinstance(objective.solver, SmoothSolver) and is_set_back:
            return _DampedNewton(objective.solver, self.tol, Classical.of(objective, run))
        if iterate.is_stuck:
            return None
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
        inference = estimate_covariance(solution, self.covariance, run)
        if inference.is_discrete(solution, run):
            return replace(iterate, needs_optimum=True)
        basis = objective.design.basis
        known = ~unidentified_mask(objective.design, solution.estimate, solution.identification)
        left, full_data = map(basis.variances, (inference.subsampling, inference.full_data))
        if not (left <= self.tol**2 * full_data)[known].all():
            return iterate
        # An exact gradient makes the coefficients right, but their errors rest on the sample.
        if not _has_sound_errors(step, inference, known) or _has_unsteady_errors(
            objective.solver, inference
        ):
            return replace(iterate, needs_optimum=True)
        return replace(iterate, converged=True, accepted=replace(solution, inference=inference))


def _has_sound_errors(step: AssistedFit, inference: Inference, known: Array) -> bool:
    """Whether the sample's estimate of the full fit's errors can be trusted.

    Its own variance says so, unless it has missed rows that matter. Then it also fails to
    reproduce the sums of h and u² that the pass has made.
    """
    covariance, shares, bread = inference.covariance, inference.shares, inference.covariance.bread
    if covariance.pools_rows:
        # All rows give the pools' sums, but each of G sums moves by its share of the error left.
        left, full_data = map(shares.basis.variances, (inference.subsampling, inference.full_data))
        pools = min(inference.n_clusters, default=np.inf)
        return not any(warning for _, warning in inference.notes) and bool(
            (4 * left <= _NOISE_ALLOWED * pools * full_data)[known].all()
        )
    exact, seen = step.anchor.sums, step.before.loss_sums()
    if not abs(seen.curvature / exact.curvature - 1) < _ERROR_ALLOWED:
        return False
    if not covariance.has_residuals:
        return bool((bread.noise(shares, _NOISE_ALLOWED) <= _NOISE_ALLOWED)[known].all())
    matrix = inference.sandwich.full_data.matrix
    times = bread.in_sandwich + 4 / 3 * (shares.anisotropy(matrix) - 1)
    noise = times * bread.noise(shares, _NOISE_ALLOWED / times[known].max(initial=1))
    noise += shares.meat_noise(matrix, _NOISE_ALLOWED)
    is_reproduced = abs(seen.squares / exact.squares - 1) < _ERROR_ALLOWED
    return bool(is_reproduced and (noise <= _NOISE_ALLOWED)[known].all())


def _has_unsteady_errors(solver: Solver, inference: Inference) -> bool:
    """Whether the error that is left changes the curvature of a row that carries a coefficient."""
    if not (isinstance(solver, SmoothSolver) and solver.loss.has_varying_curvature):
        return False
    rows, leverage, found = inference.shares.rows, inference.shares.leverage, inference.sandwich
    if not len(top := np.flatnonzero(leverage > _ERROR_ALLOWED / 10)):
        return False
    spread = found.information.axes.rows(rows.block.x.take(top)).quadratic(Form(found.subsampling))
    change = np.sqrt(np.abs(spread if spread.ndim == 1 else np.einsum("aan->an", spread)))
    return bool(
        (leverage[top] * solver.drift(rows.eta[..., top], change)).max() ** 2 > _NOISE_ALLOWED
    )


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


class _Pass(NamedTuple):
    """The sample at the present coefficients, and the sums over all rows there."""

    guide: Weighted
    known: KnownSums
    information: Information
    # The same sums at coefficients that are near.
    moved_to: Callable[[Array], KnownSums]


def _covariance_pass(iterate: Guided, covariance: Covariance, is_final: bool, run: Run) -> _Pass:
    objective, guide, is_counted = iterate.objective, iterate.sample_at_theta, iterate.is_counted
    passes: list[dict[int, Any]] = []
    rows = replace(objective.rows_at(iterate.theta, "covariance", run), passes=passes)
    if is_counted is not None:
        at = rows.at

        def in_the_limit(block: Block, **options: Any) -> Weighted:
            found = at(block, **options)
            return replace(found, value=found.value * is_counted(block))

        rows = replace(rows, at=in_the_limit)
    sums = functools.partial(
        first_sums,
        objective,
        covariance,
        guide=guide,
        axes=iterate.estimate.finite.axes,
        is_final=is_final,
    )

    @functools.cache
    def less_before() -> Weighted:
        return rows.at(guide.block, weights=Weights(-guide.weights.value))

    def moved_to(theta: Array) -> KnownSums:
        after = rows.at(guide.block, theta=theta, weights=Weights(guide.weights.value))
        return sums(MovedRows(passes[0], after, less_before()))

    known = sums(rows)
    assert known.information is not None
    return _Pass(guide, known, known.information, moved_to)


def _confirmed(iterate: Guided, known: KnownSums) -> Guided:
    """The last pass counts as the covariance's, unless no other has followed the first."""
    passes = max(
        iterate.passes - 1, 1 if iterate.objective.loss.is_quadratic else min(iterate.passes, 2)
    )
    return replace(iterate, converged=True, known=known, passes=passes)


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
        _, known, information, _ = _covariance_pass(iterate, self.covariance, True, run)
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
class _NewtonStep(Step[Guided, _Pass]):
    """The pass that gives the exact covariance also gives an exact Newton step.

    That step leaves an error of its length times its drift, and the covariance changes along it
    by less than the drift. The sample then takes away most of both: it gives the gradient for a
    second step, and the change in the sums. Least squares has no drift, so one step solves it.
    """

    solver: SmoothSolver
    tol: float
    covariance: Covariance

    def _is_near(self, length: float, drift: float, iterate: Guided) -> bool:
        root = np.sqrt(len(iterate.theta))
        if length < 5 * self.tol * root and drift < self.tol / 10:
            return True
        # A sample's estimate of the change in a variance errs by a few times this share.
        noise = length / np.sqrt(iterate.objective.design.n_selected * len(iterate.guide.rows))
        is_short = length * drift < self.tol * root / 2 and drift < self.tol
        return self._uses_sample(iterate) and is_short and noise < self.tol / 200

    def _uses_sample(self, iterate: Guided) -> bool:
        n_rows = iterate.objective.design.n_selected
        return not self.solver.loss.is_quadratic and n_rows > _WORTH_MOVING * len(
            iterate.guide.rows
        )

    def is_due(self, iterate: Guided) -> bool:
        if iterate.identification is None:
            return False
        if self.solver.loss.is_quadratic and not iterate.has_failed_newton:
            return True
        return self._is_near(iterate.last.length_left, iterate.last.drift_left, iterate)

    def evaluate(self, iterate: Guided, run: Run) -> tuple[LossSums, _Pass]:
        # A pool's sum changes with each of its rows, which a sample cannot follow.
        with_meat = self._uses_sample(iterate) and not self.covariance.pools_rows
        found = _covariance_pass(iterate, self.covariance, with_meat, run)
        return found.information.sums, found

    def advance(self, iterate: Guided, found: _Pass, run: Run) -> Guided:
        (guide, known, information, moved_to), solver = found, self.solver
        axes, sums, loss = information.axes, information.sums, solver.loss

        def solved(gradient: Array) -> Array:
            return axes.to_theta(information.bread @ axes.gradient(gradient))

        with np.errstate(all="ignore"):
            gradient = sums.gradient - solver.penalty.gradient(iterate.theta)
            step = solver.within_bounds(solved(gradient), guide, solved)
            gain = abs(float(step @ gradient)) / 2
            length = np.sqrt(2 * gain / solver.unit_variance(sums, guide))
            drift = solver.largest_drift(guide, guide.block.x @ step)
        # Coordinates from a sample that missed the extreme rows can lose digits on all rows.
        is_accurate = information.is_accurate or iterate.selection is not None
        if not (is_accurate and drift < 0.3 and np.isfinite(length)):
            return replace(iterate.moved_to(iterate.theta, StepLength()), has_failed_newton=True)
        theta, last = iterate.theta + step, StepLength(length, drift, max(drift, 1e-7), True)
        # The sum of squares after the step is a difference, which must not cancel.
        is_solved = loss.is_quadratic and gain < 0.5 * sums.value and 1e-7 * length < self.tol
        if not (is_solved or self._is_near(length, drift, iterate)):
            return iterate.moved_to(theta, last)
        if uses_sample := self._uses_sample(iterate):
            theta = self._corrected(guide, theta, solved)
        moved = iterate.moved_to(theta, last)
        # A sandwich that needs a pass of its own then sums its bread too.
        if self.covariance.has_residuals and loss.has_varying_curvature and known.meat is None:
            return _confirmed(moved, KnownSums())
        there, statistics = moved_to(theta) if uses_sample else known, known.statistics
        # A likelihood with an estimated scale needs that scale exactly, and so a pass.
        if statistics is None or there.statistics is None or not statistics.kind.survives_step:
            return _confirmed(moved, replace(there, statistics=None))
        # The loss follows from the exact gradient. It also gains whatever the penalty loses.
        gain += solver.penalty.value(theta) - solver.penalty.value(iterate.theta)
        totals = np.append(statistics.after_gain(gain).sums[0], there.statistics.sums[1:])
        return _confirmed(moved, replace(there, statistics=replace(statistics, sums=totals)))

    def _corrected(self, guide: Weighted, theta: Array, solved: Callable[[Array], Array]) -> Array:
        """A second step, for the part of the gradient's change that is beyond the first order."""
        loss = self.solver.loss
        after = Weighted.at(loss, guide.block, theta, guide.weights)
        linear = applied(loss.slope(guide.y, guide.eta), after.eta - guide.eta)
        left = guide.block.x.transpose_dot(guide.mass * (after.u - guide.u - linear))
        is_free = self.solver.on_bound(theta) is None and np.isfinite(left).all()
        return theta + solved(left) if is_free else theta

    def retreat(self, iterate: Guided, found: _Pass, run: Run) -> Guided:
        """So near the optimum that the step is confirmed, the rise was rounding."""
        moved = self.advance(iterate, found, run)
        if moved.converged or iterate.best is None or self.solver.loss.is_quadratic:
            return moved
        return replace(iterate.moved_to(iterate.best.theta, StepLength()), has_failed_newton=True)


@dataclass(frozen=True)
class _DampedNewton(Step[Guided, tuple[Span, Weighted, Information]]):
    """Newton's method on all rows, in their own coordinates, halving each step until it descends.

    It starts from the best point so far or from a flat fit, whichever has the lower loss.
    """

    solver: SmoothSolver
    tol: float
    covariance: Covariance

    def evaluate(
        self, iterate: Guided, run: Run
    ) -> tuple[LossSums, tuple[Span, Weighted, Information]]:
        span = iterate.estimate.finite
        if iterate.descent is None:
            span = full_span(
                iterate.counted.design.changed(), None, run, span.kept, iterate.penalty
            )
            iterate = replace(iterate, estimate=replace(iterate.estimate, finite=span))
        guide, _, information, _ = _covariance_pass(iterate, self.covariance, False, run)
        return information.sums, (span, guide, information)

    def advance(
        self, iterate: Guided, found: tuple[Span, Weighted, Information], run: Run
    ) -> Guided:
        (span, guide, information), solver = found, self.solver
        if iterate.descent is None:
            return self._from_flat(iterate, span)
        axes, penalty = information.axes, solver.penalty
        gradient = information.sums.gradient - penalty.gradient(iterate.theta)
        # The observed information may be indefinite far from the optimum, but not the expected.
        inverse = (
            information.bread
            if safe_cholesky(information.bread) is not None
            else information.inverse
        )

        def solved(vector: Array) -> Array:
            return axes.to_theta(inverse @ axes.gradient(vector))

        with np.errstate(all="ignore"):
            step = solver.within_bounds(solved(gradient), guide, solved)
            length = np.sqrt(abs(step @ gradient) / solver.unit_variance(information.sums, guide))
            change = guide.block.x @ step
            converged = bool(
                length < self.tol / 10 and solver.largest_drift(guide, change) < self.tol
            )
            # The sample holds the rows that a long step would throw off, and halving on it is free.
            share, gain = 1.0, (gradient - guide.gradient) @ step
            while not converged and share > EPS**2:
                values = solver.loss.value(guide.y, guide.eta + share * change)
                rise = guide.sum(values - guide.value) + penalty.value(share * step)
                if rise - share * gain <= 1e-13 * information.sums.size:
                    break
                share /= 2
            step = share * step
        return self._at(replace(iterate, descent=step, converged=converged), iterate.theta + step)

    def retreat(
        self, iterate: Guided, found: tuple[Span, Weighted, Information], run: Run
    ) -> Guided:
        if iterate.descent is None or iterate.best is None:
            return self._from_flat(iterate, found[0])
        step = iterate.descent / 2
        return self._at(replace(iterate, descent=step), iterate.best.theta + step)

    def _from_flat(self, iterate: Guided, span: Span) -> Guided:
        """If that is no better, a descent of zero leads back to the best point."""
        held = iterate.theta.copy()
        held[span.kept] = 0
        rows, basis = iterate.guide.rows, iterate.objective.design.basis
        level = self.solver.starts(
            rows.y, rows.offset, rows.full(iterate.weights.value * rows.mass)
        )[0]
        own = self.solver.span(rows, iterate.weights.value * rows.mass, basis, span.kept)
        problem, axes = self.solver.pose(rows, iterate.weights.value, own)
        flat = held + axes.to_theta(problem.nearest(level - rows.x @ held))
        estimate = replace(iterate.estimate, finite=span)
        return self._at(replace(iterate, estimate=estimate, descent=0 * flat, assisted=None), flat)

    @staticmethod
    def _at(iterate: Guided, theta: Array) -> Guided:
        return replace(iterate, estimate=replace(iterate.estimate, theta=theta))
