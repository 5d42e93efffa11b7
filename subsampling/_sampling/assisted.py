"""Scores for the assisted estimator, which samples the change in each row's score."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.metric import Metric
from subsampling._losses.base import Loss
from subsampling._losses.check import CheckLoss
from subsampling._losses.histogram import weighted_quantiles
from subsampling._losses.predictors import along, inner
from subsampling._losses.weighted import Weighted
from subsampling._sampling.pilot import Pilot
from subsampling._sampling.scoring import (
    UNIFORM_SHARE,
    Context,
    Method,
    Scorer,
    Scores,
    rows_for_each_level,
)
from subsampling._sampling.stacked import StackMetric
from subsampling._sampling.targets import automatic_sketch, sketch_columns
from subsampling._sampling.uncertainty import Uncertainty
from subsampling._typing import Array

# The weight of u² beside the leverage. Without it, overdispersed counts get very bad samples.
_RESIDUAL_SHARE = 0.1
# A quantile's covariance also needs rows far from the fit.
_FAR_SHARE = 0.15
# A row more is cheap here, so a rougher sketch pays than for a plain subsample.
_SKETCH_COLUMNS = 8
# The chance that a row changes its sign depends steeply on its leverage.
_QUANTILE_SKETCH_COLUMNS = 16
# J only steers, so a few dozen rows for each column will do.
_STEERING_ROWS = 4_096
_STEERING_ROWS_FOR_EACH_COLUMN = 30


@dataclass(frozen=True, repr=False)
class Assisted(Method):
    """Sample the change in the scores since a pilot, whose sum over all rows is known exactly.

    The pass that draws the rows also sums every row's score at the pilot. With that sum as a
    control variate (the difference estimator of survey sampling), a few thousand rows come close
    to the precision of the full fit. The drawn rows alone do not give the coefficients. The
    default pilot has twice the size.

    Examples
    --------
    >>> import subsampling as ss
    >>> model = ss.ols("y ~ x1 + x2", ss.datasets.zhu("MG1", n=50_000, p=2, rng=0).frame)
    >>> plain, assisted = (model.fit_subsample(1_000, m, rng=0) for m in ("influence", "assisted"))
    >>> bool((assisted.bse_subsampling < plain.bse_subsampling / 5).all())
    True
    """

    _name = "assisted"
    _uses_response = True
    _is_assisted = True

    @property
    def _is_tuned(self) -> bool:
        return True

    def _scorer(self, context: Context) -> Scorer:
        return assisted_scorer(context)


def assisted_scorer(
    context: Context, *, with_entries: bool = True, steering: Pilot | None = None
) -> Scorer:
    """The scores come with a `Reading`, and that with a ledger's entries if they are wanted.

    J comes from the rows of `steering`, or else from the pilot's.
    """
    loss, theta, design = context.loss, context.theta, context.design
    enough = max(_STEERING_ROWS, _STEERING_ROWS_FOR_EACH_COLUMN * design.width)
    pilot = context.pilot.thinned(enough)
    u, h = pilot.score(loss)
    steering = steering and steering.thinned(enough)
    metric = _metric(context, steering or pilot, steering.score(loss)[1] if steering else h)
    seen = Weighted.at(loss, pilot.rows, theta, pilot.inverse_weights, metric=metric)
    uncertainty = Uncertainty.of(pilot, u, h, seen.norms)
    ledger = loss.ledger(seen) if with_entries else None
    # Both kinds of floor sum to p, so together they stay within half the size.
    rows_for_each = rows_for_each_level(0.75 * context.size, design.width)
    with np.errstate(all="ignore"):
        if isinstance(loss, CheckLoss):
            rule = _by_change_of_sign(loss, seen, uncertainty, rows_for_each)
        else:
            rule = _by_leverage(loss, seen, uncertainty, rows_for_each)
        uniform = UNIFORM_SHARE * pilot.mean(np.nan_to_num(rule(seen).score, posinf=0))

    def scores(block: Block) -> Scores:
        rows = Weighted.at(loss, block, theta, metric=metric)
        found = rule(rows)
        return found._replace(score=found.score + uniform, reading=rows.reading(ledger))

    return scores


def _metric(context: Context, pilot: Pilot, h: Array) -> Any:
    if context.loss.predictors > 1:
        return StackMetric(pilot, h)
    whitener = pilot.whitener(h)
    columns = _SKETCH_COLUMNS if context.loss.is_smooth else _QUANTILE_SKETCH_COLUMNS
    if automatic_sketch(context.design, pilot.rows.x, columns):
        whitener = sketch_columns(whitener, columns, context.stream.generator())
    return Metric(whitener)


def _by_leverage(
    loss: Loss, seen: Weighted, uncertainty: Uncertainty, rows_for_each: float
) -> Callable[[Weighted], Scores]:
    """With N = xᵀJ⁻¹x and H = min(1, hN), the score is √(0.1·Nu²/φ + H²/mean H)."""
    mean_leverage = seen.block.x.shape[1] / np.sum(seen.weights.value)
    inverse_phi = 1 / uncertainty.phi if uncertainty.phi > 1e-300 else 0.0

    def rule(rows: Weighted) -> Scores:
        block, h = rows.block, uncertainty.cautious_curvature(loss, rows)
        leverage, pull = inner(rows.norms, h), along(rows.norms, rows.u)
        pull *= inverse_phi * block.mass * block.weight
        if np.ndim(block.mass):
            leverage *= block.mass
        believed = leverage if h is rows.h else block.mass * inner(rows.norms, rows.h)
        if not leverage.max() <= 1:
            # No true leverage passes 1; these rows lie where the pilot saw little or nothing.
            pull, leverage = pull / np.maximum(leverage, 1), np.minimum(leverage, 1)
        floor = np.maximum(leverage, pull)
        floor *= rows_for_each
        score = leverage * leverage
        score += (_RESIDUAL_SHARE * mean_leverage * block.frequency) * pull
        total = np.minimum(believed, 1).sum()
        return Scores(np.sqrt(score, out=score), np.minimum(floor, 1, out=floor), total)

    return rule


def _by_change_of_sign(
    loss: CheckLoss, seen: Weighted, uncertainty: Uncertainty, rows_for_each: float
) -> Callable[[Weighted], Scores]:
    """√(N·P), where P, the chance that a residual changes its sign, has heavy tails."""
    # A row's fitted value has the variance `spread`·N.
    spread = uncertainty.variance * _sparsity(seen.y - seen.eta, seen.mass, loss.q) ** 2

    def parts(rows: Weighted) -> tuple[Array, Array, Array]:
        leverage = np.minimum(rows.norms * rows.block.mass, 1)
        far = np.sqrt(leverage)
        nearness = 1 / (1 + (rows.y - rows.eta) ** 2 / (3 * spread * rows.norms + 1e-300))
        return leverage, far, far * nearness * np.sqrt(nearness)

    _, far, near = parts(seen)
    # The fit passes through p of the sample's rows, which says nothing about the others.
    near_total = max(seen.sum(near * ~loss.is_tied(seen)), seen.sum(far) * 1e-4)
    far_share = _FAR_SHARE * near_total / (seen.sum(far) or 1.0)

    def rule(rows: Weighted) -> Scores:
        leverage, far, near = parts(rows)
        floor = np.minimum(rows_for_each * leverage, 1)
        if loss.slack is not None:
            # Rounds can only end exactly if every row that the fit passes through is drawn.
            floor[loss.is_tied(rows)] = np.inf
        return Scores(near + far_share * far, floor, leverage.sum())

    return rule


def _sparsity(residuals: Array, mass: Array, q: float) -> float:
    """One over the residuals' density near zero, roughly. The window widens past ties."""
    for width in (0.2 * min(q, 1 - q), 0.25, 0.5):
        levels = [max(q - width, 0), min(q + width, 1)]
        low, high = weighted_quantiles(residuals, mass, levels)
        if high - low > 1e-9 * np.abs(residuals).mean():
            return float((high - low) / (levels[1] - levels[0]))
    return float(np.abs(residuals).mean())
