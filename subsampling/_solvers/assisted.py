"""The assisted fit: solve g₀ + Σ w·[s(θ) − s(θ₀)] = 0, where g₀ is the exact Σ s at an anchor θ₀.

That is the weighted loss less cᵀθ, with c = g₀ − Σ w·s(θ₀). Only the change in the scores is
sampled, so the error is a small multiple of the anchor's own.
"""

from dataclasses import dataclass, replace

import numpy as np

from subsampling._blocks.block import Block
from subsampling._losses.base import Counts, Loss
from subsampling._losses.predictors import squared_length
from subsampling._losses.weighted import Reading, Weighted, Weights
from subsampling._solvers.estimate import Estimate, pose, solve
from subsampling._solvers.newton import Accuracy
from subsampling._steps import Steps
from subsampling._typing import Array

# With a linear term there may be no minimum, and where there is one the start is near it.
_MOST_STEPS = 40


@dataclass(frozen=True)
class Anchor:
    """Coefficients at which a pass has summed all rows."""

    theta: Array
    reading: Reading


@dataclass(frozen=True)
class Assisted:
    """The sample `before`, at the anchor, and `after`, at `theta`. `pull` is c."""

    anchor: Anchor
    theta: Array
    before: Weighted
    after: Weighted
    pull: Array
    hessian: Array | None

    @property
    def _linear_gain(self) -> float:
        return float(self.pull @ (self.theta - self.anchor.theta))

    @property
    def value(self) -> float:
        """The full data's loss at `theta`: exact at the anchor, plus the sampled change."""
        change = self.after.sum(self.after.value - self.before.value)
        return self.anchor.reading.value + change - self._linear_gain

    def statistics(self, counts: Counts) -> Steps[dict[str, float]]:
        """From the same estimate of a ledger's sums, which the anchor's pass must have made."""
        ledger = self.anchor.reading.ledger
        assert ledger is not None
        with np.errstate(all="ignore"):
            change = ledger.entries(self.after) - ledger.entries(self.before)
        change[0] -= self._linear_gain
        return ledger.statistics(self.anchor.reading.entries + change, counts)


def assist(
    loss: Loss, sample: tuple[Block, Weights], anchor: Anchor, start: Estimate, tolerance: float
) -> Assisted | None:
    """Move from `start` along its finite columns. `None` if the plain fit is the better one.

    That is so where the linear term leaves no minimum, or the anchor is so poor that the change in
    the scores varies more than the scores do.
    """
    (rows, weights), span = sample, start.finite
    before = Weighted.at(loss, rows, anchor.theta, weights)
    with np.errstate(all="ignore"):
        pull = anchor.reading.gradient - before.gradient
    if not (anchor.reading.is_valid and np.isfinite(pull).all() and span.rank):
        return None
    # Only a fit of the sample has the coefficients that are aliased or separated in place.
    origin = anchor.theta if span.rank == len(anchor.theta) else start.theta
    eta = before.eta if origin is anchor.theta else rows.linear_predictor(origin)
    problem, axes = pose(loss, replace(rows, offset=eta), weights.value, span)
    hessian = None if start.is_separated else start.hessian
    problem = replace(problem, pull=axes.gradient(pull), hessian=hessian)
    found = solve(loss, problem, np.zeros(span.rank), Accuracy(tolerance, _MOST_STEPS))
    if not found.converged:
        return None
    theta = origin + axes.to_theta(found.coefficients)
    after = replace(Weighted.at(loss, rows, theta, weights), control=before.u)
    variance = weights.variance * rows.mass**2
    with np.errstate(all="ignore"):
        assisted, plain = (
            after.sum(squared_length(u), variance) for u in (after.u - before.u, after.u)
        )
    # A quantile's sample gathers where signs change, and says little of the scores elsewhere.
    is_better = assisted <= plain or not loss.is_smooth
    return Assisted(anchor, theta, before, after, pull, found.hessian) if is_better else None
