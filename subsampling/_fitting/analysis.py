"""What a fit keeps while it is attached to its data, and the diagnostics that follow from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._inference.bound import bound_constants
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.elemental import coverage
from subsampling._inference.precision import PrecisionCurve, precision_curve
from subsampling._inference.sandwich import Sandwich, taylor_bias
from subsampling._inference.support import squared_loadings
from subsampling._inference.weighted import Weighted
from subsampling._losses.base import Loss
from subsampling._run import Run
from subsampling._sampling.leverage import curvature_at
from subsampling._sampling.sample import Sample
from subsampling._sampling.selection import Selection
from subsampling._sampling.weighting import Weighting
from subsampling._solvers.estimate import Estimate, span_of_rows
from subsampling._solvers.full_factor import full_span
from subsampling._solvers.identify import Completed
from subsampling._steps import run_together
from subsampling._typing import Array


@dataclass(frozen=True)
class Analysis:
    design: Design
    loss: Loss
    kind: CovarianceType
    # As given, since the default depends on the covariance type.
    use_t: bool | None
    sample: Sample
    # `None` if the sample was drawn earlier.
    selection: Selection | None
    weighting: Weighting
    expected: Array
    counts: Array
    # The subsample at its fit, under the chosen weights.
    fitted: Weighted
    estimate: Estimate
    # The fit less the inverse-weighted fit of the same rows.
    tilt: Array
    sandwich: Sandwich
    # Under inverse weights, and so the start for refinement.
    completed: Completed

    @property
    def n_usable(self) -> int:
        return self.weighting.n_usable

    @property
    def curvature_weights(self) -> Array:
        rows = self.fitted
        return rows.block.full(rows.block.mass * self.loss.score(rows.y, rows.eta)[1])

    def bias(self) -> Array:
        return self.tilt + run_together(self.fitted.total, taylor_bias(self.sandwich))[0]

    def with_covariance(self, kind: CovarianceType, design: Design, run: Run) -> "Analysis":
        """For refinement under another covariance type, whose groups `design` carries."""
        completed = self.completed
        if kind.is_cluster:
            positions = np.sort(completed.rows.positions)
            fetched = design.take(positions, run)
            assert fetched is not None
            groups = fetched.groups[np.searchsorted(positions, completed.rows.positions)]
            completed = replace(completed, rows=replace(completed.rows, groups=groups))
        return replace(self, kind=kind, design=design, completed=completed)

    def whitened_rows(self, run: Run | None) -> tuple[Array, Array]:
        """The sampled rows times √h, whitened by the full data's Gram matrix, and that whitener.

        Without a run, the inverse-weighted subsample stands in for the full data.
        """
        block, weights = self.fitted.block, self.curvature_weights
        order = self.completed.estimate.finite.kept
        if run is None:
            mass = weights * self.counts / self.expected
            span = span_of_rows(block.x, mass, self.design.basis, order)
        else:
            span = full_span(self.design, curvature_at(self.loss, self.estimate.theta), run, order)
        return (block.x @ span.whitener) * np.sqrt(weights)[:, None], span.whitener

    def coverage(self, z: Array) -> dict[str, float]:
        is_deficient = self.estimate.finite.rank < self.completed.estimate.finite.rank
        return coverage(z, self.n_usable, is_deficient)

    def precision(self) -> PrecisionCurve:
        found, rows, basis = self.sandwich.curvature, self.fitted, self.design.basis
        variance = np.diag(basis.covariance(found.to_theta(self.sandwich.subsampling)))
        squares = found.squared_scores(rows, self.kind.leverage_power)[0] * rows.block.frequency**2
        contributions = squared_loadings(rows, found, basis) * squares[:, None]
        leverage = rows.block.frequency * found.leverage(rows, self.loss.score(rows.y, rows.eta)[1])
        unclipped, floor = self.expected, np.zeros(len(self.expected))
        if self.selection is not None:
            plan = self.selection.plan
            score, bare_floor, _ = plan.scorer(self.selection.rows)
            unclipped, floor = plan.rate * score, floor + plan.floor_scale * bare_floor
        return precision_curve(
            self.weighting, unclipped, floor, self.counts, contributions, leverage, variance
        )

    def bound_constants(self) -> dict[str, Any] | None:
        """`None` where the theorem does not apply."""
        if not (
            self.loss.is_least_squares and self.weighting.is_inverse and self.estimate.span.rank
        ):
            return None
        rows, kept = self.fitted, np.sort(self.completed.order)
        root = np.sqrt(rows.block.full(rows.block.mass))
        x = (rows.block.x.dense() + self.design.basis.shift)[:, kept] * root[:, None]
        return bound_constants(
            x,
            (rows.y - rows.eta) * root,
            self.expected,
            self.counts,
            self.weighting.size,
            self.n_usable,
        )

    def background(self, count: int, run: Run) -> Block | None:
        """Rows that show what the data as a whole looks like."""
        if self.selection is not None and self.selection.background is not None:
            return self.selection.background
        return self.design.take(self.design.view.spaced_rows(count), run)
