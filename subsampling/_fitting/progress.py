"""How long the last step was, and how much error it is likely to have left."""

from dataclasses import dataclass

import numpy as np

from subsampling._losses.base import Loss
from subsampling._losses.check import CheckLoss
from subsampling._losses.predictors import inner, outer
from subsampling._losses.weighted import Reading, Weighted
from subsampling._solvers.assisted import Assisted
from subsampling._solvers.estimate import FINE
from subsampling._typing import Array, PerRow

# A sample stays good while its rows' curvature has changed by less than about half, and its
# rounds go on shrinking the error at least this much.
_STALE_DRIFT = 0.4
_SLOW_RATE = 0.3
# A row that is this many times likelier to be drawn than most may carry a coefficient.
_PROMINENT = 25


@dataclass(frozen=True)
class Progress:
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

    def solve_tolerance(self, loss: Loss) -> float:
        """Far below the next step. A Newton solver's last move leaves a tenth of itself at most."""
        if loss.is_least_squares or not loss.is_smooth:
            return FINE.tolerance
        return float(np.clip(0.1 * self.drift_left, 1e-12, 5e-3))


def unit_variance(loss: Loss, reading: Reading, guide: Weighted) -> float:
    """The φ of the smallest standard errors that may be reported."""
    # In a perfect fit the errors are zero, and rounding sets the limit instead.
    rounding = 1e-26 * guide.sum(inner(outer(guide.eta), guide.h)) + 1e-300
    return max(float(np.fmin(reading.spread, loss.fixed_scale or np.inf)), rounding)


def largest_drift(loss: Loss, rows: Weighted, change: Array, among: PerRow = True) -> float:
    """About the most that this change of η does to any coefficient's variance, as a share of it.

    Saturated rows have no curvature left to change. The changes in ordinary rows mostly cancel, so
    a row counts in full only if it was far likelier to be drawn than most.
    """
    if not loss.has_varying_curvature:
        return 0.0
    # A row of several predictors may be saturated in part, which their own drift allows for.
    counted = among if loss.predictors > 1 else among & ~loss.saturated(rows.y, rows.eta)
    weights = rows.block.full(rows.weights.value)
    share = np.sqrt(np.minimum(max(weights.mean() / _PROMINENT, 1) / weights, 1))
    return float((share * loss.drift(rows.eta, change)).max(initial=0, where=counted))


def measure(loss: Loss, step: Assisted, before: Progress) -> Progress:
    if isinstance(loss, CheckLoss):
        return _of_quantile_step(loss, step)
    return _of_smooth_step(loss, step, before)


def _of_smooth_step(loss: Loss, step: Assisted, before: Progress) -> Progress:
    rows, change = step.after, step.after.eta - step.before.eta
    phi = unit_variance(loss, step.anchor.reading, rows)
    length = float(np.sqrt(abs(rows.sum(inner(outer(change), rows.h))) / phi))
    # Rows that were certain to be drawn are solved exactly, however far they move.
    is_drawn = rows.weights.variance > 0
    drift = largest_drift(loss, rows, change, is_drawn)
    expected = 1.3 * np.sqrt(len(step.theta) / len(is_drawn))
    observed = length / before.length if before.length else 0.0
    rate = float(min(max(expected, observed), 1.0))
    return Progress(length, drift, rate, before.length < np.inf and observed < 0.5)


def _of_quantile_step(loss: CheckLoss, step: Assisted) -> Progress:
    """Only weighted rows whose sign changes cause an error. Without any, the fit may be exact."""
    rows, weights = step.after, step.after.weights
    crossed = (rows.u != rows.control) | loss.is_tied(rows)
    # With r rows crossing and n in all, the step is about r/√n standard errors, and the
    # variance that it leaves is their Σ w(w − 1)/n times the full fit's.
    n, moved = rows.sum(1.0), rows.sum(crossed)
    spread = step.anchor.reading.spread
    length = max(moved, len(step.theta)) / np.sqrt(n * spread)
    left = np.sqrt(len(step.theta) * (weights.variance @ crossed) / (n * spread))
    return Progress(length, np.inf, left / length)
