"""Scores for the assisted estimator, which samples the change in each row's score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Metric
from subsampling._losses.weighted import Weighted
from subsampling._sampling.pilot import Pilot, StackMetric
from subsampling._sampling.scoring import (
    UNIFORM_SHARE,
    Context,
    Method,
    Scorer,
    rows_for_each_level,
)
from subsampling._sampling.targets import automatic_sketch, sketch_columns
from subsampling._solvers.solver import Scores
from subsampling._typing import Array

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
    context: Context, *, with_statistics: bool = True, steering: Pilot | None = None
) -> Scorer:
    """The scores come with the loss's sums, and those with the statistics' if they are wanted.

    J comes from the rows of `steering`, or else from the pilot's.
    """
    loss, theta, design = context.loss, context.theta, context.design
    enough = max(_STEERING_ROWS, _STEERING_ROWS_FOR_EACH_COLUMN * design.width)
    pilot = context.pilot.thinned(enough)
    u, h = pilot.score(loss)
    steering = steering and steering.thinned(enough)
    metric = _metric(context, steering or pilot, steering.score(loss)[1] if steering else h)
    seen = Weighted.at(loss, pilot.rows, theta, pilot.inverse_weights, metric=metric)
    uncertainty = pilot.uncertainty(u, h, seen.norms)
    statistics = context.objective.report.statistics(seen) if with_statistics else None
    # Both kinds of floor sum to p, so together they stay within half the size.
    rows_for_each = rows_for_each_level(0.75 * context.size, design.width)
    with np.errstate(all="ignore"):
        rule = context.objective.solver.round_scores(seen, uncertainty, rows_for_each)
        uniform = UNIFORM_SHARE * pilot.mean(np.nan_to_num(rule(seen).score, posinf=0))

    def scores(block: Block) -> Scores:
        rows = Weighted.at(loss, block, theta, metric=metric)
        found = rule(rows)
        return found._replace(score=found.score + uniform, sums=rows.loss_sums(statistics))

    return scores


def _metric(context: Context, pilot: Pilot, h: Array) -> Any:
    if context.loss.predictors > 1:
        return StackMetric(pilot, h)
    whitener = pilot.whitener(h)
    columns = context.objective.solver.costs.sketch_columns
    if automatic_sketch(context.design, pilot.rows.x, columns):
        whitener = sketch_columns(whitener, columns, context.stream.generator())
    return Metric(whitener)
