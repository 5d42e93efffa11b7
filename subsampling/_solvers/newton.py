"""Smooth losses: a damped Newton solver for rows in memory, and the rounds that it serves."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._kernel.columns import Screen
from subsampling._linalg import SAFE_CONDITION, factor, solve_factored
from subsampling._losses.base import along, inner, outer, squared_length, trace, with_rows
from subsampling._losses.weighted import LossSums, Weighted, Weights
from subsampling._solvers.problem import (
    Accuracy,
    AssistedFit,
    Estimate,
    Minimum,
    Problem,
    StepLength,
)
from subsampling._solvers.solver import RoundRule, Scores, Solver, Uncertainty
from subsampling._typing import Array, PerRow
from subsampling.exceptions import DataError

_MAX_HALVINGS = 40
# Until the rows have moved this far, the old Hessian still gains a digit or two a step.
_HESSIAN_KEEPS = 0.1
# A Hessian costs about as much as a step for every so many terms in a row.
_TERMS_FOR_EACH_STEP = 16
# A row that is this many times likelier to be drawn than most may carry a coefficient.
_PROMINENT = 25
# The weight of u² beside the leverage. Without it, overdispersed counts get very bad samples.
_RESIDUAL_SHARE = 0.1
_STANDARD_ERRORS = 3.0
# Within this distance of η, h changes too little for a row to be overlooked.
_HARMLESS_REACH = 2.0


class SmoothSolver(Solver):
    # Whether η is in the response's units, so that only its relative changes have a meaning.
    has_relative_predictor = False

    def minimise(self, problem: Problem, start: Array | None, accuracy: Accuracy) -> Minimum:
        tolerance, triangle = accuracy.tolerance, problem.hessian
        # A new Hessian would gain about a factor of 30 a step, for the price of this many more.
        price = problem.rows.x.gram_cost / _TERMS_FOR_EACH_STEP if accuracy.is_thrifty else 0.0
        slow, since_hessian, previous = min(30 ** (-1 / (1 + price)), 0.5), 0.0, np.inf
        with np.errstate(all="ignore"):
            coefficients, point = self._best_start(problem, start)
            for _ in range(accuracy.most_steps):
                if triangle is None:
                    triangle = self._factored_hessian(problem, point)
                    since_hessian, previous = 0.0, np.inf
                inverse = functools.partial(solve_factored, triangle)
                step = self.within_bounds(
                    inverse(point.gradient + problem.extra_gradient(coefficients)), point, inverse
                )
                length, trial = self._line_search(problem, point, coefficients, step)
                if trial is None:
                    if not since_hessian and triangle is not problem.hessian:
                        break
                    triangle = None
                    continue
                change, point = (trial.eta - point.eta) / length, trial
                coefficients = coefficients + length * step
                move = self.moves(point.y, point.eta, change).max()
                drift = self.drift(point.eta, change).max()
                # Near the edge of a power link's range, a tiny move still changes a row's mean.
                at_edge = self.has_relative_predictor and drift > 1e4 * tolerance
                # A Hessian that is too large makes steps short, so it must show that they shrink.
                is_sound = move <= 0.5 * previous < np.inf or (
                    since_hessian <= _HESSIAN_KEEPS and triangle is not problem.hessian
                )
                if move <= tolerance and not at_edge and (is_sound or not move):
                    return Minimum(coefficients, True, triangle)
                since_hessian += drift
                is_stale = since_hessian > _HESSIAN_KEEPS and (price < 1 or drift > 3)
                if length < 1 or is_stale or move > slow * previous:
                    triangle = None
                previous = move
        return Minimum(coefficients, False)

    def _at(self, problem: Problem, coefficients: Array) -> Weighted:
        return Weighted.at(self.loss, problem.rows, coefficients, Weights(problem.weights))

    def _best_start(self, problem: Problem, start: Array | None) -> tuple[Array, Weighted]:
        rows, penalty, found = problem.rows, problem.penalty, []
        if start is not None:
            point = self._at(problem, start)
            found.append((point.sum(point.value) + penalty.value(start), start, point))
            if np.ndim(problem.linear_term) and np.isfinite(found[0][0]):
                return start, point
        for values in self.starts(rows.y, rows.offset, problem.mass):
            # No fit to these values is likely to beat a start that beats the values themselves.
            if start is None or not found[0][0] < problem.mass @ self.loss.value(
                rows.y, rows.add_offset(np.array(values))
            ):
                point = self._at(problem, coefficients := problem.nearest(values))
                found.append(
                    (point.sum(point.value) + penalty.value(coefficients), coefficients, point)
                )
        valid = [each for each in found if np.isfinite(each[0])]
        if not valid:
            raise self.no_start()
        return min(valid, key=lambda each: each[0])[1:]

    def _line_search(
        self, problem: Problem, point: Weighted, coefficients: Array, step: Array
    ) -> tuple[float, Weighted | None]:
        ceiling = point.sum(point.value) + 1e-13 * point.sum(np.abs(point.value))
        gain, cost = (
            np.sum(problem.extra_gradient(coefficients) * step),
            problem.penalty.value(step),
        )
        for halvings in range(_MAX_HALVINGS):
            length = 0.5**halvings
            trial = self._at(problem, coefficients + length * step)
            # A value that is NaN, from a step out of the valid range, fails this test too.
            if trial.sum(trial.value) - length * gain + length**2 * cost <= ceiling:
                return length, trial
        return 0.0, None

    def _factored_hessian(self, problem: Problem, point: Weighted) -> Array:
        """The observed information where it is safely positive, and otherwise the expected."""
        if not self.loss.is_canonical:
            weights = -point.mass * self.loss.slope(point.y, point.eta)
            observed = problem.penalty.added_to(problem.rows.x.gram(weights).matrix())
            triangle, condition = factor(observed, overwrite=True)
            if condition <= SAFE_CONDITION:
                return triangle
        return self._factored_information(
            problem, point, point.sum(trace(point.h)) / point.sum(1.0)
        )

    def _factored_information(self, problem: Problem, point: Weighted, typical: float) -> Array:
        """`typical` is the mean curvature."""
        if np.ptp(point.h) <= 1e-6 * np.min(point.h) and not problem.penalty:
            # At a start with the same mean in every row, the rows' own factor serves.
            return problem.triangle * np.sqrt(typical)
        x, mass = problem.rows.x, point.mass
        information = x.gram(mass * point.h)
        triangle, condition = factor(problem.penalty.added_to(information.matrix()), overwrite=True)
        # Directions with only saturated rows have no curvature left, and must not take wild steps.
        ridge = 1e-14 * len(triangle) * typical
        least = (100 * ridge) * problem.triangle.diagonal() ** 2
        is_sound = condition < np.inf and (triangle.diagonal() ** 2 > least).all()
        while not is_sound and 0 < ridge < typical:
            ridged = x.gram(ridge * mass).matrix()
            ridged += problem.penalty.added_to(information.matrix())
            triangle, condition = factor(ridged, overwrite=True)
            is_sound, ridge = condition < np.inf, 100 * ridge
        return triangle if is_sound else problem.triangle

    def no_start(self) -> DataError:
        return DataError("No start was found at which the loss is finite in every row.")

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        """Values for x·θ from which to start. The first is the same in every row."""
        return [np.full(len(y), np.average(y, weights=weights))]

    def within_bounds(
        self, step: Array, rows: Weighted, inverse: Callable[[Array], Array]
    ) -> Array:
        """The best Newton step from `rows` that a bound allows. `inverse` applies the Hessian's."""
        return step

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        """How far each row has moved, for the test of convergence.

        Saturated rows do not count. Under separation they go on moving for ever, while the
        coefficients that the other rows identify converge.
        """
        return np.abs(change)

    def drift(self, eta: Array, change: Array) -> Array:
        """About the share by which this change of η changes each row's curvature."""
        return np.abs(change)

    def _has_curvature(self, y: Array, eta: Array) -> PerRow:
        return ~self.saturated(y, eta)

    def largest_drift(self, rows: Weighted, change: Array, among: PerRow = True) -> float:
        """About the most that this change of η does to any coefficient's variance, as a share.

        The changes in ordinary rows mostly cancel, so a row counts in full only if it was far
        likelier to be drawn than most.
        """
        counted = among & self._has_curvature(rows.y, rows.eta)
        weights = rows.block.full(rows.weights.value)
        share = np.sqrt(np.minimum(max(weights.mean() / _PROMINENT, 1) / weights, 1))
        return float((share * self.drift(rows.eta, change)).max(initial=0, where=counted))

    def unit_variance(self, sums: LossSums, guide: Weighted) -> float:
        """The φ of the smallest standard errors that may be reported."""
        # In a perfect fit the errors are zero, and rounding sets the limit instead.
        rounding = 1e-26 * guide.sum(inner(outer(guide.eta), guide.h)) + 1e-300
        return max(float(np.fmin(sums.spread, self.loss.fixed_scale or np.inf)), rounding)

    def with_separation(
        self, found: Estimate, rows: Block, weights: PerRow, basis: Basis, order: Array
    ) -> Estimate:
        eta = rows.linear_predictor(found.theta)
        if not self.saturated(rows.y, eta).any():
            return found
        mass = weights * rows.mass * self.unsaturated(rows.y, eta)
        finite = self.span(rows, mass, basis, order)
        return replace(found, finite=finite) if finite.rank < found.span.rank else found

    def is_finite(self, rough: Estimate, rows: Block, weights: Array) -> bool:
        # Without the shrinking of the response, separated rows move by a whole unit at every step.
        rows = replace(rows, offset=rows.linear_predictor(rough.theta))
        # With a linear term, even of zero, no other start is tried.
        problem = self.pose_step(rows, weights, rough.span, rough.theta, 0 * rough.theta)[0]
        problem = replace(problem, hessian=rough.hessian)
        return self.minimise(problem, np.zeros(rough.span.rank), Accuracy(0.02, 4)).converged

    def tolerance(self, last: StepLength) -> float:
        # Far below the next step: Newton's last move leaves a tenth of itself at most.
        return float(np.clip(0.1 * last.drift_left, 1e-12, 5e-3))

    def gains_by_assistance(self, after: Weighted) -> bool:
        variance = after.weights.variance * after.block.mass**2
        with np.errstate(all="ignore"):
            assisted, plain = (
                after.sum(squared_length(u), variance) for u in (after.u - after.control, after.u)
            )
        return assisted <= plain

    def step_length(self, step: AssistedFit, last: StepLength) -> StepLength:
        rows, change = step.after, step.after.eta - step.before.eta
        phi = self.unit_variance(step.anchor.sums, rows)
        cost = 2 * self.penalty.value(step.theta - step.anchor.theta)
        length = float(np.sqrt(abs(rows.sum(inner(outer(change), rows.h)) + cost) / phi))
        # Rows that were certain to be drawn are solved exactly, however far they move.
        is_drawn = rows.weights.variance > 0
        drift = self.largest_drift(rows, change, is_drawn)
        expected = 1.3 * np.sqrt(len(step.theta) / len(is_drawn))
        observed = length / last.length if last.length else 0.0
        rate = float(min(max(expected, observed), 1.0))
        return StepLength(length, drift, rate, last.length < np.inf and observed < 0.5)

    def round_scores(
        self, seen: Weighted, uncertainty: Uncertainty, rows_for_each: float
    ) -> RoundRule:
        """With N = xᵀJ⁻¹x and H = min(1, hN), the score is √(0.1·Nu²/φ + H²/mean H)."""
        mean_leverage = seen.block.x.shape[1] / np.sum(seen.weights.value)
        inverse_phi = 1 / uncertainty.phi if uncertainty.phi > 1e-300 else 0.0

        def rule(rows: Weighted) -> Scores:
            block, h = rows.block, self.cautious_curvature(rows, uncertainty)
            leverage, influence = inner(rows.norms, h), along(rows.norms, rows.u)
            influence *= inverse_phi * block.mass * block.weight
            if np.ndim(block.mass):
                leverage *= block.mass
            believed = leverage if h is rows.h else block.mass * inner(rows.norms, rows.h)
            if not leverage.max(initial=0) <= 1:
                # No true leverage passes 1; these rows lie where the pilot saw little or nothing.
                influence, leverage = influence / np.maximum(leverage, 1), np.minimum(leverage, 1)
            # It may pass 1, so that a row which carries the meat stays certain if floors shrink.
            floor = np.maximum(leverage, influence)
            floor *= rows_for_each
            score = leverage * leverage
            score += (_RESIDUAL_SHARE * mean_leverage * block.frequency) * influence
            total = np.minimum(believed, 1).sum()
            return Scores(np.sqrt(score, out=score), floor, total)

        screen = Screen(
            floor=rows_for_each,
            inverse_phi=inverse_phi,
            residual_share=_RESIDUAL_SHARE * mean_leverage,
            limit=self._harmless_norm(uncertainty),
            is_relative=self.has_relative_predictor,
        )
        return RoundRule(rule, screen)

    def _harmless_norm(self, uncertainty: Uncertainty) -> float:
        """Up to this N, the error of η hides no curvature."""
        return (_HARMLESS_REACH / _STANDARD_ERRORS) ** 2 / (uncertainty.variance + 1e-300)

    def _predictor_norms(self, rows: Weighted) -> Array:
        """N for each row, in the units in which η's error has a meaning."""
        return rows.norms

    def _largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        """The largest h within `reach` of η. It rises or falls throughout, or peaks near η = 0."""
        trials = eta, eta - reach, eta + reach, np.clip(0, eta - reach, eta + reach)
        return np.fmax.reduce([self.loss.score(y, each)[1] for each in trials])

    def cautious_curvature(self, rows: Weighted, uncertainty: Uncertainty) -> PerRow:
        norms, variance = self._predictor_norms(rows), uncertainty.variance
        limit = self._harmless_norm(uncertainty)
        doubtful = np.flatnonzero(
            norms > limit * (rows.eta**2 if self.has_relative_predictor else 1)
        )
        if not len(doubtful):
            return rows.h
        reach = _STANDARD_ERRORS * np.sqrt(variance * norms[doubtful])
        largest = self._largest_curvature(rows.y[doubtful], rows.eta[..., doubtful], reach)
        return with_rows(rows.h, doubtful, largest)


class LeastSquaresSolver(SmoothSolver):
    """The curvature is constant, so one solve is exact and nothing drifts or separates."""

    with_separation, is_finite = Solver.with_separation, Solver.is_finite
    tolerance = Solver.tolerance

    def minimise(self, problem: Problem, start: Array | None, accuracy: Accuracy) -> Minimum:
        rows, coefficients = problem.rows, np.zeros(len(problem.triangle))
        # The Gram matrix loses digits, and each further round wins most of them back.
        for _ in range(3 if accuracy.is_fine else 1):
            extra = np.broadcast_to(problem.extra_gradient(coefficients), len(coefficients))
            shift = solve_factored(problem.triangle, extra)
            coefficients += problem.nearest(rows.y - rows.linear_predictor(coefficients)) + shift
        return Minimum(coefficients, True)

    def largest_drift(self, rows: Weighted, change: Array, among: PerRow = True) -> float:
        return 0.0

    def _harmless_norm(self, uncertainty: Uncertainty) -> float:
        return np.inf
