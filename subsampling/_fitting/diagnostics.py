"""What a subsample says of itself, worked out when it is asked for."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Metric
from subsampling._fitting.solution import Inference, Solution
from subsampling._inference.bound import bound_constants
from subsampling._inference.covariance import ScoreRows
from subsampling._inference.elemental import coverage
from subsampling._inference.precision import (
    Loadings,
    PrecisionCurve,
    precision_curve,
    uniform_curve,
)
from subsampling._inference.sandwich import taylor_bias
from subsampling._linalg import over_triangle
from subsampling._losses.base import Loss
from subsampling._losses.weighted import MOST_LEVERAGE
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.leverage import curvature_at
from subsampling._sampling.sample import Sample
from subsampling._solvers.span import full_span, root_of, span_of_rows
from subsampling._typing import Array


@dataclass(frozen=True, eq=False)
class Diagnostics:
    solution: Solution
    inference: Inference

    @property
    def design(self) -> Design:
        return self.solution.objective.design

    @property
    def loss(self) -> Loss:
        return self.solution.objective.loss

    @functools.cached_property
    def draw(self) -> Draw:
        """An exact fit has none of its own, and offers the rows that guided its last step."""
        solution = self.solution
        return solution.draw or Draw.of_round(solution.objective, solution.rows, None, Run())

    @functools.cached_property
    def sample(self) -> Sample:
        """With the weights that the fit gave its rows."""
        return self.draw.sample._in_fit(self.design, self.draw.rows.full(self.draw.weights.value))

    @property
    def n_usable(self) -> int:
        return self.draw.weighting.n_usable

    @property
    def curvature_weights(self) -> Array:
        rows = self.solution.rows
        return rows.block.full(rows.block.mass) * rows.h

    def bias(self) -> Array:
        """With other weights than inverse ones, it includes the shift that those cause."""
        solution, found = self.solution, self.inference.sandwich
        shift = solution.theta - (solution.inverse_weighted or solution).theta
        return shift + taylor_bias(found.information, found.subsampling, solution.rows.total)

    def error_of_averaging(self, jacobian: Array, positions: Array, parts: Array) -> Array:
        """What averaging over the sample adds to the covariance that the coefficients bring.

        `parts` are what the weighted rows at `positions` add to the averages.
        """
        rows, found = self.solution.rows, self.inference.sandwich.information
        weights, block = rows.weights, rows.block
        own = np.zeros((len(block), len(jacobian)))
        own[np.searchsorted(block.positions, positions)] = parts
        own /= block.full(weights.value)[:, None]
        leverage = np.minimum(found.leverages(rows) * rows.count / weights.counts, MOST_LEVERAGE)
        moves = rows.written_scores() @ found.axes.covariance(found.bread) @ jacobian.T
        if weights.calibration is not None:
            own, moves = (weights.calibration.left_out(each) for each in (own, moves))
        moves /= ((1 - leverage) ** (self.inference.covariance.leverage_power / 2))[:, None]
        cross = (own.T * weights.variance) @ (moves + own / 2)
        return cross + cross.T

    def whitened_rows(self, run: Run) -> tuple[Array, Array]:
        """The sampled rows times √h, whitened by the full data's Gram matrix, and that whitener."""
        block, weights = self.solution.rows.block, self.curvature_weights
        order = self.solution.identification.estimate.finite.kept
        span = full_span(
            self.design, curvature_at(self.loss, self.solution.estimate.theta), run, order
        )
        if self.loss.predictors > 1:
            # Each row is one for each predictor.
            return block.x.rooted(weights) @ span.whitener, span.whitener
        return (block.x @ span.whitener) * np.sqrt(weights)[:, None], span.whitener

    def coverage(self, z: Array) -> dict[str, float]:
        is_deficient = (
            self.solution.estimate.finite.rank < self.solution.identification.estimate.finite.rank
        )
        return coverage(z, self.n_usable, is_deficient, len(self.draw.rows) == self.n_usable)

    def estimated_coverage(self) -> dict[str, float]:
        """The inverse-weighted subsample stands in for the full data. No row is written out."""
        x, weights, sample = self.solution.rows.block.x, self.curvature_weights, self.draw.sample
        basis, order = self.design.basis, self.solution.identification.estimate.finite.kept
        full = span_of_rows(x, weights * sample.counts / sample._expected, basis, order)
        own = span_of_rows(x, weights, basis, full.kept)
        if own.rank < full.rank:
            return self.coverage(own.triangle @ full.whitener[own.kept])
        # With thousands of levels, every p × p matrix counts.
        z = over_triangle(own.triangle, full.triangle)
        del own, full
        return self.coverage(z)

    def precision(self) -> PrecisionCurve:
        found, rows, basis = (
            self.inference.sandwich.information,
            self.solution.rows,
            self.design.basis,
        )
        block, sample, selection = rows.block, self.draw.sample, self.draw.selection
        variance = basis.variances(found.axes.covariance(self.inference.sandwich.subsampling))
        leverage = found.leverages(rows)
        of_one_draw = (
            leverage * (rows.weights.value / rows.weights.counts) * rows.weights.is_sampled
        )
        scores = ScoreRows(rows, block.x, of_one_draw, spread=found.sums.spread)
        moments = scores.sampled_squares(self.inference.covariance.leverage_power)
        contributions = Loadings.of(rows.sampled_scores[0], moments, found.bread, found.axes, basis)
        if self.solution.draw is None:
            return uniform_curve(contributions, block.full(rows.weights.value), self.n_usable)
        rates = sample._expected, np.zeros(len(sample))
        if selection is not None:
            plan = selection.plan
            score, floor, *_ = plan.scorer(selection.rows)
            rates = plan.rate * score, np.minimum(rates[1] + plan.floor_scale * floor, 1)
        leverage = block.frequency * leverage
        return precision_curve(
            self.draw.weighting, rates, sample.counts, contributions, leverage, variance
        )

    def bound_constants(self) -> dict[str, Any] | None:
        """`None` where the theorem does not apply."""
        rows, sample = self.solution.rows, self.draw.sample
        is_plain = self.draw.weighting.is_inverse and not np.ndim(rows.control)
        is_plain &= not (self.solution.objective.penalty or rows.weights.calibration)
        if not (self.loss.is_quadratic and is_plain and self.solution.estimate.span.rank):
            return None
        as_given = self.design.basis.from_params[:, np.sort(self.solution.identification.order)]
        residuals = rows.u * np.sqrt(rows.block.mass)
        return bound_constants(
            root_of(rows.block.x, rows.mass) @ as_given,
            rows.block.mass * Metric(as_given)(rows.block.x),
            # An exact fit is at no distance from itself.
            residuals * (self.solution.draw is not None),
            (sample._expected, sample.counts),
            self.draw.weighting.size,
            self.n_usable,
        )

    def background(self, count: int, run: Run) -> Block | None:
        """Rows that show what the data as a whole looks like."""
        selection = self.draw.selection
        if selection is not None and selection.background is not None:
            return selection.background
        return self.design.take(self.design.view.spaced_rows(count), run)
