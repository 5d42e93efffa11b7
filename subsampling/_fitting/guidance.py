"""What the subsample can tell a refinement, at the cost of no pass."""

import numpy as np

from subsampling._blocks.design import Design
from subsampling._fitting.objective import Point
from subsampling._fitting.outcome import Outcome
from subsampling._inference.sandwich import Curvature
from subsampling._inference.weighted import Weighted
from subsampling._linalg import inverse_root, is_determined
from subsampling._run import Run
from subsampling._solvers.estimate import gram
from subsampling._typing import Array

_HESSIAN_ROWS_FOR_EACH_COLUMN = 9_000


def safe_thinning(design: Design, leverage: Array, run: Run) -> int:
    """A Hessian from part of the rows saves two passes, unless a few rows carry a direction."""
    thinning = design.census(run).n_usable // (_HESSIAN_ROWS_FOR_EACH_COLUMN * design.width)
    return thinning if thinning >= 3 and leverage.max() * thinning < 0.02 else 0


def is_wild(point: Point, guide: Weighted, found: Curvature) -> bool:
    """Whether rows that the subsample never saw make the loss invalid, or far above a flat fit's.

    From there, Newton's method would take a pass for each unit of their η.
    """

    def is_above(theta: Array) -> bool:
        values = found.loss.value(guide.y, guide.block.linear_predictor(theta))
        return not point.value <= guide.mass @ (values + 0.5 * np.abs(values))

    if found.loss.is_least_squares or not point.is_valid:
        return not point.is_valid
    return is_above(point.theta) and is_above(flat_theta(point.theta, guide, found))


def flat_theta(theta: Array, guide: Weighted, found: Curvature) -> Array:
    """Coefficients that give about the same valid mean in every row that is not separated."""
    block, span = guide.block, found.span
    gap = found.loss.central_eta(guide.y, guide.mass) - block.x @ theta
    gap -= np.average(block.full(guide.offset), weights=guide.mass)
    mass = guide.mass * is_determined(block.x, span.null, span.slack)
    pull = block.x.transpose_dot(mass * gap) @ span.whitener
    return theta + span.whitener @ np.linalg.lstsq(gram(block.x, mass, span), pull, rcond=None)[0]


def bend_correction(guide: Weighted, found: Curvature, inverse: Array, step: Array) -> Array:
    """The curvature changes along a step, and the subsample can tell by how much."""
    x, whitener = guide.block.x, found.span.whitener
    bend = found.loss.bend(guide.y, guide.eta)
    drift = x.transpose_dot(0.5 * guide.mass * bend * (x @ (whitener @ step)) ** 2)
    correction = inverse @ (drift @ whitener)
    return correction if correction @ correction < 0.25 * (step @ step) else np.zeros_like(step)


def carried(inverse: Array, guide: Weighted, found: Curvature, theta: Array) -> Array:
    """The start's inverse Hessian, moved to `theta` by the change in the subsample's."""
    slopes = found.loss.slope(guide.y, guide.block.linear_predictor(theta))
    change = gram(guide.block.x, -guide.mass * slopes, found.span) - found.observed
    root = inverse_root(np.linalg.inv(inverse) + np.nan_to_num(change))
    return root @ root.T


def unfinished(
    guide: Weighted,
    found: Curvature,
    theta: Array,
    step: Array,
    passes: int,
    take_step: bool = True,
) -> Outcome:
    """A step d errs by the subsample's error in A·d, whose variance is Σ v̂·(u′·xᵀd)²·xxᵀ."""
    direction = found.span.whitener @ step
    if not take_step:
        missing = found.observed @ step
        return Outcome(theta, False, passes, np.outer(missing, missing))
    block = guide.block
    change = block.mass * found.loss.slope(guide.y, guide.eta) * (block.x @ direction)
    meat = gram(block.x, guide.weights.variance * change**2, found.span)
    correction = bend_correction(guide, found, found.bread, step)
    return Outcome(theta + direction + found.span.whitener @ correction, False, passes, meat)
