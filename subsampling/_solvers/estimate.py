"""The fit of rows in memory: weighted, or assisted by an exact gradient."""

from dataclasses import replace

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._losses.weighted import Weighted, Weights
from subsampling._solvers.problem import FINE, ROUGH, Accuracy, Anchor, AssistedFit, Estimate
from subsampling._solvers.solver import Solver
from subsampling._typing import Array, PerRow

# With a linear term there may be no minimum, and where there is one the start is near it.
_MOST_ASSISTED_STEPS = 40


def fit_rows(
    solver: Solver,
    rows: Block,
    weights: PerRow,
    basis: Basis,
    order: Array,
    start: Array | None = None,
    accuracy: Accuracy = FINE,
) -> Estimate:
    """Fit the independent columns among `order`; the others get zero."""
    mass, is_pilot = weights * rows.mass, accuracy.tolerance == ROUGH.tolerance
    span = solver.span(rows, mass, basis, order)
    if not span.rank:
        return Estimate(np.zeros(len(basis.shift)), span, span, True)
    if is_pilot:
        rows = replace(rows, y=solver.for_pilot(rows.y, rows.full(mass), span.rank))
    problem, axes = solver.pose(rows, weights, span)
    if start is not None and not (axes.whitener is None and span.rank == len(start)):
        start = problem.nearest(rows.x @ start)
    elif start is not None:
        start = start[span.kept]
    found = solver.minimise(problem, start, accuracy)
    estimate = Estimate(
        axes.to_theta(found.coefficients), span, span, found.converged, found.hessian
    )
    return estimate if is_pilot else solver.with_separation(estimate, rows, weights, basis, order)


def assist(
    solver: Solver, rows: Block, weights: Weights, anchor: Anchor, start: Estimate, tolerance: float
) -> AssistedFit | None:
    """Solve g₀ + Σ w·[s(θ) − s(θ₀)] = 0, where g₀ is the exact Σ s at the anchor θ₀.

    That minimises the weighted loss less cᵀθ, with the linear term c = g₀ − Σ w·s(θ₀). Only the
    change in the scores is sampled, so the error is a small multiple of the anchor's own. It moves
    from `start` along its finite columns. `None` if the plain fit is the better one: where the
    linear term leaves no minimum, or the anchor is too poor.
    """
    loss, span = solver.loss, start.finite
    before = Weighted.at(loss, rows, anchor.theta, weights)
    with np.errstate(all="ignore"):
        linear_term = anchor.sums.gradient - before.gradient
    if not (anchor.sums.is_valid and np.isfinite(linear_term).all() and span.rank):
        return None
    # Only a fit of the sample has the coefficients that are aliased or separated in place.
    origin = anchor.theta if span.rank == len(anchor.theta) else start.theta
    eta = before.eta if origin is anchor.theta else rows.linear_predictor(origin)
    problem, axes = solver.pose_step(
        replace(rows, offset=eta), weights.value, span, origin, linear_term
    )
    problem = replace(problem, hessian=None if start.is_separated else start.hessian)
    found = solver.minimise(problem, np.zeros(span.rank), Accuracy(tolerance, _MOST_ASSISTED_STEPS))
    if not found.converged:
        return None
    theta = origin + axes.to_theta(found.coefficients)
    after = replace(Weighted.at(loss, rows, theta, weights), control=before.u)
    if not solver.gains_by_assistance(after):
        return None
    return AssistedFit(anchor, theta, before, after, linear_term, found.hessian)
