"""From a solution to its covariance and statistics, on a subsample or on all rows."""

import functools
from dataclasses import replace

import numpy as np

from subsampling._fitting.solution import Inference, Solution
from subsampling._inference.covariance import Classical, Covariance, resolve_covariance
from subsampling._inference.precision import effective_rows
from subsampling._inference.sandwich import KnownSums, Sandwich, first_sums, sandwich
from subsampling._losses.weighted import AllRows, Weighted
from subsampling._run import Run


def infer(solution: Solution, covariance: Covariance, run: Run) -> Inference:
    if solution.inference is not None:
        return solution.inference
    is_sampled = solution.rows.weights.is_sampled
    if solution.draw is None or not is_sampled:
        found = _sandwich(solution, covariance, _all_rows(solution, run), run)
        return _in_theta(solution, covariance, found, None)
    if covariance.needs_all_rows and np.ndim(solution.rows.control):
        # A is summed anew too: its error would mix the large variances into the small ones.
        found = _sandwich(solution, Classical.of(solution.objective, run), solution.rows, run)
        exact = replace(solution, known=KnownSums())
        full_data = _sandwich(exact, covariance, _all_rows(solution, run), run).full_data
        found = replace(found, full_data=full_data)
    else:
        sampled = covariance.for_sample(solution.objective.design, run)
        found = _sandwich(solution, sampled, solution.rows, run)
    inference = _in_theta(solution, covariance, found, len(solution.rows.block))
    if solution.inverse_weighted is None:
        return inference
    plain = infer(solution.inverse_weighted, covariance, run)
    return replace(inference, full_data=plain.full_data, statistics=plain.statistics)


def infer_from_earlier(
    solution: Solution, covariance: Covariance, origin: Solution, earlier: Inference, run: Run
) -> Inference:
    """The estimates of the sample of `origin`, for the coefficients that it was refined to."""
    objective, found = solution.objective, origin.identification
    if not np.ndim(found.weights):
        return infer(solution, covariance, run)
    is_same = covariance is earlier.covariance
    block = found.rows if is_same else objective.design.take(found.rows.positions, run)
    assert block is not None
    rows = Weighted.at(objective.loss, block, solution.theta, origin.identifying_weights)
    axes = found.estimate.finite.axes
    moved = replace(solution, rows=rows, axes=axes, draw=origin.draw, known=KnownSums())
    inference = infer(moved, covariance, run)
    if found.has_witnesses or not is_same:
        return inference
    kept = ("full_data", "statistics", "n_clusters", "n_sampled")
    return replace(inference, **{name: getattr(earlier, name) for name in kept})


def with_error_left(inference: Inference, solution: Solution, run: Run) -> Inference:
    """For a refinement, whose subsampling error is that of its last solve, if it stopped early."""
    full_data, rows = inference.full_data, solution.last_solve
    if rows is None:
        return replace(inference, subsampling=np.zeros(full_data.shape), total=full_data)
    plain = resolve_covariance("HC0", None, solution.objective, run)[0]
    last = replace(solution, rows=rows, known=KnownSums())
    left = solution.axes.covariance(_sandwich(last, plain, rows, run).subsampling)
    return replace(inference, subsampling=left, total=full_data + left)


def _all_rows(solution: Solution, run: Run) -> Weighted | AllRows:
    if not solution.rows.weights.is_sampled:
        return solution.rows
    return solution.objective.rows_at(solution.theta, "covariance", run)


def _sandwich(
    solution: Solution, covariance: Covariance, rows: Weighted | AllRows, run: Run
) -> Sandwich:
    objective, guide, known = solution.objective, solution.rows, solution.known
    if known.information is None:
        axes = solution.axes
        known = first_sums(objective, covariance, rows, guide, axes, statistics=known.statistics)
    return sandwich(objective, covariance, rows, guide, known, solution.counts(run))


def _in_theta(
    solution: Solution, covariance: Covariance, found: Sandwich, n_sampled: int | None
) -> Inference:
    axes, objective = found.information.axes, solution.objective
    total = full_data = axes.covariance(found.full_data.matrix)
    subsampling = np.zeros(full_data.shape)
    if n_sampled is not None:
        subsampling = axes.covariance(found.subsampling)
        total = full_data + subsampling
    given = solution.rows, found.information, objective.design.basis, objective.report.row_worth
    return Inference(
        covariance,
        subsampling,
        full_data,
        total,
        found.statistics,
        found.full_data.n_clusters,
        n_sampled,
        found.full_data.notes,
        found,
        functools.cache(functools.partial(effective_rows, *given)),
    )
