"""What separation asks of a solver when only some of several predictors diverge."""

import numpy as np

from subsampling._blocks.basis import Basis
from subsampling._blocks.block import Block
from subsampling._linalg import factor
from subsampling._losses.base import Loss
from subsampling._solvers.span import Span, span_of_rows
from subsampling._typing import Array, PerRow

# Only a fit that is on its way to infinity has predictors this far apart.
_DIVERGING = 1e3
# With η times this, odds of about 1 to 1.5 or less count as saturated; and so they become.
_STRETCH = 50.0


def ridged_by_column(information: Array, rows: Array, typical: float) -> Array:
    """The factor, with the least ridge that lets it exist. `rows` factors Σ mass·xxᵀ.

    A separated class loses all its curvature while the others keep theirs, and a ridge of their
    size would stall it. So each coefficient's ridge follows its own curvature.
    """
    gram = rows.T @ rows
    scale = np.sqrt(np.maximum(information.diagonal() / gram.diagonal(), 1e-16 * typical))
    for ridge in 10.0 ** np.arange(-15, 0, 2):
        triangle, condition = factor(information + ridge * scale * gram * scale[:, None])
        if condition < np.inf:
            return triangle
    return rows


def past_the_stall(
    loss: Loss, sample: tuple[Block, PerRow], theta: Array, basis: Basis, finite: Span
) -> tuple[Array, Span]:
    """The coefficients and what they identify, once all that they show separated is saturated.

    Where several classes diverge together, as all do from a separated baseline, the curvature of
    that direction is a difference of large sums. Newton's method loses it in rounding while the
    rows at the boundary are still unsaturated. If the loss does not rise along it, it is open.
    """
    rows, mass = sample
    if not np.ptp(eta := rows.linear_predictor(theta)) > _DIVERGING:
        return theta, finite
    nearly = span_of_rows(
        rows.x, mass * loss.unsaturated(rows.y, _STRETCH * eta), basis, finite.kept
    )
    if nearly.rank == finite.rank:
        return theta, finite
    pushed = theta + _STRETCH * nearly.null @ theta[nearly.dropped]
    beyond = rows.linear_predictor(pushed)
    # The rounding error of each row's loss follows the size of its predictors.
    if (loss.value(rows.y, beyond) - loss.value(rows.y, eta)).max() > 1e-13 * np.abs(beyond).max():
        return theta, finite
    weights = mass * loss.unsaturated(rows.y, beyond)
    return pushed, span_of_rows(rows.x, weights, basis, np.append(finite.kept, finite.dropped))
