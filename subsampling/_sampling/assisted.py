"""Scores for the assisted estimator, which samples the change in each row's score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Metric
from subsampling._losses.base import Loss
from subsampling._losses.weighted import FitStatistics, ScreenedRows, Weighted
from subsampling._sampling.pilot import Pilot, StackMetric
from subsampling._sampling.schemes import SCHEMES
from subsampling._sampling.scoring import (
    UNIFORM_SHARE,
    Context,
    Guard,
    Method,
    Scorer,
    rows_for_each_level,
)
from subsampling._sampling.selection import Plan
from subsampling._sampling.targets import automatic_sketch, sketch_columns
from subsampling._solvers.solver import RoundRule, Scores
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
        return _AssistedScorer.of(context)


@dataclass(frozen=True, eq=False)
class _AssistedScorer:
    """The scores come with the loss's sums, and those with the statistics' if there are any."""

    loss: Loss
    theta: Array
    metric: Metric
    rule: RoundRule
    # What is added to every score.
    uniform: float
    guard: Guard
    statistics: FitStatistics | None

    @classmethod
    def of(
        cls, context: Context, with_statistics: bool = True, steering: Pilot | None = None
    ) -> "_AssistedScorer":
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
            scores = rule.scores(seen).score
            uniform = UNIFORM_SHARE * pilot.mean(np.nan_to_num(scores, posinf=0))
            guard = Guard.from_scores(scores + uniform)
        return cls(loss, theta, metric, rule, uniform, guard, statistics)

    def __call__(self, block: Block) -> Scores:
        with np.errstate(all="ignore"):
            rows = Weighted.at(self.loss, block, self.theta, metric=self.metric)
            return self.of_rows(rows)._replace(sums=rows.loss_sums(self.statistics))

    def of_rows(self, rows: Weighted) -> Scores:
        found = self.rule.scores(rows)
        return self.guard(found._replace(score=found.score + self.uniform))


@dataclass(frozen=True, kw_only=True)
class _ScreenedPlan(Plan):
    """The kernel bounds the probabilities as it reads the rows, and few are left to score."""

    scorer: _AssistedScorer
    # The size, over the rows that there are.
    share: float

    def candidates(self, block: Block, uniforms: Array) -> tuple[Block, Array, Scores]:
        own, screen = self.scorer, self.scorer.rule.screen
        screen = screen._replace(
            rate=self.rate,
            uniform=own.uniform + own.guard.least,
            floor=self.floor_scale * screen.floor,
        )
        with np.errstate(all="ignore"):
            draw = screen, uniforms, self.share
            found = ScreenedRows.of(own.loss, block, own.theta, own.metric, own.statistics, draw)
            scores = own.of_rows(found.candidates)
        scores = scores._replace(leverage=np.nan_to_num(found.leverage), sums=found.sums)
        return found.candidates.block, uniforms[found.kept], scores


def round_plan(context: Context, with_statistics: bool, steering: Pilot | None) -> Plan:
    """A round's Poisson sampling. J comes from the rows of `steering`, or else from the pilot's."""
    scorer, size = _AssistedScorer.of(context, with_statistics, steering), context.size
    plan = Plan(scorer, SCHEMES["poisson"], size, size / 2)
    if context.loss.kernel_link is None:
        return plan
    return _ScreenedPlan(**vars(plan), share=min(size / context.design.n_selected, 1))


def _metric(context: Context, pilot: Pilot, h: Array) -> Any:
    if context.loss.predictors > 1:
        return StackMetric(pilot, h)
    whitener = pilot.whitener(h)
    columns = context.objective.solver.costs.sketch_columns
    if automatic_sketch(context.design, pilot.rows.x, columns):
        whitener = sketch_columns(whitener, columns, context.stream.generator())
    return Metric.like(pilot.rows.x, whitener)
