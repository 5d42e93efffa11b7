"""What a fit keeps while it is attached to its data, and the diagnostics that follow from it."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.metric import Metric
from subsampling._fitting.drawn import Drawn
from subsampling._fitting.task import Task
from subsampling._inference.bound import bound_constants
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.elemental import coverage
from subsampling._inference.loadings import Loadings
from subsampling._inference.precision import PrecisionCurve, precision_curve
from subsampling._inference.sandwich import Sandwich, squared_scores, taylor_bias
from subsampling._inference.support import Support, effective_rows
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Weighted
from subsampling._run import Run
from subsampling._sampling.leverage import curvature_at
from subsampling._sampling.sample import Sample
from subsampling._sampling.weighting import Weighting
from subsampling._solvers.estimate import Estimate
from subsampling._solvers.full_factor import full_span
from subsampling._solvers.identify import Completed
from subsampling._solvers.span import Span, root_of, span_of_rows
from subsampling._steps import run_together
from subsampling._typing import Array, PerRow


@dataclass(frozen=True)
class Solved:
    # The sample at its fit, under the chosen weights.
    fitted: Weighted
    estimate: Estimate
    # Under inverse weights, and so the start for refinement.
    completed: Completed
    # The fit less the inverse-weighted fit of the same rows.
    tilt: PerRow = 0.0
    # That of `fitted`, if these are other rows than those that identified the model.
    span: Span | None = None


@dataclass(frozen=True)
class Analysis:
    task: Task
    drawn: Drawn
    weighting: Weighting
    solved: Solved
    sandwich: Sandwich
    # The coefficients that a refinement has reached since.
    start: Array | None = None

    @property
    def design(self) -> Design:
        return self.task.design

    @functools.cached_property
    def support(self) -> Support:
        return effective_rows(self.fitted, self.sandwich.curvature, self.design.basis)

    @property
    def loss(self) -> Loss:
        return self.task.loss

    @property
    def fitted(self) -> Weighted:
        return self.solved.fitted

    @property
    def estimate(self) -> Estimate:
        return self.solved.estimate

    @property
    def completed(self) -> Completed:
        return self.solved.completed

    @property
    def latest_theta(self) -> Array:
        return self.completed.estimate.theta if self.start is None else self.start

    @functools.cached_property
    def sample(self) -> Sample:
        """With the weights that the fit gave its rows."""
        sample = self.drawn.sample
        if self.weighting.is_inverse:
            return sample._in_fit(self.design, sample.counts / sample._expected)
        return sample._in_fit(self.design, self.fitted.block.full(self.fitted.weights.value))

    @property
    def n_usable(self) -> int:
        return self.weighting.n_usable

    @property
    def curvature_weights(self) -> Array:
        return self.fitted.block.full(self.fitted.block.mass) * self.fitted.h

    def bias(self) -> Array:
        return self.solved.tilt + run_together(self.fitted.total, taylor_bias(self.sandwich))[0]

    def with_covariance(self, kind: CovarianceType, design: Design, run: Run) -> "Analysis":
        """For refinement under another covariance type, whose groups `design` carries."""
        completed = self.completed
        if kind.is_cluster:
            fetched = design.take(completed.rows.positions, run)
            assert fetched is not None
            completed = replace(completed, rows=replace(completed.rows, groups=fetched.groups))
        task = replace(self.task, kind=kind, design=design)
        return replace(self, task=task, solved=replace(self.solved, completed=completed))

    def whitened_rows(self, run: Run) -> tuple[Array, Array]:
        """The sampled rows times √h, whitened by the full data's Gram matrix, and that whitener."""
        block, weights = self.fitted.block, self.curvature_weights
        order = self.completed.estimate.finite.kept
        span = full_span(self.design, curvature_at(self.loss, self.estimate.theta), run, order)
        if self.loss.predictors > 1:
            # Each row is one for each predictor.
            return block.x.rooted(weights) @ span.whitener, span.whitener
        return (block.x @ span.whitener) * np.sqrt(weights)[:, None], span.whitener

    def coverage(self, z: Array) -> dict[str, float]:
        is_deficient = self.estimate.finite.rank < self.completed.estimate.finite.rank
        return coverage(z, self.n_usable, is_deficient, len(self.drawn.rows) == self.n_usable)

    def estimated_coverage(self) -> dict[str, float]:
        """The inverse-weighted subsample stands in for the full data. No row is written out."""
        x, weights, sample = self.fitted.block.x, self.curvature_weights, self.drawn.sample
        basis, order = self.design.basis, self.completed.estimate.finite.kept
        full = span_of_rows(x, weights * sample.counts / sample._expected, basis, order)
        own = span_of_rows(x, weights, basis, full.kept)
        return self.coverage(own.triangle @ full.whitener[own.kept])

    def precision(self) -> PrecisionCurve:
        found, rows, basis = self.sandwich.curvature, self.fitted, self.design.basis
        block, sample, selection = rows.block, self.drawn.sample, self.drawn.selection
        variance = basis.variances(found.axes.covariance(self.sandwich.subsampling))
        squares = squared_scores(rows, found.leverages, self.task.kind.leverage_power)[0]
        moments = squares * block.frequency**2
        contributions = Loadings.of(block.x, moments, found.bread, found.axes, basis)
        rates = sample._expected, np.zeros(len(sample))
        if selection is not None:
            plan = selection.plan
            score, floor, *_ = plan.scorer(selection.rows)
            rates = plan.rate * score, np.minimum(rates[1] + plan.floor_scale * floor, 1)
        leverage = block.frequency * found.leverages(rows)
        return precision_curve(
            self.weighting, rates, sample.counts, contributions, leverage, variance
        )

    def bound_constants(self) -> dict[str, Any] | None:
        """`None` where the theorem does not apply."""
        rows, sample = self.fitted, self.drawn.sample
        is_plain = self.weighting.is_inverse and not np.ndim(rows.control)
        if not (self.loss.is_least_squares and is_plain and self.estimate.span.rank):
            return None
        as_given = self.design.basis.from_params[:, np.sort(self.completed.order)]
        return bound_constants(
            root_of(rows.block.x, rows.mass) @ as_given,
            rows.block.mass * Metric(as_given)(rows.block.x),
            rows.u * np.sqrt(rows.block.mass),
            (sample._expected, sample.counts),
            self.weighting.size,
            self.n_usable,
        )

    def background(self, count: int, run: Run) -> Block | None:
        """Rows that show what the data as a whole looks like."""
        selection = self.drawn.selection
        if selection is not None and selection.background is not None:
            return selection.background
        return self.design.take(self.design.view.spaced_rows(count), run)
