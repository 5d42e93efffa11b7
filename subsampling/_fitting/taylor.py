"""What a sampling design would give, by Taylor expansion over all rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._checks import warn
from subsampling._fitting.doubts import warn_of
from subsampling._fitting.drawn import Drawn, with_conditional_offset
from subsampling._fitting.refined import guide_at, solve_full
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.sandwich import Curvature, sandwich, taylor_bias
from subsampling._inference.weighted import Weighted, over_all_rows
from subsampling._linalg import quadratic_forms, row_squares
from subsampling._losses.base import Counts, Loss
from subsampling._run import Run
from subsampling._sampling.request import Request
from subsampling._sampling.streams import Stream
from subsampling._sampling.weighting import Weights
from subsampling._solvers.estimate import gram
from subsampling._solvers.identify import Completed, identify, unidentified
from subsampling._steps import Total, run_together
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning

_TOLERANCE = 1e-6


def full_fit(
    design: Design, loss: Loss, rows: Block, weights: Array, run: Run
) -> tuple[Array, Completed]:
    """The full-data coefficients, from any subsample."""
    completed = identify(design, loss, rows, weights, None, run)[1]
    start = completed.estimate.theta
    counts = completed.counts(design, run)
    guide = guide_at(completed, start)
    outcome, _ = solve_full(design, loss, completed, guide, start, counts, run, tol=_TOLERANCE)
    if not outcome.converged:
        warn(
            "The full-data fit, which serves as the reference, did not converge.",
            ConvergenceWarning,
        )
    return outcome.theta, completed


def expand(
    request: Request, weighting_kind: Any, conditional: bool, stream: Stream, run: Run
) -> tuple[Array, Array, Array]:
    """The centre, bias and covariance, for the user's coefficients."""
    design, loss = request.design, request.loss
    # The sample only gives a start for the full-data fits; nothing below depends on it.
    drawn = Drawn.anew(request, stream, run)
    assert drawn.selection is not None
    plan, weighting = drawn.selection.plan, drawn.weighting(weighting_kind, run)
    inverse = drawn.sample.weights
    plain, completed = full_fit(design, loss, drawn.rows, inverse, run)
    add_offset = with_conditional_offset(plan) if weighting.kind == "conditional" else None

    def moments(block: Block) -> Weights:
        return weighting.on_average(plan.expected(block))

    def tilted(block: Block) -> Block:
        frequency = block.frequency * moments(block).mean
        return replace(add_offset(block) if add_offset else block, frequency=frequency)

    centre, guide_rows = plain, completed.rows
    if not weighting.is_inverse:
        shifted = replace(design, adjust=tilted, cache={})
        centre, _ = full_fit(shifted, loss, tilted(drawn.rows), inverse, run)

    def total(summand: Any) -> Any:
        def on_rows(rows: Weighted) -> Any:
            if add_offset is not None:
                rows = Weighted.at(add_offset(rows.block), centre, rows.weights)
            return summand(rows)

        return over_all_rows(design, centre, "expanding", run, moments)(on_rows)

    counts = completed.counts(design, run)
    guide = Weighted.at(guide_rows, centre, Weights(completed.weights))
    steps = sandwich(loss, guide, completed.estimate.finite, counts, CovarianceType("HC0"))
    (found,) = run_together(total, steps)
    if not conditional and loss.is_least_squares and not request.method._uses_response:
        scale = _residual_variance(design, loss, plain, counts, run)
        bias, covariance = np.zeros(design.width), scale * _under_the_model(found.curvature, total)
    else:
        bias = centre - plain + run_together(total, taylor_bias(found))[0]
        covariance = found.subsampling + (0 if conditional else found.remainder)

    unknown, notes = unidentified(design, completed.estimate, completed)
    warn_of(notes)
    blank, basis = np.where(unknown, np.nan, 0), design.basis
    return (
        basis.to_params @ (centre if conditional else plain) + blank,
        basis.to_params @ bias + blank,
        basis.covariance(found.curvature.to_theta(covariance)) + blank + blank[:, None],
    )


def _residual_variance(design: Design, loss: Loss, theta: Array, counts: Counts, run: Run) -> float:
    return loss.scale_from(over_all_rows(design, theta, "expanding", run)(loss.dispersion), counts)


def _under_the_model(found: Curvature, total: Total) -> Array:
    """The unconditional covariance over σ²: B·(Σ w̄²xxᵀ + Σ v·Var(e)/σ²·xxᵀ)·B, B = (Σ w̄xxᵀ)⁻¹.

    For inverse weights Var(e)/σ² is 1 − Hᵢᵢ.
    """
    span = found.span
    (meat,) = total(lambda rows: (gram(rows.block.x, rows.mass * rows.weights.mean, span),))
    of_centre = found.wrap(meat)

    def sums(rows: Weighted) -> tuple[Any, ...]:
        z = rows.block.x @ span.whitener
        leverage = rows.weights.mean * row_squares(z @ found.root)
        residual = 1 + rows.weight * (quadratic_forms(z, of_centre) - 2 * leverage)
        spread = rows.weights.variance * rows.block.frequency**2 * rows.weight * residual
        return (gram(rows.block.x, spread, span),)

    return of_centre + found.wrap(total(sums)[0])
