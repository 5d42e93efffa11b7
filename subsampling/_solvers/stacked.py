"""Newton's method for several linear predictors, of which only some may diverge."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._blocks.stack import Stack
from subsampling._kernel.twin import clipped_exp
from subsampling._linalg import factor
from subsampling._losses.base import trace
from subsampling._losses.multinomial import (
    MultinomialLoss,
    class_covariance,
    probabilities,
    softmax,
    with_baseline,
)
from subsampling._losses.negative_binomial import (
    LEAST_ALPHA,
    LOG_OF_NO_MEAN,
    alpha_of,
    moment_estimates,
)
from subsampling._losses.weighted import Weighted
from subsampling._solvers.newton import SmoothSolver
from subsampling._solvers.problem import FINE, Estimate, Problem
from subsampling._solvers.span import Span, span_of_rows
from subsampling._typing import Array, PerRow

# Only a fit that is on its way to infinity has predictors this far apart.
_DIVERGING = 1e3
# With η times this, odds of about 1 to 1.5 or less count as saturated; and so they become.
_STRETCH = 50.0
# A class with less probability than this could as well have none.
_SATURATED = 1e-9


class StackedSolver(SmoothSolver):
    def _factored_information(self, problem: Problem, point: Weighted, typical: float) -> Array:
        """With the least ridge that lets the factor exist.

        A separated class loses all its curvature while the others keep theirs, and a ridge of their
        size would stall it. So each coefficient's ridge follows its own curvature.
        """
        information = problem.rows.x.gram(point.mass * point.h).matrix()
        gram = problem.triangle.T @ problem.triangle
        scale = np.sqrt(np.maximum(information.diagonal() / gram.diagonal(), 1e-16 * typical))
        for ridge in 10.0 ** np.arange(-15, 0, 2):
            triangle, condition = factor(information + ridge * scale * gram * scale[:, None])
            if condition < np.inf:
                return triangle
        return problem.triangle

    def _has_curvature(self, y: Array, eta: Array) -> PerRow:
        # A row may be saturated in part, which `drift` allows for.
        return True

    def _predictor_norms(self, rows: Weighted) -> Array:
        # A predictor that is a constant, such as a dispersion, has no wild rows, and its own units.
        own = slice(cast(Stack, rows.block.x).equations)
        return trace(rows.norms[own, own])

    def with_separation(
        self, found: Estimate, rows: Block, weights: PerRow, basis: Basis, order: Array
    ) -> Estimate:
        """Saturate what is separated, and then solve for the rest alone."""
        if not self.saturated(rows.y, rows.linear_predictor(found.theta)).any():
            return found
        finite = super().with_separation(found, rows, weights, basis, order).finite
        theta, finite = self._past_the_stall(
            (rows, weights * rows.mass), found.theta, basis, finite
        )
        if finite.rank == found.span.rank or not finite.rank:
            return Estimate(theta, found.span, finite, found.converged)
        problem, axes = self.pose(
            replace(rows, offset=rows.linear_predictor(theta)), weights, finite
        )
        rest = self.minimise(problem, np.zeros(finite.rank), FINE)
        return Estimate(
            theta + axes.to_theta(rest.coefficients), found.span, finite, rest.converged
        )

    def _past_the_stall(
        self, sample: tuple[Block, PerRow], theta: Array, basis: Basis, finite: Span
    ) -> tuple[Array, Span]:
        """The coefficients and what they identify, once all that they show separated is saturated.

        Where several classes diverge together, as all do from a separated baseline, the curvature
        of that direction is a difference of large sums. Newton's method loses it in rounding while
        the rows at the boundary are still unsaturated. If the loss does not rise along it, it is
        open.
        """
        rows, mass = sample
        if not np.ptp(eta := rows.linear_predictor(theta)) > _DIVERGING:
            return theta, finite
        nearly = span_of_rows(
            rows.x, mass * self.unsaturated(rows.y, _STRETCH * eta), basis, finite.kept
        )
        if nearly.rank == finite.rank:
            return theta, finite
        pushed = theta + _STRETCH * nearly.null @ theta[nearly.dropped]
        beyond = rows.linear_predictor(pushed)
        # The rounding error of each row's loss follows the size of its predictors.
        if (self.loss.value(rows.y, beyond) - self.loss.value(rows.y, eta)).max() > 1e-13 * np.abs(
            beyond
        ).max():
            return theta, finite
        weights = mass * self.unsaturated(rows.y, beyond)
        return pushed, span_of_rows(rows.x, weights, basis, np.append(finite.kept, finite.dropped))


class NegativeBinomialSolver(StackedSolver):
    def within_bounds(
        self, step: Array, rows: Weighted, inverse: Callable[[Array], Array]
    ) -> Array:
        normal = rows.block.x.take(slice(1)).transpose_dot(np.array([[0.0], [1.0]]))
        excess = rows.eta[1, 0] + normal @ step
        if not excess < 0:
            return step
        along = inverse(normal)
        return step - along * excess / (normal @ along)

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        level, alpha = moment_estimates(y, offset[0] if np.ndim(offset) == 2 else offset, weights)
        return [np.array([[level], [alpha]]).repeat(len(y), axis=1)]

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        # A little added to every count rules out separation. A power of 2 is added exactly.
        added = 0.5 * rank / (len(y) + rank) * np.clip(np.average(y, weights=weights), 1e-4, 1)
        return y + 2.0 ** np.floor(np.log2(added))

    def saturated(self, y: Array, eta: Array) -> Array:
        return (y == 0) & (eta[0] < LOG_OF_NO_MEAN)

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        return self.drift(eta, change, self.saturated(y, eta))

    def drift(self, eta: Array, change: Array, is_spent: Array | None = None) -> Array:
        mu = 1 + self.loss.mean(eta)
        drift = np.abs(change[0]) + np.abs(change[1]) * mu / (1 + alpha_of(eta) * mu)
        drift[eta[0] < LOG_OF_NO_MEAN if is_spent is None else is_spent] = 0
        return drift

    def _largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        h = self.loss.score(y, eta)[1]
        h[0, 0] = 1 / (alpha_of(eta) + clipped_exp(-eta[0] - reach))
        return h

    def events(self, y: Array) -> float:
        return int(np.count_nonzero(y))

    def on_bound(self, theta: Array) -> tuple[Array, str] | None:
        if not theta[-1] < LEAST_ALPHA:
            return None
        # Rounding leaves a trace of the step that stopped there.
        return np.append(theta[:-1], 0.0), (
            "alpha is 0, on the edge of its range: the fit finds no overdispersion. The other "
            "coefficients and their errors are those of a Poisson model, and alpha's test and "
            "interval are rough."
        )


class MultinomialSolver(StackedSolver):
    loss: MultinomialLoss

    # With the levels' floors, the classes' then stay within half the size.
    class_floor = 0.5

    def starts(self, y: Array, offset: PerRow, weights: Array) -> list[Array]:
        totals = self.loss.indicators(y) @ weights
        levels = np.log(np.where(totals > 0, totals, weights.min() / 2))
        return [
            np.broadcast_to((levels[1:] - levels[0])[:, None], (self.loss.predictors, len(weights)))
        ]

    def for_pilot(self, y: Array, weights: Array, rank: int) -> Array:
        # A little of each class in every row rules out separation. A class of which the pilot has
        # few rows gets about one more, and one that it lacks gets its share of the full data.
        observed = self.loss.indicators(y)
        shares = np.maximum(observed @ weights / weights.sum(), self.loss.shares_of_classes)
        prior = shares * np.maximum(0.5 * rank / (len(y) + rank), 1 / (1 + observed.sum(axis=1)))
        return (observed + prior[:, None]) / (1 + prior.sum())

    def _is_live(self, y: Array, eta: Array) -> Array:
        """For each class and row, whether the class still competes for the row."""
        return (probabilities(eta) > _SATURATED) | (self.loss.indicators(y) > 0)

    def saturated(self, y: Array, eta: Array) -> Array:
        return np.logical_not(self._is_live(y, eta).all(axis=0))

    def unsaturated(self, y: Array, eta: Array) -> PerRow:
        is_live = self._is_live(y, eta)
        return class_covariance((is_live / is_live.sum(axis=0))[1:])

    def moves(self, y: Array, eta: Array, change: Array) -> Array:
        return _range(change, True if _is_moderate(eta) else self._is_live(y, eta))

    def drift(self, eta: Array, change: Array) -> Array:
        return _range(change, True if _is_moderate(eta) else probabilities(eta) > _SATURATED)

    def _largest_curvature(self, y: Array, eta: Array, reach: Array) -> PerRow:
        # The reach is that of the least certain class, so none may rise above its overall share.
        logs = with_baseline(eta) - softmax(eta)[1]
        logs += np.clip(np.log(self.loss.shares_of_classes)[:, None] - logs, 0, reach)
        return class_covariance(probabilities(logs[1:] - logs[0])[1:])

    def events(self, y: Array) -> float:
        return self.loss.predictors * int(self.loss.indicators(y).sum(axis=1).min())


def _is_moderate(eta: Array) -> bool:
    """Whether no class can be saturated in any row."""
    return bool(eta.max(initial=0) - eta.min(initial=0) < -np.log(_SATURATED * (len(eta) + 1)))


def _range(change: Array, among: Any) -> Array:
    """The largest change in the log odds of two classes."""
    if among is True:
        return change.max(axis=0, initial=0) - change.min(axis=0, initial=0)
    change = with_baseline(change)
    return np.where(among, change, -np.inf).max(axis=0) - np.where(among, change, np.inf).min(0)
