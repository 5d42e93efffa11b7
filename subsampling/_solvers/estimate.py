"""The weighted fit of rows in memory."""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._linalg import solve_factored
from subsampling._losses.base import Loss
from subsampling._losses.check import CheckLoss
from subsampling._solvers.interior_point import minimise_check_loss
from subsampling._solvers.newton import Accuracy, newton
from subsampling._solvers.problem import Problem, Solution
from subsampling._solvers.several import past_the_stall
from subsampling._solvers.span import Axes, Span, span_of_rows
from subsampling._typing import Array, PerRow

# For a pilot, whose response is also shrunk; for a fit that only has to show what is separated;
# and for a fit that is reported.
ROUGH, LOOSE, FINE = Accuracy(0.1, is_thrifty=False), Accuracy(0.05), Accuracy(1e-8)
# The interior-point method needs orthonormal columns for its last digits. Beyond this many, a
# design with categories does without, as they would have to be written out.
_WHITENED_COLUMNS = 64


@dataclass(frozen=True)
class Estimate:
    """`span` is that of all the rows. `finite` leaves out those that separation has saturated."""

    theta: Array
    span: Span
    finite: Span
    converged: bool
    # As in `Solution`, in the coordinates of `span`.
    hessian: Array | None = None

    @property
    def is_separated(self) -> bool:
        return self.finite.rank < self.span.rank


def pose(loss: Loss, rows: Block, weights: PerRow, span: Span) -> tuple[Problem, Axes]:
    """The problem on a span's columns, and the coordinates that it is in."""
    is_narrow = span.rank <= _WHITENED_COLUMNS or not rows.x.has_categories
    axes = span.white_axes if is_narrow and not loss.is_smooth else span.axes
    triangle = span.triangle if axes.whitener is None else np.eye(span.rank)
    return Problem(replace(rows, x=axes.rows(rows.x)), weights, triangle), axes


def solve(loss: Loss, problem: Problem, start: Array | None, accuracy: Accuracy) -> Solution:
    rows, is_fine = problem.rows, accuracy.tolerance <= FINE.tolerance
    if isinstance(loss, CheckLoss):
        start = problem.nearest(rows.y - rows.offset) if start is None else start
        residuals = rows.y - rows.linear_predictor(start)
        gap = 1e-12 if is_fine else 1e-4
        given = rows.x, residuals, problem.mass, loss.q, gap, problem.pull
        found = minimise_check_loss(*given, is_thrifty=accuracy.is_thrifty)
        return Solution(start + found.coefficients, found.converged)
    if not loss.is_least_squares:
        return newton(loss, problem, start, accuracy)
    coefficients = np.zeros(len(problem.triangle))
    pulled = solve_factored(problem.triangle, coefficients + problem.pull)
    # The Gram matrix loses digits, and each further round wins most of them back.
    for _ in range(3 if is_fine else 1):
        coefficients += problem.nearest(rows.y - rows.linear_predictor(coefficients)) + pulled
    return Solution(coefficients, True)


def fit_rows(
    loss: Loss,
    rows: Block,
    weights: PerRow,
    basis: Basis,
    order: Array,
    start: Array | None = None,
    accuracy: Accuracy = FINE,
) -> Estimate:
    """Fit the independent columns among `order`; the others get zero."""
    mass = weights * rows.mass
    span = span_of_rows(rows.x, mass, basis, order)
    if not span.rank:
        return Estimate(np.zeros(len(basis.shift)), span, span, True)
    if accuracy.tolerance == ROUGH.tolerance:
        rows = replace(rows, y=loss.for_pilot(rows.y, rows.full(mass), span.rank))
    problem, axes = pose(loss, rows, weights, span)
    if start is not None and not (axes.whitener is None and span.rank == len(start)):
        start = problem.nearest(rows.x @ start)
    elif start is not None:
        start = start[span.kept]
    solution = solve(loss, problem, start, accuracy)
    theta, finite = axes.to_theta(solution.coefficients), span
    if loss.has_varying_curvature and accuracy.tolerance != ROUGH.tolerance:
        eta = rows.linear_predictor(theta)
        if loss.saturated(rows.y, eta).any():
            remaining = span_of_rows(rows.x, mass * loss.unsaturated(rows.y, eta), basis, order)
            finite = remaining if remaining.rank < span.rank else span
            if loss.predictors > 1:
                found = Estimate(theta, span, finite, solution.converged)
                return _settled(loss, (rows, weights), basis, found)
    return Estimate(theta, span, finite, solution.converged, solution.hessian)


def _settled(loss: Loss, sample: tuple[Block, PerRow], basis: Basis, found: Estimate) -> Estimate:
    """Of several predictors: saturate what is separated, and then solve for the rest alone."""
    rows, weights = sample
    theta, finite = past_the_stall(
        loss, (rows, weights * rows.mass), found.theta, basis, found.finite
    )
    if finite.rank == found.span.rank or not finite.rank:
        return replace(found, theta=theta, finite=finite)
    problem, axes = pose(loss, replace(rows, offset=rows.linear_predictor(theta)), weights, finite)
    rest = solve(loss, problem, np.zeros(finite.rank), FINE)
    return Estimate(theta + axes.to_theta(rest.coefficients), found.span, finite, rest.converged)


def has_finite_fit(loss: Loss, rows: Block, weights: Array, rough: Estimate) -> bool:
    """Whether the rows identify every coefficient, given their rough fit. So then do all rows.

    Without the shrinking of the response, separated rows move by a whole unit at every step.
    """
    if rough.span.rank < len(rough.theta) or not rough.converged:
        return False
    if not loss.has_varying_curvature:
        return True
    problem = pose(
        loss, replace(rows, offset=rows.linear_predictor(rough.theta)), weights, rough.span
    )[0]
    problem = replace(problem, hessian=rough.hessian)
    return newton(loss, problem, np.zeros(rough.span.rank), Accuracy(0.02, 4)).converged
