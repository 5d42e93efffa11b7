"""The check loss is minimised as a linear programme, and sampled where signs may change."""

from dataclasses import replace
from typing import Self

import numpy as np

from subsampling._blocks.matrix import BlockMatrix
from subsampling._kernel.columns import Screen
from subsampling._losses.histogram import weighted_quantiles
from subsampling._losses.quantile import CheckLoss
from subsampling._losses.weighted import Weighted
from subsampling._solvers.interior_point import minimise_check_loss
from subsampling._solvers.problem import Accuracy, AssistedFit, Minimum, Problem, StepLength
from subsampling._solvers.solver import Costs, RoundRule, Scores, Solver, Uncertainty
from subsampling._solvers.span import Axes, Span
from subsampling._typing import Array, PerRow

# The interior-point method needs orthonormal columns for its last digits. Beyond this many, a
# design with categories does without, as they would have to be written out.
_WHITENED_COLUMNS = 64
# A quantile's covariance also needs rows far from the fit.
_FAR_SHARE = 0.15


class QuantileSolver(Solver):
    loss: CheckLoss

    # Several rounds are needed in any case, and their solves are slow. The error comes from the few
    # rows that change sign, and the chance of that depends steeply on a row's leverage.
    costs = Costs(round_error=0.5, roughness=1.4, sketch_columns=16)

    def minimise(self, problem: Problem, start: Array | None, accuracy: Accuracy) -> Minimum:
        rows, gap = problem.rows, 1e-12 if accuracy.is_fine else 1e-4
        start = problem.nearest(rows.y - rows.offset) if start is None else start
        residuals = rows.y - rows.linear_predictor(start)
        given = rows.x, residuals, problem.mass, self.loss.q, gap, problem.linear_term
        found = minimise_check_loss(*given, is_thrifty=accuracy.is_thrifty)
        return Minimum(start + found.coefficients, found.converged)

    def axes(self, span: Span, x: BlockMatrix) -> Axes:
        is_narrow = span.rank <= _WHITENED_COLUMNS or not x.has_categories
        return span.white_axes if is_narrow else span.axes

    def scaled_to(self, y: Array) -> Self:
        return replace(self, loss=self.loss.scaled_to(y))

    @property
    def why_unconverged(self) -> str:
        return f"Too few rows may lie beyond the quantile q = {self.loss.q:g}, or too many on it."

    def working_residuals(self, y: Array, eta: Array) -> tuple[Array, PerRow]:
        return y - eta, 1.0

    def step_length(self, step: AssistedFit, last: StepLength) -> StepLength:
        """Only weighted rows whose sign changes cause an error. With none, the fit may be exact."""
        rows, weights = step.after, step.after.weights
        crossed = (rows.u != rows.control) | self.loss.is_tied(rows)
        # With r rows crossing and n in all, the step is about r/√n standard errors, and the
        # variance that it leaves is their Σ w(w − 1)/n times the full fit's.
        n, moved = rows.sum(1.0), rows.sum(crossed)
        spread = step.anchor.sums.spread
        length = max(moved, len(step.theta)) / np.sqrt(n * spread)
        left = np.sqrt(len(step.theta) * (weights.variance @ crossed) / (n * spread))
        return StepLength(length, np.inf, left / length)

    def round_scores(
        self, seen: Weighted, uncertainty: Uncertainty, rows_for_each: float
    ) -> RoundRule:
        """√(N·P), where P, the chance that a residual changes its sign, has heavy tails."""
        loss = self.loss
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
            # The few rows beyond an outer quantile carry its meat.
            share = rows.u**2 / (loss.q * (1 - loss.q))
            floor = rows_for_each * leverage * np.maximum(3 * share - 2, 1)
            if loss.slack is not None:
                # Rounds can only end exactly if every row that the fit passes through is drawn.
                floor[loss.is_tied(rows)] = np.inf
            return Scores(near + far_share * far, floor, leverage.sum())

        return RoundRule(rule, Screen(floor=rows_for_each, spread=3 * spread, far_share=far_share))


def _sparsity(residuals: Array, mass: Array, q: float) -> float:
    """One over the residuals' density near zero, roughly. The window widens past ties."""
    for width in (0.2 * min(q, 1 - q), 0.25, 0.5):
        levels = [max(q - width, 0), min(q + width, 1)]
        low, high = weighted_quantiles(residuals, mass, levels)
        if high - low > 1e-9 * np.abs(residuals).mean():
            return float((high - low) / (levels[1] - levels[0]))
    return float(np.abs(residuals).mean())
