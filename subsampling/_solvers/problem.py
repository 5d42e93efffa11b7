"""What a solver of rows in memory is given, and what it returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subsampling._blocks.block import Block
from subsampling._linalg import solve_factored
from subsampling._losses.weighted import LossSums, StatisticSums, Weighted
from subsampling._solvers.penalty import NO_PENALTY, Penalty
from subsampling._solvers.span import Span
from subsampling._typing import Array, PerRow


class Accuracy(NamedTuple):
    """How far a row may still move in the last step, as `SmoothSolver.moves` measures it."""

    tolerance: float
    most_steps: int = 200
    # Whether to take short cuts, such as keeping a Hessian while that is cheaper than a new one.
    # The papers' methods must go on drawing the same rows for a seed, so their pilots take none.
    is_thrifty: bool = True

    @property
    def is_fine(self) -> bool:
        return self.tolerance <= FINE.tolerance


# For a pilot, whose response is also shrunk; for a fit that only has to show what is separated;
# and for a fit that is reported.
ROUGH, LOOSE, FINE = Accuracy(0.1, is_thrifty=False), Accuracy(0.05), Accuracy(1e-8)

# A sample stays good while its rows' curvature has changed by less than about half, and its
# rounds go on shrinking the error at least this much.
_STALE_DRIFT = 0.4
_SLOW_RATE = 0.3


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights·loss(y, x·γ + offset) + ½γᵀPγ − cᵀγ, over independent columns.

    P is the penalty's matrix, c is the `linear_term`, and `triangle` factors Σ mass·xxᵀ + P.
    """

    rows: Block
    weights: PerRow
    triangle: Array
    linear_term: PerRow = 0.0
    # The factor of a Hessian from an earlier solve in these coordinates, on any sample.
    hessian: Array | None = None
    penalty: Penalty = NO_PENALTY

    @property
    def mass(self) -> Array:
        return self.rows.full(self.weights * self.rows.mass)

    def extra_gradient(self, gamma: Array) -> PerRow:
        """What the penalty and the linear term add to the rows' Σ mass·u·x."""
        return self.linear_term - self.penalty.gradient(gamma)

    def nearest(self, values: Array) -> Array:
        """The γ whose x·γ is nearest to these values, by penalised least squares."""
        sums = self.rows.x.transpose_dot(self.weights * self.rows.mass * values)
        return solve_factored(self.triangle, sums)


class Minimum(NamedTuple):
    coefficients: Array
    converged: bool
    # The factor of the last Hessian, if the solver has one.
    hessian: Array | None = None


@dataclass(frozen=True)
class Estimate:
    """`span` is that of all the rows. `finite` leaves out those that separation has saturated."""

    theta: Array
    span: Span
    finite: Span
    converged: bool
    # As in `Minimum`, in the coordinates of `span`.
    hessian: Array | None = None

    @property
    def is_separated(self) -> bool:
        return self.finite.rank < self.span.rank


@dataclass(frozen=True)
class Anchor:
    """Coefficients at which a pass has summed all rows."""

    theta: Array
    sums: LossSums


@dataclass(frozen=True)
class AssistedFit:
    """A sample `before` at the anchor and `after` at `theta`, the minimum of its loss less cᵀθ."""

    anchor: Anchor
    theta: Array
    before: Weighted
    after: Weighted
    linear_term: Array
    hessian: Array | None

    @property
    def _linear_gain(self) -> float:
        return float(self.linear_term @ (self.theta - self.anchor.theta))

    @property
    def value(self) -> float:
        """The full data's loss at `theta`: exact at the anchor, plus the sampled change."""
        change = self.after.sum(self.after.value - self.before.value)
        return self.anchor.sums.value + change - self._linear_gain

    def statistic_sums(self) -> StatisticSums:
        """The same estimate of the statistics' sums, which the anchor's pass must have made."""
        known = self.anchor.sums.statistics
        assert known is not None
        with np.errstate(all="ignore"):
            change = known.kind.sums(self.after) - known.kind.sums(self.before)
        return StatisticSums(known.kind, known.sums + change).after_gain(self._linear_gain)


@dataclass(frozen=True)
class StepLength:
    """The default stands for coefficients about whose error nothing is known.

    `length` is √(δᵀJδ/φ) for the step δ, which bounds every coefficient's move in standard errors.
    `drift` is what the step did to the curvature. The step has left `rate` times as much of each.
    """

    length: float = np.inf
    drift: float = np.inf
    rate: float = 1.0
    # Whether the step was at most half as long as the one before, which so proved that one right.
    has_shrunk: bool = False

    @property
    def length_left(self) -> float:
        return self.length * self.rate if self.rate else 0.0

    @property
    def drift_left(self) -> float:
        return self.drift * self.rate if self.rate else 0.0

    @property
    def needs_sample(self) -> bool:
        return not (self.drift < _STALE_DRIFT and self.rate < _SLOW_RATE)
