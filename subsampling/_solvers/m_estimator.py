"""Damped Newton's method for an M-estimator, whose curvature may be zero in most rows."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._linalg import EPS, factor, solve_factored
from subsampling._losses.m_estimator import MLoss, chord
from subsampling._losses.weighted import Weighted
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.problem import LOOSE, ROUGH, Accuracy, Estimate, Minimum, Problem
from subsampling._solvers.solver import Uncertainty
from subsampling._solvers.span import span_of_rows
from subsampling._typing import Array, PerRow

_MOST_TRIALS = 100
# A step that still descends at this many times its length leads to no minimum.
_LONGEST = 1e12
_LEAST_DAMPING = 1e-9
# A row is saturated once its score and its curvature are below this share of their means.
_SATURATION = 1e-9


class MSolver(SmoothSolver):
    loss: MLoss

    def minimise(self, problem: Problem, start: Array | None, accuracy: Accuracy) -> Minimum:
        """A row's curvature is at least `damping` times its chord.

        At 1 that is reweighted least squares, which is safe far from the optimum, where no row may
        have any curvature. The damping falls while steps hold, which leaves Newton's method.
        """
        rows, mass, tolerance = problem.rows, problem.mass, accuracy.tolerance
        damping = 1e-3 if np.ndim(problem.linear_term) else 1.0
        with np.errstate(all="ignore"):
            coefficients = self._best_start(problem, start)[0]
            for _ in range(accuracy.most_steps):
                point = self._at(problem, coefficients)
                gradient = point.gradient + problem.linear_term
                if not gradient.any():
                    return Minimum(coefficients, True)
                h = np.fmax(point.h, damping * chord(rows.y, point.eta, point.u))
                step = solve_factored(self._factored(problem, mass * h), gradient)
                change = rows.x @ step
                # The score statistic is the distance in standard errors, whatever the curvature.
                size = np.sqrt(np.average(point.u**2, weights=mass))
                distance = (
                    np.sqrt(abs(gradient @ solve_factored(problem.triangle, gradient))) / size
                )
                # Under separation the gradient fades, but rows move on until they are saturated.
                move = np.abs(change).max(initial=0, where=~_is_saturated(point.u, point.h))
                is_still = move * np.average(h, weights=mass) <= 1e-3 * size
                if distance <= tolerance and (is_still or tolerance == ROUGH.tolerance):
                    return Minimum(coefficients, True)
                if move <= 16 * EPS * np.abs(point.eta).max() and damping <= 1e-3:
                    return Minimum(coefficients, True)
                length = self._step_length(point, change, float(step @ gradient))
                if not length < _LONGEST:
                    break
                coefficients = coefficients + length * step
                damping *= 0.1 if length > 0.5 or not length else 1 if length > 0.1 else 5
                damping = float(np.clip(damping, _LEAST_DAMPING, 1))
        return Minimum(coefficients, False)

    def _factored(self, problem: Problem, weights: Array) -> Array:
        typical = weights.sum() / problem.mass.sum()
        for ridge in (1e-14, 1e-9, 1e-4):
            gram = problem.rows.x.gram(weights + ridge * typical * problem.mass)
            triangle, condition = factor(gram.matrix(), overwrite=True)
            if condition < np.inf:
                return triangle
        return problem.triangle

    def _step_length(self, point: Weighted, change: Array, descent: float) -> float:
        """Where the loss has nearly stopped falling along the step, at first at the rate `descent`.

        It goes by the scores, which keep their digits where an outlier's loss swamps the values.
        """
        y, low, high, length = point.y, 0.0, np.inf, 1.0
        for _ in range(_MOST_TRIALS):
            eta = point.eta + length * change
            rate = 1 + point.sum((self.loss.u(y, eta) - point.u) * change) / descent
            if not (rate > -1e-3 and np.isfinite(self.loss.value(y, eta).sum())):
                high = length
            elif rate < 0.5 or length >= _LONGEST:
                return length
            else:
                low = length
            if high == np.inf:
                length *= 4
            elif not low:
                # The root of the secant, unless that is too short to be believed.
                length *= float(np.fmax(0.98 / (1 - min(rate, 0)), 0.05)) if rate < 0 else 0.05
            else:
                length = (low + high) / 2
        return low

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        # η may be on the response's scale, or on another, whose range may end at zero.
        levels = np.median(y), 0.0, np.average(y, weights=weights), 1.0, -1.0
        return [np.full(len(y), level) for level in levels]

    @property
    def why_unconverged(self) -> str:
        return "The loss may have no minimum, or too few rows may have any curvature."

    def saturated(self, y: Array, eta: Array) -> Array:
        return _is_saturated(*self.loss.score(y, eta))

    def with_separation(
        self, found: Estimate, rows: Block, weights: PerRow, basis: Basis, order: Array
    ) -> Estimate:
        """Separation is complete if doubling η raises no row's loss, and η = 0 raises them all."""
        eta, value = rows.linear_predictor(found.theta), self.loss.value
        here = value(rows.y, eta)
        if (value(rows.y, 2 * eta) <= here).all() and (value(rows.y, 0 * eta) > here).all():
            return replace(found, finite=span_of_rows(rows.x, rows.full(0.0), basis, order))
        return super().with_separation(found, rows, weights, basis, order)

    def is_finite(self, rough: Estimate, rows: Block, weights: Array) -> bool:
        rows = replace(rows, offset=rows.linear_predictor(rough.theta))
        problem = self.pose(rows, weights, rough.span)[0]
        found = self.minimise(problem, np.zeros(rough.span.rank), LOOSE)
        eta = problem.rows.linear_predictor(found.coefficients)
        return found.converged and not self.saturated(rows.y, eta).any()

    def drift(self, eta: Array, change: Array) -> Array:
        """Any move may cost a row all its curvature."""
        return 1.0 * (change != 0)

    def largest_drift(self, rows: Weighted, change: Array, among: PerRow = True) -> float:
        """The share by which the curvature along the step changes. Single rows' may jump."""
        with np.errstate(all="ignore"):
            moved = self.loss.score(rows.y, rows.eta + change)[1]
            weights = rows.mass * change**2 * self._has_curvature(rows.y, rows.eta)
            total = weights @ np.maximum(moved, rows.h)
            return float((weights * among) @ np.abs(moved - rows.h) / total) if total else 0.0

    def cautious_curvature(self, rows: Weighted, uncertainty: Uncertainty) -> PerRow:
        """h, or its mean over the interval of η if that is more."""
        with np.errstate(all="ignore"):
            mean = self.loss.mean_curvature(rows.y, rows.eta, uncertainty.variance * rows.norms)
        return np.fmax(rows.h, np.minimum(mean, 1e150))


def _is_saturated(u: Array, h: Array) -> Array:
    size = np.abs(u)
    return (size <= _SATURATION * size.mean()) & (h <= _SATURATION * h.mean())
