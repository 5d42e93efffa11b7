"""What a sampling design would give, by Taylor expansion over all rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.design import Design
from subsampling._blocks.matrix import Form
from subsampling._checks import warn
from subsampling._fitting.converge import converge
from subsampling._fitting.doubts import warn_of
from subsampling._fitting.drawn import Drawn, with_conditional_offset
from subsampling._fitting.exact import STREAM, exact_confirmation, solution_of
from subsampling._fitting.rounds import Rounds
from subsampling._fitting.sizes import is_small, round_size
from subsampling._inference.covariance_type import CovarianceType
from subsampling._inference.curvature import Curvature, curvature
from subsampling._inference.sandwich import filling, sandwich, taylor_bias
from subsampling._losses.base import Loss
from subsampling._losses.weighted import Weighted, Weights, over_all_rows
from subsampling._run import Run
from subsampling._sampling.request import Request
from subsampling._sampling.selection import all_rows
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import Completed, identify, unidentified
from subsampling._steps import Total, run_together
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning

_TOLERANCE = 1e-6


def full_fit(design: Design, loss: Loss, run: Run) -> Completed:
    """The full-data coefficients, with a sample of the rows."""
    size = round_size(design, loss)
    if is_small(design, loss, size):
        completed = identify(design, loss, (all_rows(design, run), 1.0), None, run)[1]
    else:
        rounds = Rounds.from_pilot(design, loss, size, STREAM, run)
        confirmation = exact_confirmation(loss, _TOLERANCE, None)
        completed = solution_of(rounds, converge(rounds, confirmation)).completed
    if not completed.estimate.converged:
        warn(
            "The full-data fit, which serves as the reference, did not converge.",
            ConvergenceWarning,
        )
    return completed


def full_scale(design: Design, loss: Loss, completed: Completed, run: Run) -> float:
    """The full-data fit's `scale`."""
    theta, counts = completed.estimate.theta, completed.counts(design, run)
    ledger = loss.ledger(Weighted.at(loss, completed.rows, theta, Weights(completed.weights)))
    total = over_all_rows(design, lambda block: Weighted.at(loss, block, theta), "scale", run)
    (entries,) = total(lambda rows: (ledger.entries(rows),))
    return run_together(total, ledger.statistics(entries, counts))[0]["scale"]


def expand(
    request: Request, weighting_kind: Any, conditional: bool, stream: Stream, run: Run
) -> tuple[Array, Array, Array]:
    """The centre, bias and covariance, for the user's coefficients."""
    design, loss = request.design, request.loss
    drawn = Drawn.anew(request, stream, run)
    assert drawn.selection is not None
    plan, weighting = drawn.selection.plan, drawn.weighting(weighting_kind, run)
    anchor = None if drawn.anchor is None else drawn.anchor.theta
    completed = full_fit(design, loss, run)
    add_offset = with_conditional_offset(plan) if weighting.kind == "conditional" else lambda b: b

    def moments(block: Block) -> Weights:
        return weighting.on_average(plan.expected(block))

    def tilted(block: Block) -> Block:
        block = earlier(block) if earlier else block
        return replace(add_offset(block), frequency=block.frequency * moments(block).mean)

    earlier, centre = design.adjust, completed.estimate.theta
    plain = centre
    if not weighting.is_inverse:
        centre = full_fit(design.changed(adjust=tilted), loss, run).estimate.theta

    def at(block: Block) -> Weighted:
        return Weighted.at(loss, add_offset(block), centre, moments(block)).against(loss, anchor)

    total, axes = over_all_rows(design, at, "expanding", run), completed.estimate.finite.axes
    guide, kind = Weighted.at(loss, completed.rows, centre), CovarianceType("HC0")
    shape, sums = run_together(total, curvature(loss, guide, axes, None), filling(kind, axes, None))
    found = sandwich(shape, sums, kind, completed.counts(design, run), 1.0)
    has_model_variance = loss.is_least_squares and not design.is_survey
    if not conditional and has_model_variance and not request.method._uses_response:
        scale = full_scale(design, loss, completed, run)
        bias, covariance = np.zeros(design.width), scale * _under_the_model(shape, total)
    else:
        bias = centre - plain + run_together(total, taylor_bias(found))[0]
        covariance = found.subsampling + (0 if conditional else found.remainder)

    unknown, notes = unidentified(design, completed.estimate, completed)
    warn_of(notes)
    blank, basis = np.where(unknown, np.nan, 0), design.basis
    return (
        basis.to_params @ (centre if conditional else plain) + blank,
        basis.to_params @ bias + blank,
        basis.covariance(axes.covariance(covariance)) + blank + blank[:, None],
    )


def _under_the_model(found: Curvature, total: Total) -> Array:
    """The unconditional covariance over σ²: B·(Σ w̄²xxᵀ + Σ v·Var(e)/σ²·xxᵀ)·B, B = (Σ w̄xxᵀ)⁻¹.

    For inverse weights Var(e)/σ² is 1 − Hᵢᵢ.
    """
    axes, leverages = found.axes, found.leverages
    (meat,) = total(lambda rows: (axes.rows(rows.block.x).gram(rows.mass * rows.weights.mean),))
    of_centre = Form(found.wrap(meat.matrix()))

    def sums(rows: Weighted) -> tuple[Any, ...]:
        x = axes.rows(rows.block.x)
        residual = (
            1 + rows.weight * x.quadratic(of_centre) - 2 * rows.weights.mean * leverages(rows)
        )
        return (x.gram(rows.weights.variance * rows.block.frequency**2 * rows.weight * residual),)

    return of_centre.matrix + found.wrap(total(sums)[0].matrix())
