"""The subsampled projection of Chen et al.: β̂₁ = X₁⁺·diag(m/(rπ))·y."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subsampling._blocks.block import Block
from subsampling._checks import listed, warn
from subsampling._linalg import qr_triangle, row_squares
from subsampling._objective import Objective
from subsampling._run import Run
from subsampling._sampling.draw import Draw
from subsampling._sampling.methods import length_metric
from subsampling._sampling.request import Request, make_request, steering_terms
from subsampling._solvers.estimate import fit_rows
from subsampling._solvers.span import full_span, full_triangle
from subsampling._typing import Array, Terms
from subsampling.exceptions import AliasedWarning


@dataclass(frozen=True)
class Projection:
    params: Array
    cov_subsampling: Array
    cov_full_data: Array
    mse_bound: float
    prediction_mse_bound: float


def projection_request(
    objective: Objective,
    run: Run,
    size: float | None,
    method: Any,
    target: str | None,
    terms: Terms,
) -> Request:
    how = {"target": target, "terms": steering_terms(terms, method, objective.design)}
    request = make_request(objective, run, size, method, scheme="replacement", **how)
    if request.method._is_assisted:
        raise ValueError(
            "The projection uses the drawn responses alone, so it cannot be assisted by a sum over "
            "all rows. Use fit_subsample(size, 'assisted')."
        )
    return request


def project(draw: Draw, columns: Array, run: Run, with_bounds: bool = True) -> Projection:
    draw.objective.penalty.refuse(
        "The projection", "it estimates the unpenalised fit. Use fit_subsample()."
    )
    design, rows, sample = draw.design, draw.rows, draw.sample
    basis, weighting = design.basis, draw.weighting
    weights = weighting.of_sample(sample._expected, sample.counts)
    span = full_span(design, None, run)
    loadings = basis.to_params[columns] @ span.whitener
    # Multiplies a row to give its column of X₁⁺.
    pseudoinverse = span.whitener @ loadings.T
    terms = (rows.x @ pseudoinverse) * (rows.mass * rows.y)[:, None]
    params = weights.value @ terms
    subsampling = (terms.T * weights.variance) @ terms
    size, is_replacement = weighting.size, weighting.scheme.cap > 1
    if is_replacement:
        # The draws are independent, and the estimate is their mean.
        subsampling = (subsampling - np.outer(params, params) / size) * size / max(size - 1, 1)

    # σ² and ‖β‖² come from weighted least squares, which is far more precise for them.
    plug_in = fit_rows(draw.objective.solver, rows, weights.value, basis, span.kept)
    residuals = rows.y - rows.linear_predictor(plug_in.theta)
    spare_rows = len(rows) - plug_in.span.rank
    noise = np.average(rows.weight * residuals**2, weights=weights.value * rows.frequency)
    noise = noise * len(rows) / spare_rows if spare_rows else np.nan

    full_data = noise * loadings @ loadings.T
    if design.is_survey:
        influences = (rows.x @ pseudoinverse) * (rows.mass * residuals)[:, None]
        full_data = (
            (influences.T * weights.value) @ influences * (len(rows) / (spare_rows or np.nan))
        )

    # The bounds take the weights to say how noisy each row is, which survey weights do not.
    bounds = np.full(2, np.nan)
    if with_bounds and not design.is_survey:
        beta = basis.to_params @ plug_in.theta
        factor = qr_triangle(full_triangle(design, None, run)[0] @ basis.from_params[:, columns])
        spread = _spread(draw, [pseudoinverse, pseudoinverse @ factor.T], beta @ beta, noise, run)
        exact = noise * np.array([np.sum(loadings**2), np.sum((factor @ loadings) ** 2)])
        signal = np.array([beta[columns] @ beta[columns], np.sum((factor @ beta[columns]) ** 2)])
        bounds = spread + exact - (exact + signal) / size * is_replacement

    aliased = np.isin(columns, span.dropped)
    if aliased.any():
        names = listed(design.names[j] for j in columns[aliased])
        warn(f"Aliased in the full data, and so NaN: {names}.", AliasedWarning)
    blank = np.where(aliased, np.nan, 0)
    blanks = blank + blank[:, None]
    return Projection(
        params + blank,
        subsampling + blanks,
        full_data + blanks,
        *map(float, bounds),
    )


def _spread(draw: Draw, matrices: list[Array], signal: float, noise: float, run: Run) -> Array:
    """Σ v·‖Lx‖²·(‖x‖²‖β‖² + σ²) for each L: over all rows, or from an earlier sample's own."""
    weighting, lengths = draw.weighting, length_metric(draw.design.basis)

    def sums(block: Block, variance: Array) -> tuple[Any, ...]:
        moment = variance * block.mass**2 * (lengths(block) * signal + noise / block.weight)
        return (np.array([moment @ row_squares(block.x @ matrix) for matrix in matrices]),)

    if draw.selection is None:
        weights = weighting.of_sample(draw.sample._expected, draw.sample.counts)
        expected = draw.sample._expected
        return sums(draw.rows, weights.value * weighting.on_average(expected).variance)[0]
    plan = draw.selection.plan
    return draw.design.sum(
        "bounding",
        lambda block: sums(block, weighting.on_average(plan.expected(block)).variance),
        run,
    )[0]
