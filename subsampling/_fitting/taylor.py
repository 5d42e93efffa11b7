"""What a sampling design would give, by Taylor expansion over all rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._blocks.matrix import Form
from subsampling._checks import warn
from subsampling._effects.base import Effects
from subsampling._fitting.infer import infer
from subsampling._fitting.solution import Solution
from subsampling._fitting.solve import solve
from subsampling._fitting.stopping import Optimal
from subsampling._inference.cov_types import resolve_covariance
from subsampling._inference.covariance import Classical
from subsampling._inference.information import Information
from subsampling._inference.sandwich import first_sums, sandwich, taylor_bias
from subsampling._losses.weighted import AllRows, Total, Weighted, Weights
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw, with_conditional_offset
from subsampling._sampling.request import Request
from subsampling._sampling.streams import Stream
from subsampling._solvers.identify import unidentified
from subsampling._typing import Array
from subsampling.exceptions import ConvergenceWarning, SmallSampleWarning

_TOLERANCE = 1e-6

# Of one coefficient's information, the share that may lie on rows which are mostly missed.
_MISSED_LEVERAGE = 0.25


def full_fit(objective: Objective, run: Run) -> Solution:
    solution = solve(objective, Optimal(_TOLERANCE, Classical.of(objective, run)), run)
    if not solution.estimate.converged:
        warn(
            "The full-data fit, which serves as the reference, did not converge.",
            ConvergenceWarning,
        )
    return solution


def full_scale(solution: Solution, run: Run) -> float:
    return infer(solution, Classical.of(solution.objective, run), run).statistics["scale"]


def expand(
    request: Request, weighting_kind: str | float, conditional: bool, stream: Stream, run: Run
) -> tuple[Array, Array, Array]:
    """The centre, bias and covariance, for the user's coefficients."""
    objective, design, loss = request.objective, request.design, request.loss
    if not conditional:
        objective.penalty.refuse(
            "conditional=False",
            "the bias of shrinking depends on the true coefficients. Use conditional=True, or "
            "ss.compare with simulate=.",
        )
    draw = Draw.anew(request, stream, run).weighted(weighting_kind)
    assert draw.selection is not None
    plan, weighting, earlier = draw.selection.plan, draw.weighting, design.adjust
    anchor = None if draw.anchor is None else draw.anchor.theta
    full = full_fit(objective, run)
    add_offset = with_conditional_offset(plan) if weighting.kind == "conditional" else lambda b: b

    def moments(block: Block) -> Weights:
        return weighting.on_average(plan.expected(block))

    def tilted(block: Block) -> Block:
        block = earlier(block) if earlier else block
        return replace(add_offset(block), frequency=block.frequency * moments(block).mean)

    centre = plain = full.theta
    if not weighting.is_inverse:
        # Any effects are already taken out, and the slopes that were found with them do not hold.
        reweighted = replace(objective, design=design.changed(adjust=tilted), effects=Effects())
        centre = full_fit(reweighted, run).theta

    def at(block: Block, **options: Any) -> Weighted:
        rows = Weighted.at(loss, add_offset(block), centre, moments(block), **options)
        return rows.against(loss, anchor)

    rows, guide = AllRows(design, at, "expanding", run), Weighted.at(loss, full.rows.block, centre)
    hc0, axes = resolve_covariance("HC0", None, objective, run)[0], full.estimate.finite.axes
    known = first_sums(objective, hc0, rows, guide, axes)
    found = sandwich(objective, hc0, rows, guide, known, full.counts(run))
    _warn_of_missed_rows(found.information, rows.total)
    has_model_variance = loss.is_quadratic and not design.is_survey
    if not conditional and has_model_variance and not request.method._uses_response:
        bias = np.zeros(design.width)
        covariance = full_scale(full, run) * _under_the_model(found.information, rows.total)
    else:
        bias = centre - plain + taylor_bias(found.information, found.subsampling, rows.total)
        covariance = found.subsampling + (0 if conditional else found.full_data.matrix)
    unknown, notes = unidentified(design, full.estimate, full.identification, run)
    for note in notes:
        warn(*note)
    blank, basis = np.where(unknown, np.nan, 0), design.basis
    return (
        basis.to_params @ (centre if conditional else plain) + blank,
        basis.to_params @ bias + blank,
        basis.covariance(axes.covariance(covariance)) + blank + blank[:, None],
    )


def _under_the_model(found: Information, total: Total) -> Array:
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


def _warn_of_missed_rows(information: Information, total: Total) -> None:
    """The expansion is in the change of the information, which one draw must not dominate."""
    leverages = information.leverages

    def summand(rows: Weighted) -> tuple[float]:
        leverage, weights = leverages(rows) * rows.block.frequency, rows.weights
        return (np.sum(weights.mean * leverage, where=leverage * weights.variance > weights.mean),)

    if total(summand)[0] > _MISSED_LEVERAGE:
        warn(
            "Samples of this design often miss rows of high leverage, so the Taylor expansion "
            "does not hold. ss.compare gives the bias and the variance by Monte Carlo.",
            SmallSampleWarning,
        )
